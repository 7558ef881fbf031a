"""Between an engine's states and the user's, which lack those that carry `step.previous`."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeVar

import numpy as np

from .._arguments import Floats, real_array
from ..distributions.factor import check_covariance
from ..errors import FilterError
from ..model.layout import Layout

_T = TypeVar("_T")

#: The fields whose last axis is the states, and those whose last two are.
_VECTORS = ("mean", "variances", "quantiles", "trajectories", "draws", "process_mean")
_MATRICES = ("cov", "process_cov")


def visible(value: _T, layout: Layout) -> _T:
    """Of a result, a forecast, a cluster or an error that holds one. Anything else stays."""
    if isinstance(value, FilterError):
        value.result = visible(value.result, layout)
    if not layout.carried or not dataclasses.is_dataclass(value):
        return value
    n, fields = layout.n_shown, {k: v for k, v in vars(value).items() if v is not None}
    changes: dict[str, Any] = {name: fields[name][..., :n] for name in _VECTORS if name in fields}
    changes |= {name: fields[name][..., :n, :n] for name in _MATRICES if name in fields}
    if "names" in fields:
        changes |= {"names": layout.names[:n], **dataclasses.asdict(layout.geometry.of(range(n)))}
    return dataclasses.replace(value, **changes)  # type: ignore[type-var]


def checked_estimate(layout: Layout, mean: Any, cov: Any) -> tuple[Floats, Floats]:
    """A user's mean and covariance as an engine holds them, with the hidden states as copies.

    The covariance is that of the geometry's offsets.
    """
    n = layout.n_shown
    mean, cov = np.atleast_1d(real_array("mean", mean)), np.atleast_2d(real_array("cov", cov))
    for name, given, shape in (("mean", mean, (n,)), ("cov", cov, (n, n))):
        if given.shape != shape:
            raise ValueError(f"{name} has shape {given.shape}; {shape} is needed")
        if not np.isfinite(given).all():
            raise ValueError(f"{name} must be finite, not {given.tolist()}")
    check_covariance("cov", cov)
    order, geometry = [*range(n), *layout.carried], layout.geometry
    for block in geometry.blocks:
        if not mean[order][block].any():
            raise ValueError(f"mean has a quaternion of length 0 at index {block.start}")
    mean = geometry.point(mean[order])
    return mean, geometry.of_offsets(mean, cov[np.ix_(order, order)])
