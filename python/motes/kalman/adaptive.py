"""`AdaptiveKalmanFilter`: a Kalman filter that learns its noises as it goes.

The covariances come from recursive maximum likelihood, in the core. An unknown mean is one more
state that never changes, so its uncertainty counts in every covariance and forecast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, one_of, real_number
from .._memory import require_memory
from .._records import Record
from ..distributions.algebra import ONE, ZERO, Exprs
from ..filtering.stepper import Columns
from ..model import Model
from ..model.law import GaussianForm, Law
from ..models.parameters import spreads
from ..trace import Expr, const, symbol
from .laws import native_law
from .learning import LearningFilter, PredictedResult, Shapes
from .rules import Taylor
from .step import GaussianStep


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdaptiveResult(PredictedResult):
    """A `Result` with what had been learned of the noises after each row.

    Attributes:
        process_mean: (T, n), for a unit of time if the transition reads `dt`, and else for a row.
        process_cov: (T, n, n), for a step as long as that row's.
        observation_mean: (T, m).
        observation_cov: (T, m, m).
        predicted_observations, innovations, innovation_cov, nis: as in `KalmanResult`.
    """

    process_mean: Floats
    process_cov: Floats
    observation_mean: Floats
    observation_cov: Floats


class AdaptiveKalmanFilter(LearningFilter[AdaptiveResult], tag="AdaptiveKalmanFilter"):
    """A Kalman filter that treats the model's noises as a first guess.

    A learned covariance keeps the model's dependence on the row, such as on `dt`, and a component
    without noise stays without. A nonlinear law is linearized, as in `ExtendedKalmanFilter`.

    Not everything can be learned: a measurement's bias cannot be told
    from the level of a random walk, and m observed values reveal at most n * m numbers of Q.

    Args:
        learn_process_cov, learn_observation_cov: whether to learn Q, and R.
        process_mean_std: how large the process noise's mean (a drift) may be, as the standard
            deviation of its prior. One for all states, or one for each; with 0 it is not learned.
        observation_mean_std: likewise for the measurement noise's mean (a bias).
        structure: "full" learns every entry of a covariance; "scale" one factor on the model's,
            which needs fewer rows and far less time for a large state.
        memory: below 1, the covariances follow change over about `1 / (1 - memory)` rows.

    >>> result = AdaptiveKalmanFilter(motes.models.local_level()).run(y)
    >>> result.process_cov[-1], result.observation_cov[-1]
    """

    _result_type = AdaptiveResult

    def __init__(
        self,
        model: Model,
        *,
        learn_process_cov: bool = True,
        learn_observation_cov: bool = True,
        process_mean_std: ArrayLike = 0.0,
        observation_mean_std: ArrayLike = 0.0,
        structure: str = "full",
        memory: float = 1.0,
    ) -> None:
        self._steps = [GaussianStep(model, name=type(self).__name__)]
        super().__init__(model._layout)
        n, m = model.n_states, model.n_observed
        learn = {"learn_process_cov": learn_process_cov}
        learn["learn_observation_cov"] = learn_observation_cov
        for name, switch in learn.items():
            if not isinstance(switch, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {switch!r}")
        drift = spreads("process_mean_std", process_mean_std, n, "state")
        bias = spreads("observation_mean_std", observation_mean_std, m, "observed value")
        full = one_of("structure", structure, ("full", "scale")) == "full"
        self._memory = real_number("memory", memory, 0.5, 1)
        self._model = model
        self._options = learn | {"process_mean_std": drift, "observation_mean_std": bias}
        self._options |= {"structure": structure, "memory": self._memory}
        #: Which of the n + m means are learned; they follow the model's states in this order.
        self._unknown = np.flatnonzero(np.concatenate([drift, bias]))
        self._size = size = n + len(self._unknown)
        count = (learn_process_cov * n * (n + 1) + learn_observation_cov * m * (m + 1)) // 2
        require_memory(full * 32 * count * (count + size**2), f'structure="full" for {n} states')
        laws, layout = _with_means(model, drift, bias), model._layout

        def step(noise: bool) -> _core.GaussianStep:
            prior = native_law(laws[0], 0, layout.row_keys, Taylor())
            rest = [
                native_law(law, size, layout.row_keys, Taylor(), noise=noise) for law in laws[1:]
            ]
            return _core.GaussianStep([prior, *rest], layout.row_len)

        steps = [step(True) if size > n else self._steps[0].native, step(False)]
        switches = [bool(switch) for switch in learn.values()]
        self._engine = _core.LearningEngine.adaptive(steps, n, switches, full, self._memory)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def process_mean(self) -> Floats:
        """(n,), as learned so far; see `AdaptiveResult` for all four."""
        return self._current("process_mean")

    @property
    def process_cov(self) -> Floats:
        """(n, n), for a step as long as the last."""
        return self._current("process_cov")

    @property
    def observation_mean(self) -> Floats:
        """(m,)."""
        return self._current("observation_mean")

    @property
    def observation_cov(self) -> Floats:
        """(m, m)."""
        return self._current("observation_cov")

    def _description_shapes(self) -> Shapes:
        size, m = self._size, self._layout.n_observed
        return {
            "mean": (size,),
            "cov": (size, size),
            "mode": (),
            "process_cov": (size, size),
            "observation_cov": (m, m),
        }

    def _shown(self, fields: Columns) -> Columns:
        n = self._layout.n_states
        means = np.zeros((len(fields.pop("mode")), n + self._layout.n_observed))
        means[:, self._unknown] = fields["mean"][:, n:]
        return fields | {
            "mean": fields["mean"][:, :n],
            "cov": fields["cov"][:, :n, :n],
            "process_mean": means[:, :n],
            "process_cov": fields["process_cov"][:, :n, :n],
            "observation_mean": means[:, n:],
        }

    def _smoothing_engine(self) -> _core.LearningEngine:
        # Noises that do not change are best known at the end, so every row is smoothed with those.
        return self._engine.copy(to_smooth=True, frozen=self._memory == 1)

    def _settings(self) -> Record:
        return {"model": self._model, **self._options}


def _with_means(model: Model, drift: Floats, bias: Floats) -> list[Law]:
    """The three laws, with one more state for each mean whose prior has a spread."""
    n, stds = model.n_states, np.concatenate([drift, bias])
    unknown = np.flatnonzero(stds).tolist()
    added = [symbol("x", n + index) for index in range(len(unknown))]
    means = dict(zip(unknown, added, strict=True))
    duration = symbol("dt") if ("dt", 0) in model._transition.symbols else ONE
    drifts = {index: duration * mean for index, mean in means.items() if index < n}
    biases = {index - n: mean for index, mean in means.items() if index >= n}
    prior = np.full((len(added), len(added)), ZERO)
    for place, index in enumerate(unknown):
        prior[place, place] = const(stds[index])
    return [
        _extended(model._initial, {}, [ZERO] * len(added), prior),
        _extended(model._transition, drifts, added, prior[:, :0]),
        _extended(model._observation, biases, [], prior[:0, :0]),
    ]


def _extended(law: Law, shifts: dict[int, Expr], added: Sequence[Expr], noise: Exprs) -> Law:
    """The law's Gaussian form, shifted, and with `added` components whose factor is `noise`."""
    form = law.gaussian_form
    mean = [value + shifts[i] if i in shifts else value for i, value in enumerate(form.mean)]
    rows, columns = form.factor.shape
    factor: Any = np.full((rows + len(added), columns + noise.shape[1]), ZERO)
    factor[:rows, :columns], factor[rows:, columns:] = form.factor, noise
    extended = law.with_angles(law.angles)
    extended.size = len(factor)
    extended.gaussian_form = GaussianForm([*mean, *added], factor, form.n_noises)
    return extended
