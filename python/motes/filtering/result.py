"""What a run returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import Floats, real_array, real_number
from ..model.geometry import Geometry
from .deferred import Deferrable


def standard_deviations(cov: Floats) -> Floats:
    # A variance of zero can come out a rounding error below it.
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0.0))


def gaussian_interval(mean: Floats, std: Floats, level: float) -> tuple[Floats, Floats]:
    reach = NormalDist().inv_cdf(0.5 + real_number("level", level, 0, 1, exclusive=True) / 2)
    return mean - reach * std, mean + reach * std


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Deferrable):
    """The state's mean and covariance at each of T rows.

    Attributes:
        mean: (T, n).
        cov: (T, n, n).
        times: (T,), numbers or datetimes (in UTC).
        names: one for each state.
        angles: the states that are angles.
        quaternions: the states at which a quaternion starts.
    """

    mean: Floats
    cov: Floats
    times: NDArray[Any]
    names: tuple[str, ...]
    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def geometry(self) -> Geometry:
        """How its states are added and subtracted."""
        return Geometry(self.angles, self.quaternions)

    @property
    def std(self) -> Floats:
        """The standard deviations, (T, n)."""
        return standard_deviations(self.cov)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper ends, each (T, n), of a Gaussian's central interval.

        An angle's interval surrounds its mean and is not wrapped.
        """
        return gaussian_interval(self.mean, self.std, level)

    def errors(self, truth: ArrayLike) -> Floats:
        """`mean - truth`, (T, n), with angles wrapped and the quaternions' signs of `mean`."""
        nearest = self.geometry.nearest(self._states(truth), self.mean)
        return Geometry(self.angles).difference(self.mean, nearest)

    def _states(self, truth: ArrayLike) -> Floats:
        states = real_array("truth", truth)
        if states.shape != self.mean.shape and (*states.shape, 1) != self.mean.shape:
            raise ValueError(f"truth has shape {states.shape}; {self.mean.shape} is needed")
        return states.reshape(self.mean.shape)

    def to_frame(self) -> Any:
        """A pandas data frame indexed by time: each state, its `_std`, and what else a row has."""
        import pandas as pd

        names, columns = zip(*self._frame_columns(), strict=True)
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.Index(self.times, name="time"))
        return frame.set_axis(list(names), axis="columns")

    def plot(self, truth: ArrayLike | None = None, *, level: float = 0.95) -> Any:
        """Draw each state with its interval, and `truth` (T, n) if given; return the figure."""
        from .plotting import plot_estimates

        return plot_estimates(self, truth, level)

    def _frame_columns(self) -> list[tuple[str, Any]]:
        spreads = [f"{name}_std" for name in self.names]
        return [*zip(self.names, self.mean.T, strict=True), *zip(spreads, self.std.T, strict=True)]

    def _summary(self) -> list[str]:
        last = zip(self.names[:4], self.mean[-1], self.std[-1], strict=False) if len(self) else ()
        estimates = [f"{name}={mean:.5g}±{std:.2g}" for name, mean, std in last]
        shown = (
            [f"last: {' '.join(estimates)}{' ...' * (len(self.names) > 4)}"] if estimates else []
        )
        return [f"{len(self):,} rows", *shown]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._summary())}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Estimates):
    """A filter's or a smoother's estimates: `mean` (T, n), `cov` (T, n, n) and `std` (T, n).

    Attributes:
        log_likelihoods: (T,), of each row given those before it; 0 where a row is missing.
    """

    log_likelihoods: Floats

    @property
    def log_likelihood(self) -> float:
        """Of the whole series."""
        return float(self.log_likelihoods.sum())

    def nees(self, truth: ArrayLike) -> Floats:
        """The normalised estimation error squared, (T,); it averages n if `cov` is honest.

        Directions in which the covariance is singular are left out, so a quaternion counts for 3.
        """
        cov = self.geometry.of_offsets(self.mean, self.cov)
        scale = np.where((std := standard_deviations(cov)) > 0, std, 1.0)
        errors = self.geometry.difference(self.mean, self._states(truth)) / scale
        correlation = cov / (scale[:, :, None] * scale[:, None, :])
        precision = np.linalg.pinv(correlation, rtol=1e-12, hermitian=True)
        return np.asarray(np.einsum("ti,tij,tj->t", errors, precision, errors))

    def _frame_columns(self) -> list[tuple[str, Any]]:
        columns = [*super()._frame_columns(), ("log_likelihood", self.log_likelihoods)]
        for name in (field.name for field in fields(self)[len(fields(Result)) :]):
            values = getattr(self, name)
            if isinstance(values, np.ndarray) and values.shape[:1] == (len(self),):
                if values.ndim == 1:
                    columns.append((name, values))
                elif values.ndim == 2:
                    columns += [
                        (f"{name}_{index}", column) for index, column in enumerate(values.T)
                    ]
        return columns

    def _summary(self) -> list[str]:
        return [*super()._summary(), f"log-likelihood {self.log_likelihood:.3f}"]
