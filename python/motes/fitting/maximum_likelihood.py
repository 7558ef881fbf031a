"""`fit`: the parameters under which the data are most likely."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._arguments import Seed, one_of, seed_bits, whole_number
from ..batch.execution import is_random
from ..batch.series import Series, read_series
from ..errors import FilterError, collecting_warnings, warn
from ..filtering import driver_of
from .family import Family
from .filters import Maker, suited_filters
from .likelihood import Likelihood
from .objective import Objective
from .peak import Plan, maximise
from .ready import find_ready
from .recipes import Evidence
from .result import Fit
from .space import Space

_METHODS = ("local", "differential_evolution", "iterated_filtering")
#: A particle filter's log-likelihood exceeds the true one by this much in under 1% of runs.
_CLEARLY = 5.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model with unknown parameters, which `compare` fits on the rows that it does not score.

    The arguments are those of `fit`.

    >>> mine = Candidate(models.local_level, start={"level_std": 1.0, "observation_std": 1.0},
    ...                  bounds={"level_std": (0, None), "observation_std": (0, None)})
    """

    build: Callable[..., Any]
    _: KW_ONLY
    start: Mapping[str, Any]
    bounds: Mapping[str, Any] | None = None
    fixed: Mapping[str, Any] | None = None
    filter: Maker | None = None
    method: str = "local"
    burn_in: int = 0
    max_evaluations: int | None = None
    starts: int = 4
    iterations: int = 100

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise TypeError(
                f"build must be a function that takes the parameters and returns a Model, "
                f"not {self.build!r}"
            )
        if self.filter is not None and not callable(self.filter):
            raise TypeError(
                "filter must make a filter from a model, as motes.KalmanFilter or "
                f"`lambda model: motes.ParticleFilter(model, 5000)` does; {self.filter!r} does not"
            )
        space = self._space()
        whole_number("burn_in", self.burn_in)
        if self.max_evaluations is not None:
            whole_number("max_evaluations", self.max_evaluations, 1)
        whole_number("starts", self.starts, 1, 10_000)
        whole_number("iterations", self.iterations, 1)
        if one_of("method", self.method, _METHODS) == "differential_evolution":
            for label, width in zip(space.labels, space.high - space.low, strict=True):
                if width == float("inf"):
                    raise ValueError(f"differential evolution needs two finite bounds for {label}")

    def _space(self) -> Space:
        return Space(self.start, self.bounds, self.fixed)


def family_of(candidate: Candidate) -> Family:
    exact = candidate.method == "iterated_filtering"
    return Family(candidate.build, candidate._space(), candidate.filter, exact=exact)


def fit_candidate(
    candidate: Candidate, many: Sequence[Series], seed: int, family: Family | None = None
) -> Fit:
    family = family or family_of(candidate)
    likelihood, size = Likelihood(many, int(candidate.burn_in)), len(family.space)
    starts, iterations = int(candidate.starts), int(candidate.iterations)
    usual = 2000 * (size + 1) + 200 * size**2 + starts * iterations
    plan = Plan(candidate.method, int(candidate.max_evaluations or usual), starts, iterations)
    with collecting_warnings() as warnings:
        found = maximise(Objective(family, likelihood, seed), plan)
    is_open = family.is_chosen and not is_random(family.first)
    for rival in suited_filters(found.model)[1:] if is_open else ():
        lead, highest = _lead(rival, family, found, likelihood, seed)
        if highest > found.log_likelihood + _CLEARLY:
            return fit_candidate(replace(candidate, filter=rival), many, seed)
        if lead > _CLEARLY:
            with suppress(FilterError):
                other = fit_candidate(replace(candidate, filter=rival), many, seed)
                if other.log_likelihood > found.log_likelihood - _CLEARLY:
                    return other
    for message in warnings[:1]:
        warn(message)
    return found


