"""`compare`: try the candidates, and say which to use."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, overload

from numpy.typing import ArrayLike

from .._arguments import Seed, one_of, real_number, seed_bits, whole_number
from ..batch.execution import check_executor
from ..batch.series import aligned, read_series
from ..continuous import ContinuousModel
from ..fitting.ready import AVERAGE
from ..forecasting.verb import read_options
from ..model import Model
from .candidates import contenders
from .comparison import Comparison
from .sample import take_sample
from .scoring import CRITERIA
from .simulation import SimulationComparison, Study, compare_by_simulation
from .trial import compare_on_data


@overload
def compare(
    candidates: Any = None,
    y: None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    steps: int | None = None,
    trials: int | None = None,
    truth: Model | ContinuousModel | None = None,
    n_particles: int = 1000,
    seed: Seed = 0,
    executor: Any = None,
    progress: Callable[[str], Any] | None = None,
) -> SimulationComparison: ...
@overload
def compare(
    candidates: Any = None,
    y: ArrayLike | Iterable[Any] = ...,
    *,
    times: Any = None,
    inputs: Any = None,
    holdout: float = 0.3,
    criterion: str = "crps",
    horizon: int = 1,
    period: float | Sequence[float] | None = None,
    nonnegative: bool | None = None,
    dates: Any = None,
    max_rows: int | None = None,
    n_particles: int = 1000,
    seed: Seed = 0,
    executor: Any = None,
    progress: Callable[[str], Any] | None = None,
) -> Comparison: ...
def compare(
    candidates: Any = None,
    y: Any = None,
    *,
    times: Any = None,
    inputs: Any = None,
    holdout: float = 0.3,
    criterion: str = "crps",
    horizon: int = 1,
    period: float | Sequence[float] | None = None,
    nonnegative: bool | None = None,
    dates: Any = None,
    max_rows: int | None = None,
    steps: int | None = None,
    trials: int | None = None,
    truth: Model | ContinuousModel | None = None,
    n_particles: int = 1000,
    seed: Seed = 0,
    executor: Any = None,
    progress: Callable[[str], Any] | None = None,
) -> Comparison | SimulationComparison:
    """Rank filters and models by their forecasts of rows that no fitting saw.

    A candidate that does not apply, or that fails, is listed in `skipped` with the reason.

    Args:
        candidates: a `Model`, to try every filter on it; None, to fit the ready models; or a list
            or a dict by name of models, filters, `Candidate`s and names of ready models.
        y: (T,) or (T, m); or a list or a dict of such series, with `times` and `inputs` likewise.
            Without `y`, the filters track simulated paths and are ranked by their states' RMSE.
        holdout: the share of each series' observed rows, at its end, on which to rank.
        criterion: "crps", "rmse", "mae" or "log_likelihood".
        horizon: how many rows ahead the held-out rows are forecast.
        period, nonnegative: as in `forecast`, for the ready candidate "average".
        dates: the rows' dates, for their calendar, where `times` counts in some other unit.
        max_rows: ready models alone are compared on this many of each series' last rows: by
            default 10,000, or fewer with more than ten series.
        steps, trials, truth: without `y`: the rows in a path (100, or one for each time), the
            number of paths (50), and the model to simulate (the first candidate's).
        n_particles: for the particle filters that `compare` makes itself.
        seed: for simulations, and for every filter that has no seed of its own.
        executor: any `concurrent.futures` executor. The result does not depend on it.
        progress: called with a few words as each piece of work is awaited.

    Returns:
        A `Comparison`; or, without `y`, a `SimulationComparison`.

    >>> comparison = compare(None, y)
    >>> comparison.recommendation, comparison.reason, comparison.forecast(12)
    """
    share = real_number("holdout", holdout, 0, 1, exclusive=True)
    one_of("criterion", criterion, CRITERIA)
    horizon, options = whole_number("horizon", horizon, 1), read_options(period, nonnegative)
    check_executor(executor)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of one string, not {progress!r}")
    if hasattr(candidates, "__array__"):
        raise TypeError("the candidates come first: write compare(None, y) for the ready models")
    report, bits = progress or (lambda _: None), seed_bits(seed)
    field = contenders(candidates, whole_number("n_particles", n_particles, 1))
    if y is not None:
        for name, value in {"steps": steps, "trials": trials, "truth": truth}.items():
            if value is not None:
                raise TypeError(f"{name} is for a comparison by simulation, so it cannot go with y")
        # Among all the ready models, one that alone had the inputs would be no fair rival.
        if inputs is not None and all(
            (it.ready and (it.ready != AVERAGE or candidates is None))
            or (it.layout and not it.layout.n_inputs)
            for it in field
        ):
            raise ValueError('inputs were given, but no candidate reads any; "average" would')
        if horizon > 1 and criterion == "log_likelihood":
            raise ValueError("the likelihood is of one row ahead; with a horizon, rank by another")
        widths = [contender.layout.n_observed for contender in field if contender.layout]
        many = read_series(y, times, inputs, widths[0] if widths else None)
        each = [dates] * len(many)
        if dates is not None and (len(many) > 1 or isinstance(y, Mapping)):
            each = [own for _, _, own, _ in aligned("y", y, dates, None)]
        most = None if max_rows is None else whole_number("max_rows", max_rows, 10)
        # The user's own model starts from its prior at row 0.
        if not all(it.ready for it in field) and most:
            raise ValueError("max_rows is for ready models; cut y itself for a model of your own")
        sample = take_sample(
            many, each, options, most if all(it.ready for it in field) else math.inf
        )
        return compare_on_data(
            field, many, sample, share, criterion, horizon, bits, executor, report
        )
    if horizon > 1 or any(it is not None for it in (period, nonnegative, dates, max_rows)):
        raise TypeError("horizon, period, nonnegative, dates and max_rows need y")
    if truth is None:
        truth = next((contender.model for contender in field if contender.model), None)
    if not isinstance(truth, Model | ContinuousModel):
        raise TypeError(
            f"without y, a Model to simulate is needed, as a candidate or as truth, not {truth!r}"
        )
    if steps is None:
        steps = next((len(given) for given in (times, inputs) if given is not None), 100)
    study = Study(truth, whole_number("steps", steps, 1), times, inputs, bits)
    trials = whole_number("trials", 50 if trials is None else trials, 2)
    return compare_by_simulation(field, study, trials, executor, report)
