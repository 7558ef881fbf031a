"""`compare`: try the candidates, and say which to use."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, overload

from numpy.typing import ArrayLike

from .._arguments import Seed, one_of, real_number, seed_bits, whole_number
from ..batch.execution import check_executor
from ..batch.series import read_series
from ..continuous import ContinuousModel
from ..model import Model
from .candidates import contenders
from .comparison import Comparison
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
    steps: int | None = None,
    trials: int | None = None,
    truth: Model | ContinuousModel | None = None,
    n_particles: int = 1000,
    seed: Seed = 0,
    executor: Any = None,
    progress: Callable[[str], Any] | None = None,
) -> Comparison | SimulationComparison:
    """Rank filters and models by their one-step forecasts of rows that no fitting saw.

    A candidate that does not apply, or that fails, is listed in `skipped` with the reason.

    Args:
        candidates: a `Model`, to try every filter on it; None, to fit the ready models; or a list
            or a dict by name of models, filters, `Candidate`s and names of ready models.
        y: (T,) or (T, m); or a list or a dict of such series, with `times` and `inputs` likewise.
            Without `y`, the filters track simulated paths and are ranked by their states' RMSE.
        holdout: the share of each series' observed rows, at its end, on which to rank.
        criterion: "crps", "rmse", "mae" or "log_likelihood".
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
        if inputs is not None and all(
            contender.is_ready or (contender.layout and not contender.layout.n_inputs)
            for contender in field
        ):
            raise ValueError("inputs were given, but no candidate reads any")
        widths = [contender.layout.n_observed for contender in field if contender.layout]
        many = read_series(y, times, inputs, widths[0] if widths else None)
        return compare_on_data(field, many, share, criterion, bits, executor, report)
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