def _lead(
    rival: Maker,
    family: Family,
    found: Fit,
    likelihood: Likelihood,
    seed: int,
) -> tuple[float, float]:
    """The most by which `rival` beats the filter of `found` on one model, and its own highest.

    Where a Gaussian is a poor summary, its likelihood is jagged, and the fit may end on a lucky
    spike at which no particle survives. So the start is tried too, and twice the fitted values.
    """
    fitted = np.concatenate([[], *(np.ravel(found.params[name]) for name in found.standard_errors)])
    lead, highest, space = -math.inf, -math.inf, family.space
    for values in (
        fitted,
        space.values(space.start),
        np.where(2 * fitted < space.high, 2 * fitted, fitted),
    ):
        if (values >= space.low).all():
            with suppress(ValueError, ArithmeticError), collecting_warnings():
                own = family.at(values)
                theirs = likelihood.or_lowest(rival(driver_of(own).settings["model"]), seed)
                if theirs > -math.inf:
                    lead = max(lead, theirs - likelihood.or_lowest(own, seed))
                    highest = max(highest, theirs)
    return lead, highest


def fit(
    build: Callable[..., Any] | str,
    y: Any,
    *,
    start: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    filter: Maker | None = None,
    times: Any = None,
    inputs: Any = None,
    method: str = "local",
    burn_in: int = 0,
    max_evaluations: int | None = None,
    seed: Seed = 0,
    starts: int = 4,
    iterations: int = 100,
) -> Fit:
    """Maximum likelihood. A fit that did not converge says so, and gives a `MotesWarning`.

    Args:
        build: `build(**params)` returns a `Model`, or a filter. It may also be the name of a ready
            model, which needs only `y` and `times`.
        y: (T,) or (T, m); or a list or a dict of such series, which share the parameters. `times`
            and `inputs` are then a list or a dict too.
        start: a number or an array for each parameter to fit. Its order of magnitude may be wrong.
        bounds: `(low, high)` for some of them, with None for no bound. `build` is never called
            with a value outside.
        fixed: further arguments of `build`, passed as they are.
        filter: makes the filter from the model. By default it is `KalmanFilter` for a linear model,
            and `ParticleFilter` otherwise. With additive Gaussian noise `UnscentedKalmanFilter` is
            tried first, and kept unless particles explain the data clearly better.
        method: "local"; "differential_evolution", which first searches the whole of `bounds`; or
            "iterated_filtering", in which swarms of particles first carry the parameters.
        starts, iterations: how many swarms iterated filtering has, and the passes of each.
        burn_in: how many observed rows at the start of each series do not count in the likelihood.
        max_evaluations: of the likelihood, after which the search gives up.
        seed: for differential evolution, and for a particle filter that has no seed of its own.

    >>> found = fit(models.local_level, nile, start={"level_std": 10, "observation_std": 100},
    ...             bounds={"level_std": (0, None), "observation_std": (0, None)})
    >>> found.params, found.standard_errors, found.filter.smooth(nile)
    """
    bits = seed_bits(seed)
    if isinstance(build, str):
        ready = find_ready(build)
        others = {"start": start, "bounds": bounds, "fixed": fixed, "filter": filter}
        others |= {"inputs": inputs, "max_evaluations": max_evaluations}  # type: ignore[dict-item]
        given = [name for name, value in others.items() if value is not None]
        if given := given + ["method"] * (method != "local") + ["burn_in"] * (burn_in != 0):
            raise TypeError(
                f"{given[0]} cannot be given with the name of a ready model; "
                "pass a function such as motes.models.local_level as build"
            )
        try:
            found = ready.fit(Evidence(read_series(y, times, None, None), bits, thorough=True))
        except ValueError as error:
            raise ValueError(f"{build} cannot be fitted: {error}") from None
    else:
        if start is None:
            raise TypeError("start is needed: a dict with a first guess of each parameter to fit")
        candidate = Candidate(
            build,
            start=start,
            bounds=bounds,
            fixed=fixed,
            filter=filter,
            method=method,
            burn_in=burn_in,
            max_evaluations=max_evaluations,
            starts=starts,
            iterations=iterations,
        )
        layout = driver_of((family := family_of(candidate)).first).layout
        many = read_series(y, times, inputs, layout.n_observed)
        if inputs is not None and not layout.n_inputs:
            raise ValueError("inputs were given, but the model reads none")
        found = fit_candidate(candidate, many, bits, family)
    if not found.converged:
        warn(f"the fit {found.message}")
    return found
