"""From what a user asks to compare, to named contenders that can each make their filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..batch.execution import fresh, seed_of
from ..errors import FilterError, collecting_warnings
from ..filtering import Filter, driver_of
from ..fitting.filters import EVERY, AnyModel, Maker, make_unasked, suited_filters
from ..fitting.likelihood import Likelihood
from ..fitting.maximum_likelihood import Candidate, family_of, fit_candidate
from ..fitting.ready import READY, find_ready
from ..fitting.recipes import Evidence
from ..fitting.result import Fit
from ..model import layout_of
from ..model.layout import Layout


@dataclass(frozen=True, eq=False)
class Contender:
    """One row of a ranking, before it has run.

    Attributes:
        prepare: gives its filter, or a `Fit`, from the rows for fitting.
        layout: None if it takes the shape of the data, or cannot be built.
        model: if it has one before any fitting.
        learned: the number of parameters for each column that it learns as it runs.
        ready, candidate: the name of its ready model, or else its `Candidate`, if it is fitted.
    """

    name: str
    description: str
    prepare: Callable[[Evidence], Filter | Fit]
    layout: Layout | None = None
    model: Any = None
    learned: int = 0
    ready: str | None = None
    candidate: Candidate | None = None


def contenders(candidates: Any, n_particles: int) -> list[Contender]:
    if isinstance(candidates, AnyModel):
        return [
            Contender(
                name := getattr(maker, "__name__", ""),
                f"the model under {name}",
                partial(_made, maker, candidates, n_particles),
                layout_of(candidates),
                candidates,
            )
            for maker in EVERY
        ]
    if candidates is None:
        candidates = list(READY)
    if isinstance(candidates, Mapping):
        if wrong := [name for name in candidates if not isinstance(name, str)]:
            raise TypeError(f"the candidates' names must be strings, not {wrong[0]!r}")
        named = dict(candidates)
    else:
        named = {}
        for item in candidates if isinstance(candidates, list | tuple) else [candidates]:
            name = base = _default_name(item)
            number = 1
            while name in named:
                name = f"{base} {(number := number + 1)}"
            named[name] = item
    if not named:
        raise ValueError("candidates is empty; give None to compare the ready models")
    if "combination" in named:
        raise ValueError("'combination' names the weighted combination; rename that candidate")
    return [_contender(name, item, n_particles) for name, item in named.items()]


def failure_of(error: Exception) -> str:
    """Why a candidate is left out. A refusal speaks for itself; anything else is named."""
    if isinstance(error, FilterError):
        return f"it failed at {error}"
    if type(error) in (ValueError, TypeError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _default_name(item: Any) -> str:
    if isinstance(item, str):
        return find_ready(item).name
    if isinstance(item, Candidate):
        name = getattr(getattr(item.build, "func", item.build), "__name__", "")
        return name if name.isidentifier() else "model"
    return type(item).__name__ if isinstance(item, Filter) else "model"


def _contender(name: str, item: Any, n_particles: int) -> Contender:
    if isinstance(item, str):
        ready = find_ready(item)
        return Contender(
            name, ready.description, ready.fit, learned=ready.learned, ready=ready.name
        )
    if isinstance(item, Candidate):
        layout = _layout_at_start(item)
        return Contender(name, "a fitted model", partial(_fitted, item), layout, candidate=item)
    if isinstance(item, Filter):
        model = driver_of(item).settings.get("model")
        prepare = partial(_given, fresh(item))
        return Contender(
            name, f"the given {type(item).__name__}", prepare, driver_of(item).layout, model
        )
    if isinstance(item, AnyModel):
        prepare = partial(_best_suited, item, n_particles)
        return Contender(name, "the given model", prepare, layout_of(item), item)
    advice = ""
    if isinstance(item, Fit):
        advice = "; a Fit may have seen the held-out rows, so give a Candidate instead"
    elif callable(item):
        advice = "; call a function to get its model, or wrap it in a Candidate to have it fitted"
    raise TypeError(
        "a candidate must be a Model, a filter, a Candidate or the name of a ready model, "
        f"not {item!r:.80}{advice}"
    )


def _layout_at_start(candidate: Candidate) -> Layout | None:
    """It says which columns are angles. A `build` that fails is reported when it is fitted."""
    try:
        with collecting_warnings():
            return driver_of(family_of(candidate).first).layout
    except Exception:
        return None


def _made(maker: Maker, model: Any, n_particles: int, evidence: Evidence) -> Filter:
    return fresh(make_unasked(maker, model), seed=evidence.seed, n_particles=n_particles)


def _given(filter: Filter, evidence: Evidence) -> Filter:
    return fresh(filter, seed=seed_of(filter, evidence.seed))


def _fitted(candidate: Candidate, evidence: Evidence) -> Fit:
    return fit_candidate(candidate, evidence.require_rows(), evidence.seed)


def _best_suited(model: Any, n_particles: int, evidence: Evidence) -> Filter:
    """Of a Gaussian and a particle filter, the one that predicts the rows for fitting better."""
    filters = [_made(maker, model, n_particles, evidence) for maker in suited_filters(model)]
    if len(filters) == 1 or not evidence.many:
        return filters[-1]
    likelihood = Likelihood(evidence.many)
    return max(filters, key=lambda filter: likelihood.or_lowest(filter, evidence.seed))
