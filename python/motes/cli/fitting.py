"""What `motes fit` does, apart from its options."""

from __future__ import annotations

import ast
import inspect
import math
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import motes

from ..io.options import ReadOptions, Say, shown
from .models import blaming, build_filter, defined, find_model, model_file, model_files
from .reading import as_arguments, read_whole


@dataclass(frozen=True)
class Request:
    file: Path
    options: ReadOptions
    model: str
    start: dict[str, Any]
    bounds: list[str]
    fixed: dict[str, Any]
    priors: list[str]
    method: str
    kind: type[motes.Filter] | None
    particles: int | None
    draws: int
    seed: int
    say: Say


def run(request: Request) -> None:
    # What the user's code prints must not end up in the table.
    with blaming(model_files([request.model])), redirect_stdout(sys.stderr):
        lines = _sampled(request) if request.priors else _fitted(request)
    print("\n".join(lines))


def _problem(request: Request, unknown: Sequence[str] = ()) -> dict[str, Any]:
    """The arguments of `motes.fit` but for the data. `unknown` parameters need no start."""
    name = request.model.lower().replace("-", "_")
    if found := model_file(request.model):
        subject = defined(found[0], found[1] if ":" in request.model[2:] else "build")
    elif name in motes.models.__all__ and (
        request.start or request.fixed or unknown or name not in motes.selection.READY
    ):
        subject = getattr(motes.models, name)
    else:
        given: dict[str, Any] = {"--start": request.start, "--set": request.fixed}
        given |= {"--prior": unknown, "--bounds": request.bounds}
        given |= {"--filter": request.kind, "--particles": request.particles}
        build = find_model(request.model, {}, request.say)
        if unused := [flag for flag, value in given.items() if value]:
            raise ValueError(
                f"{request.model} sets up its own fit, so {unused[0]} would have no effect; give "
                "--model a function of the parameters, and --start for each one to fit"
            )
        return {"build": build}
    if isinstance(subject, motes.Candidate):
        problem = {**vars(subject)}
    elif callable(subject):
        defaults = {
            it.name: it.default
            for it in inspect.signature(subject).parameters.values()
            if it.kind not in (it.VAR_KEYWORD, it.VAR_POSITIONAL)
        }
        # With first guesses given, the defaults of the other parameters stay as they are.
        guesses = (
            {}
            if request.start or unknown
            else {
                k: v
                for k, v in defaults.items()
                if isinstance(v, float) and not k.startswith("initial_")
            }
        )
        problem = {"build": subject, "start": guesses}
        needed = [k for k, v in defaults.items() if v is inspect.Parameter.empty]
        if absent := [k for k in needed if k not in (*request.start, *request.fixed, *unknown)]:
            raise ValueError(
                f"{request.model} needs {absent[0]}; give --start {absent[0]}=VALUE to fit it, "
                "or --set"
            )
    else:
        raise ValueError(
            f"{request.model} is a {type(subject).__name__}; a function that takes the parameters "
            "and returns a model is needed, or a Candidate"
        )
    problem["fixed"] = {**(problem.get("fixed") or {}), **request.fixed}
    start = {**problem["start"], **request.start}
    problem["start"] = {k: v for k, v in start.items() if k not in problem["fixed"]}
    bounds = {**(problem.get("bounds") or {}), **dict(map(_bounds, request.bounds))}
    problem["bounds"] = {k: v for k, v in bounds.items() if k not in problem["fixed"]}
    if request.kind or request.particles:
        settings = {"n_particles": request.particles} if request.particles else {}
        problem["filter"] = partial(
            build_filter, request.kind or motes.ParticleFilter, settings=settings, seed=request.seed
        )
    return problem


def _data(request: Request, build: Any, values: dict[str, Any]) -> dict[str, Any]:
    subject = build if isinstance(build, str) else build(**values)
    return as_arguments(read_whole(request.file, request.options, request.say, [subject])[1])


def _fitted(request: Request) -> list[str]:
    problem = _problem(request)
    if not isinstance(problem["build"], str) and not problem["start"]:
        raise ValueError("there is nothing to fit; name a parameter with --start NAME=VALUE")
    if request.method != "local":
        problem["method"] = request.method
    values = problem.get("start", {}) | problem.get("fixed", {})
    found = motes.fit(**problem, **_data(request, problem["build"], values), seed=request.seed)
    rows = [["parameter", "estimate", "standard error"]]
    for name, errors in found.standard_errors.items():
        values, errors = np.asarray(found.params[name]), np.asarray(errors)
        for at in np.ndindex(values.shape):
            error = "none" if math.isnan(errors[at]) else f"{errors[at]:.3g}"
            rows.append([name + (str(list(at)) if at else ""), f"{values[at]:.6g}", error])
    scores = (
        f"log-likelihood {found.log_likelihood:.4f}, AIC {found.aic:.2f}, {found.n_rows:,} rows"
    )
    return [*_aligned(rows), f"{scores}; {found.message}"]


def _sampled(request: Request) -> list[str]:
    if request.bounds or request.method != "local":
        raise ValueError(
            f"{'--bounds' if request.bounds else '--method'} is for maximum likelihood, and has "
            "no effect with --prior; a prior such as Uniform or TruncatedNormal has its own bounds"
        )
    priors = dict(map(_prior, request.priors))
    problem = _problem(request, list(priors))
    if absent := [name for name in problem["start"] if name not in priors]:
        raise ValueError(f"{absent[0]} has no --prior; give it one, or its value with --set")
    middle = {name: np.median(law.sample(99, seed=0), axis=0) for name, law in priors.items()}
    posterior = motes.sample(
        problem["build"],
        **_data(request, problem["build"], middle | problem["start"] | problem["fixed"]),
        **{
            name: problem[name]
            for name in ("start", "fixed", "filter", "burn_in")
            if name in problem
        },
        priors=priors,
        draws=request.draws,
        seed=request.seed,
    )
    rows = [["parameter", "mean", "std", "2.5%", "97.5%", "effective draws", "R-hat"]]
    for name, it in posterior.summary().iterrows():
        numbers = [f"{it[column]:.4g}" for column in ("mean", "std", "low", "high")]
        rows.append([name, *numbers, f"{it['ess']:,.0f}", f"{it['r_hat']:.3f}"])
    particles = f"{posterior.n_particles:,} particles; " if posterior.n_particles else ""
    return [*_aligned(rows), f"{particles}{posterior.message}"]


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]


def _bounds(pair: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, text = pair.partition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise ValueError(
            f"--bounds takes NAME=LOW,HIGH, such as rho=-1,1 or std=0, and not {shown(pair)}"
        ) from None
    return name.strip().replace("-", "_"), (low, high)


def _prior(pair: str) -> tuple[str, motes.Distribution]:
    """The text is parsed, and never run."""
    name, _, text = pair.partition("=")
    try:
        call: Any = ast.parse(text.strip().removeprefix("motes."), mode="eval").body
        kind = getattr(motes, call.func.id)
        if not issubclass(kind, motes.Distribution):
            raise TypeError
        arguments = [ast.literal_eval(it) for it in call.args]
        named = {it.arg: ast.literal_eval(it.value) for it in call.keywords}
    except (SyntaxError, AttributeError, TypeError, ValueError):
        raise ValueError(
            f"--prior takes a name and a distribution, such as 'rho=Uniform(-1, 1)', "
            f"not {shown(pair)}"
        ) from None
    return name.strip().replace("-", "_"), kind(*arguments, **named)
