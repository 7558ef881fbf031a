"""`AdaptiveKalmanFilter`: a Kalman filter that learns its noises as it goes.

The covariances come from recursive maximum likelihood, in the core. An unknown mean is one more
state that never changes, so its uncertainty counts in every covariance and forecast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import Floats, one_of, real_number
from .._memory import require_memory
from ..distributions.algebra import ONE, ZERO, Exprs
from ..distributions.factor import leading_replaced
from ..filtering.base import Filter, exclusive
from ..filtering.engine import Columns
from ..model import CompiledModel, Model, compiled
from ..model.law import GaussianForm, Law
from ..models.parameters import spreads
from ..trace import Expr, const, symbol
from .laws import native_law
from .learning import LearningEngine, PredictedResult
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


class AdaptiveKalmanFilter(Filter[AdaptiveResult, AdaptiveResult], tag="AdaptiveKalmanFilter"):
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
        inside = compiled(model)
        inside.layout.refuse_previous(type(self).__name__)
        n, m = model.n_states, model.n_observed
        learn = {"learn_process_cov": learn_process_cov}
        learn["learn_observation_cov"] = learn_observation_cov
        for name, switch in learn.items():
            if not isinstance(switch, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {switch!r}")
        drift = spreads("process_mean_std", process_mean_std, n, "state")
        bias = spreads("observation_mean_std", observation_mean_std, m, "observed value")
        full = one_of("structure", structure, ("full", "scale")) == "full"
        memory = real_number("memory", memory, 0.5, 1)
        options = {"process_mean_std": drift, "observation_mean_std": bias, "structure": structure}
        switches = [bool(switch) for switch in learn.values()]
        super().__init__(
            partial(
                AdaptiveEngine, inside, type(self).__name__, switches, drift, bias, full, memory
            ),
            {"model": model, **learn, **options, "memory": memory},
        )
        self._model = model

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

    @exclusive
    def _current(self, name: str) -> Floats:
        engine: AdaptiveEngine = self._driver.current()
        return engine.now(name)


class AdaptiveEngine(LearningEngine):
    """Its native state is the model's, and then the means that are learned."""

    result_type = AdaptiveResult

    def __init__(
        self,
        model: CompiledModel,
        name: str,
        learn: list[bool],
        drift: Floats,
        bias: Floats,
        full: bool,
        memory: float,
    ) -> None:
        plain, layout = GaussianStep(model, name=name), model.layout
        n, m, stds = layout.n_states, layout.n_observed, np.concatenate([drift, bias])
        #: Which of the n + m means are learned; they follow the model's states in this order.
        self._unknown = np.flatnonzero(stds)
        size = n + len(self._unknown)
        count = (learn[0] * n * (n + 1) + learn[1] * m * (m + 1)) // 2
        require_memory(full * 32 * count * (count + size**2), f'structure="full" for {n} states')

        def laws(noise: bool) -> list[_core.GaussianLaw]:
            prior, *rest = _with_means(model, drift, bias)
            native = partial(native_law, row_keys=layout.row_keys, rule=Taylor())
            later = [native(law, size, noise=noise, geometry=layout.geometry) for law in rest]
            return [native(prior, 0), *later]

        def step(noise: bool) -> _core.GaussianStep:
            found = model.shared(("adaptive", noise, *stds.tolist()), lambda: laws(noise))
            return _core.GaussianStep(found, layout.row_len, model.values)

        steps = [step(True) if size > n else plain.native, step(False)]
        native = _core.LearningEngine.adaptive(steps, n, learn, full, memory)
        shapes: dict[str, tuple[int, ...]] = {"mean": (size,), "cov": (size, size), "mode": ()}
        shapes |= {"process_cov": (size, size), "observation_cov": (m, m)}
        # Noises that do not change are best known at the end, so every row is smoothed with those.
        super().__init__(layout, native, model.pacer, [plain], shapes, freezes=memory == 1)

    def reset(self, mean: Floats, cov: Floats) -> None:
        numbers, size = self.native.snapshot().copy(), len(mean) + len(self._unknown)
        centre, factor = numbers[:size], numbers[size:][: size * size].reshape(size, size)
        centre[:], factor[:] = leading_replaced(centre, factor, mean, cov).values()
        self.native.restore(numbers)

    def described(self, descriptions: Floats) -> Columns:
        fields, n = super().described(descriptions), self.layout.n_states
        means = np.zeros((len(fields.pop("mode")), n + self.layout.n_observed))
        means[:, self._unknown] = fields["mean"][:, n:]
        fields |= {
            "mean": fields["mean"][:, :n],
            "cov": fields["cov"][:, :n, :n],
            "process_mean": means[:, :n],
            "process_cov": fields["process_cov"][:, :n, :n],
            "observation_mean": means[:, n:],
        }
        return {name: np.ascontiguousarray(field) for name, field in fields.items()}


def _with_means(model: CompiledModel, drift: Floats, bias: Floats) -> list[Law]:
    """The three laws, with one more state for each mean whose prior has a spread."""
    n, stds = model.layout.n_states, np.concatenate([drift, bias])
    unknown = np.flatnonzero(stds).tolist()
    added = [symbol("x", n + index) for index in range(len(unknown))]
    means = dict(zip(unknown, added, strict=True))
    duration = symbol("dt") if ("dt", 0) in model.transition.symbols else ONE
    drifts = {index: duration * mean for index, mean in means.items() if index < n}
    biases = {index - n: mean for index, mean in means.items() if index >= n}
    prior = np.full((len(added), len(added)), ZERO)
    for place, index in enumerate(unknown):
        prior[place, place] = const(stds[index])
    return [
        _extended(model.initial, {}, [ZERO] * len(added), prior),
        _extended(model.transition, drifts, added, prior[:, :0]),
        _extended(model.observation, biases, [], prior[:0, :0]),
    ]


def _extended(law: Law, shifts: dict[int, Expr], added: Sequence[Expr], noise: Exprs) -> Law:
    """The law's Gaussian form, shifted, and with `added` components whose factor is `noise`."""
    form = law.gaussian_form
    mean = [value + shifts[i] if i in shifts else value for i, value in enumerate(form.mean)]
    rows, columns = form.factor.shape
    factor: Any = np.full((rows + len(added), columns + noise.shape[1]), ZERO)
    factor[:rows, :columns], factor[rows:, columns:] = form.factor, noise
    extended = law.with_geometry(law.geometry)
    extended.size = len(factor)
    extended.gaussian_form = GaussianForm([*mean, *added], factor, form.n_noises)
    return extended
