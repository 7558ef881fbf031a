"""Finding the peak of a likelihood, by the means that suit the filter."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats
from ..batch.execution import derived_seed, discards_rows, fresh
from ..errors import collecting_warnings
from ..filtering import driver_of
from ..kalman.gradient import agree
from ..model import Model, compiled
from .curvature import Summit, clear_peak, examine
from .iterated import Swarm
from .likelihood import raise_at_start
from .objective import Objective
from .result import Fit
from .search import OutOfEvaluations, Search
from .surface import survey

#: Runs with other seeds, from which a likelihood's mean and Monte Carlo noise are measured.
_REPEATS = 6
#: The passes of each swarm that leads the default search of a particle filter's likelihood.
_LEADING_PASSES = 40


@dataclass(frozen=True)
class Plan:
    """`budget` counts evaluations; `starts` and `iterations` are those of iterated filtering."""

    method: str
    budget: int
    starts: int
    iterations: int


def maximise(objective: Objective, plan: Plan) -> Fit:
    """A failure at the start is raised."""
    family, likelihood, space, seed = (
        objective.family,
        objective.likelihood,
        objective.space,
        objective.seed,
    )
    if discards_rows(family.first):
        raise ValueError(
            "filter may discard rows, and a fit would learn to discard them all; "
            "fit without a gate or skipping, with StudentT noise if there are outliers"
        )

    def at_start() -> float:
        with collecting_warnings(), np.errstate(all="ignore"):
            return likelihood(family.at(space.values(space.start)), seed)

    search = objective.search(plan.budget)
    try:
        if len(space) and plan.method == "differential_evolution":
            search.evolve(seed)
        elif len(space) and plan.method == "iterated_filtering":
            if reason := _why_no_swarm(objective):
                raise ValueError(f"iterated filtering {reason}")
            _iterate(objective, search, [space.start], plan.starts, plan.iterations)
        if search.lowest == math.inf:
            raise_at_start(at_start)
        if not len(space):
            summit = Summit(space.first, space.first)
        elif objective.is_random:
            summit = _noisy_peak(objective, search, plan)
        else:
            summit = smooth_peak(objective, search)
    except OutOfEvaluations:
        summit = Summit.unfinished(search, f"it used all of max_evaluations={plan.budget}")
    filter = fresh(family.at(summit.values), seed=seed)
    if search.gradient is None:
        highest = likelihood(fresh(filter), seed)
    else:
        highest, own = likelihood.or_lowest(filter, seed), objective.quick_cost(summit.values)
        if not agree(own, -highest) and not objective.fits_exactly(summit.values, -highest):
            # Round-off has spoilt the gradient, so the filter is left to search alone.
            return maximise(Objective(family, likelihood, seed, differentiates=False), plan)
    return Fit(
        params=space.params(summit.values),
        standard_errors=space.by_name(summit.errors),
        filter=filter,
        log_likelihood=float(highest),
        n_params=len(space),
        n_rows=likelihood.n_rows,
        converged=summit.failure is None,
        message="; ".join(part for part in (summit.message, family.note) if part),
        evaluations=search.evaluations,
        _objective=objective,
    )


def smooth_peak(objective: Objective, search: Search) -> Summit:
    """Of a likelihood without noise."""

    def is_exact() -> bool:
        return objective.fits_exactly(search.space.values(search.point), search.lowest)

    is_level = search.gradient and search.go_straight(1e-5, 5.0 * objective.likelihood.n_rows)
    if is_level and (summit := clear_peak(search)):
        return summit
    search.descend(1e-5, is_exact)
    return examine(search, is_exact())


def _noisy_peak(objective: Objective, search: Search, plan: Plan) -> Summit:
    def noise_at(point: Floats) -> float:
        # Under another seed the filter may lose a row that it kept under its own.
        finite = [it for it in _repeated(objective, point) if it < math.inf]
        return float(np.std(finite, ddof=1)) if len(finite) > 1 else 1.0

    is_near = plan.method == "iterated_filtering"
    if not is_near:
        search.scan(1.0)
        if plan.budget > 10 * _LEADING_PASSES and not _why_no_swarm(objective):
            # Trying other orders of magnitude may also have led astray, so both go on.
            with suppress(ValueError):
                _iterate(objective, search, [search.point, search.space.start], 2, _LEADING_PASSES)
                is_near = True
    return survey(search, noise_at, objective.seed, is_near)


def _repeated(objective: Objective, point: Floats) -> list[float]:
    seeds = [derived_seed(objective.seed, -1, repeat) for repeat in range(_REPEATS)]
    return [objective.cost(seed)(objective.space.values(point)) for seed in seeds]


def _why_no_swarm(objective: Objective) -> str | None:
    family = objective.family
    settings = driver_of(family.first).settings
    if not family.is_traced or not isinstance(settings["model"], Model):
        return f"needs a Model that takes its parameters as symbols, but {family.note}"
    model = compiled(settings["model"])
    if model.layout.diffuse or model.parameters.stationary:
        return "needs a prior that is written out, and not a diffuse or stationary one"
    reason = model.observation.why_no_density()
    return reason and f"needs the density of the observation, but {reason}"


def _iterate(
    objective: Objective, search: Search, points: list[Floats], starts: int, passes: int
) -> None:
    """Move the search to the best end of several swarms, unless it stands somewhere better."""
    first = objective.family.first
    settings, series = driver_of(first).settings, objective.likelihood.rows(first)[1]
    search.spend(starts * passes)
    swarm = Swarm(
        compiled(settings["model"]), search.space, series, settings.get("n_particles", 1000)
    )
    ends = swarm.search(points, starts, passes, objective.seed, settings.get("threads"))
    search.move_to(min([*ends, search.point], key=lambda it: np.median(_repeated(objective, it))))
