"""`sample`: the posterior of a model's parameters, by Markov chain Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import Floats, Seed, real_array, seed_bits, thread_count, whole_number
from .._memory import require_memory
from ..batch.execution import check_executor, derived_seed, discards_rows
from ..batch.series import read_series
from ..distributions import Distribution
from ..distributions.interface import formulas
from ..errors import warn
from ..filtering import driver_of
from ..model.law import as_distribution
from .chains import Chain, Density, run_chains
from .family import Family
from .filters import Maker
from .likelihood import Likelihood
from .posterior import Posterior
from .search import OutOfEvaluations, Search
from .space import Space

#: Draws from the prior, of which the best start the search for the posterior's bulk.
_TRIED = 40
#: The variance of the log-likelihood at which a chain gets most for its time (Doucet, Pitt,
#: Deligiannidis and Kohn, 2015); the lower end of their range, as its proposals are good.
_VARIANCE = 0.6
_FEWEST_PARTICLES, _MOST_PARTICLES = 128, 50_000
_REPEATS = 30


def sample(
    build: Callable[..., Any],
    y: Any,
    *,
    priors: Mapping[str, Any],
    filter: Maker | None = None,
    draws: int = 2000,
    chains: int = 4,
    warmup: int | None = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    times: Any = None,
    inputs: Any = None,
    burn_in: int = 0,
    seed: Seed = None,
    executor: Any = None,
    threads: int | None = None,
) -> Posterior:
    """Draw from the posterior of a model's parameters. Poor mixing gives a `MotesWarning`.

    It is adaptive Metropolis-Hastings on the filter's likelihood. With a particle filter that is
    particle marginal Metropolis-Hastings, whose draws are from the exact posterior however few the
    particles. After Ctrl-C it returns the draws that it has.

    Args:
        build, y, fixed, times, inputs, burn_in: as for `fit`.
        priors: a continuous distribution for each parameter, independent of the others.
        filter: makes the filter from the model. By default it is `KalmanFilter` for a linear model,
            and otherwise `ParticleFilter` with as many particles as mix best.
        draws: how many each chain keeps.
        warmup: the moves before those, in which each chain tunes its proposal.
        start: values from which to look for the posterior's bulk; by default draws from the prior.
            An array here repeats its prior: a number's for each entry, a vector's for each row.
        seed: fixes the draws, whatever the threads or the executor.
        executor: any `concurrent.futures` executor, to run the chains elsewhere.
        threads: at most this many, without an executor; by default one for each core.

    >>> priors = {"mu": Normal(0, 2), "rho": Uniform(-1, 1), "sigma": Gamma(2, 0.5)}
    >>> posterior = sample(volatility, y, priors=priors, seed=1)
    >>> posterior.draws["rho"], posterior.summary()
    """
    if not callable(build):
        raise TypeError(f"build must be a function that returns a Model, not {build!r}")
    check_executor(executor)
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1, 1000)
    bits, laws, workers = seed_bits(seed), _checked_priors(priors), thread_count(threads)
    if both := [name for name in laws if name in (fixed or ())]:
        raise ValueError(f"{both[0]!r} is in both priors and fixed; it can be only one of them")
    tried = _prior_draws(laws, start, bits)
    family = _family(build, laws, tried, fixed, filter)
    driver, space = driver_of(family.first), family.space
    if discards_rows(family.first):
        raise ValueError("filter may discard rows, which its likelihood would reward; use no gate")
    if inputs is not None and not driver.layout.n_inputs:
        raise ValueError("inputs were given, but the model reads none")
    many = read_series(y, times, inputs, driver.layout.n_observed)
    likelihood = Likelihood(many, whole_number("burn_in", burn_in))
    is_noisy, size = "n_particles" in driver.settings, len(space)
    density = Density(family, likelihood, laws, {"threads": 1} if is_noisy else {})
    points = [
        space.coordinates(np.concatenate([np.ravel(it[name]) for name in laws])) for it in tried
    ]
    starts = _starts(density, points, chains, is_noisy, bits)
    suggested = None
    if is_noisy:
        suggested = _particles_needed(density, starts[0][0], driver.settings["n_particles"], bits)
        own = {"threads": max(workers // chains, 1)} | (
            {"n_particles": suggested} if family.is_chosen else {}
        )
        density = replace(density, changes=own)
    # An exact likelihood is cheap, so several moves make one draw.
    thin = 1 if is_noisy else size
    warmup = (
        (150 if is_noisy else 500) * (size + 2)
        if warmup is None
        else whole_number("warmup", warmup)
    )
    turns = warmup + draws * thin
    require_memory(8 * chains * turns * (size + 1), f"draws={draws:,}")
    planned = []
    for index, (centre, widths) in enumerate(starts):
        own_seed = derived_seed(bits, index)
        point = _scattered(density, centre, widths, own_seed)
        planned.append(Chain(density, point, widths, warmup, turns, is_noisy, own_seed))
    # A build that is called for each move is the user's code, and may not be safe in threads.
    ran, stopped = run_chains(planned, executor, min(chains, workers) if family.is_traced else 1)
    ran = [chain for chain in ran if chain.done >= warmup + thin]
    if not ran:
        raise KeyboardInterrupt
    end = min(chain.done for chain in ran)
    kept = np.array([chain.points[warmup + thin - 1 : end : thin] for chain in ran])
    moved = np.diff([chain.points[max(warmup - 1, 0) : end, 0] for chain in ran]) != 0
    acceptance = float(moved.sum() / max(moved.size, 1))
    posterior = Posterior.of(
        density, many, kept, acceptance, suggested, sum(it.failures for it in ran)
    )
    if stopped:
        warn(f"sampling was interrupted, with {kept.shape[1]:,} draws in each of {len(ran)} chains")
    if not posterior.converged:
        warn(f"the chains {posterior.message}")
    return posterior


def _checked_priors(priors: Any) -> dict[str, Distribution]:
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError(
            f"priors must be a dict with a distribution for each parameter, not {priors!r}"
        )
    laws = {}
    for name, given in priors.items():
        if not isinstance(given, Distribution) and not hasattr(given, "rvs"):
            raise TypeError(
                f"priors[{name!r}] must be a distribution such as motes.Normal(0, 1), "
                f"not {given!r}; a known value goes in fixed"
            )
        law = laws[name] = as_distribution(f"priors[{name!r}]", given)
        needs = [*formulas(law).needs("density"), *formulas(law).needs("sample")]
        reasons = [check.complaint for check in needs if check.holds.constant == 0]
        for reason in ["it gives whole numbers"] * formulas(law).is_discrete + reasons:
            raise ValueError(f"priors[{name!r}] must have a density and draws, but {reason}")
    return laws


def _prior_draws(laws: Mapping[str, Distribution], start: Any, seed: int) -> list[dict[str, Any]]:
    """The first has each parameter's median. Those in `start` have that value in all."""
    start = {} if start is None else dict(start)
    if unknown := [name for name in start if name not in laws]:
        raise ValueError(f"start names {unknown[0]!r}, but priors has only {list(laws)}")
    columns = {
        name: law.sample(_TRIED, seed=derived_seed(seed, -1, i))
        for i, (name, law) in enumerate(laws.items())
    }
    for name, column in columns.items():
        low, high = laws[name].support
        # The draws of a vague prior, such as an inverse gamma of shape 0.001, may overflow.
        column[...] = np.where(np.isfinite(column), column, np.clip(0.0, low + 1, high - 1))
        column[0] = np.median(column, axis=0)
        if name in start:
            start[name] = _checked_start(name, start[name], column[0], low, high)
    return [
        {name: column[index] for name, column in columns.items()} | start for index in range(_TRIED)
    ]


def _checked_start(name: str, given: Any, draw: Floats, low: Any, high: Any) -> Floats:
    value = real_array(f"start[{name!r}]", given)
    if not value.ndim:
        value = np.full(draw.shape, value)
    if draw.size > 1 and value.shape[-1] != draw.size:
        raise ValueError(
            f"start[{name!r}] has shape {value.shape}, but its prior is of {draw.size} numbers"
        )
    if ((value < low) | (value > high)).any():
        raise ValueError(f"start[{name!r}] is {given!r}, where its prior has no weight")
    return value


def _family(
    build: Callable[..., Any],
    laws: Mapping[str, Distribution],
    tried: list[dict[str, Any]],
    fixed: Any,
    filter: Maker | None,
) -> Family:
    """At the first of the values tried that the model accepts."""
    bounds = {name: law.support for name, law in laws.items()}
    spaces = [Space(start, bounds, fixed) for start in tried]
    for space in spaces[:-1]:
        with suppress(ValueError, ArithmeticError):
            return Family(build, space, filter, exact=True)
    return Family(build, spaces[-1], filter, exact=True)


def _starts(
    density: Density, points: list[Floats], chains: int, is_noisy: bool, seed: int
) -> list[tuple[Floats, Floats]]:
    """For each chain a place in the posterior's bulk, and the posterior's widths there.

    With an exact likelihood each chain climbs from a draw of its own, so that R-hat shows it if
    there are several peaks.
    """
    space = density.family.space
    heights = np.array([density(point, seed) for point in points])
    order = [index for index in np.argsort(-heights) if heights[index] > -math.inf]
    if not order:
        density.likelihood(density.family.first, seed)
        raise ValueError(f"the data are impossible at {_TRIED} draws from the prior; give start")
    found = []
    for index in order[: 1 if is_noisy else chains]:
        own = Space({"all": space.values(points[index])}, {"all": (space.low, space.high)})
        search = Search(
            lambda values: -density(space.coordinates(values), seed), own, 300 * len(space) + 300
        )
        with suppress(OutOfEvaluations):
            if is_noisy:
                search.scan(1.0)
                search.simplex(search.widths(4.0), 0.7)
            else:
                search.refine(0.1)
        search.extend(30 * len(space))
        widths = search.widths(4.0) / 2
        found.append((search.lowest, search.point, widths))
    found.sort(key=lambda it: it[0])
    # A peak this far below the best has no weight to speak of, and a chain could not leave it.
    worthy = [
        (point, widths) for lowest, point, widths in found if lowest < found[0][0] + 10 + len(space)
    ]
    return [worthy[index % len(worthy)] for index in range(chains)]


def _scattered(density: Density, centre: Floats, widths: Floats, seed: int) -> Floats:
    generator = np.random.default_rng(seed)
    for _ in range(20):
        if density(point := centre + widths * generator.normal(size=len(centre)), seed) > -math.inf:
            return np.asarray(point)
    return centre


def _particles_needed(density: Density, point: Floats, count: int, seed: int) -> int:
    """The log-likelihood's variance falls about as 1 / count; a second try corrects that."""
    for attempt in range(2):
        own = replace(density, changes=density.changes | {"n_particles": count})
        heights = np.array(
            [own(point, derived_seed(seed, -2, attempt, i)) for i in range(_REPEATS)]
        )
        variance = heights.var(ddof=1) if np.isfinite(heights).all() else 4 * _VARIANCE
        count = 16 * math.ceil(
            min(max(count * variance / _VARIANCE, _FEWEST_PARTICLES), _MOST_PARTICLES) / 16
        )
    return count
