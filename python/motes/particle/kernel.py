"""Kernel regularization: resampling from a kernel density estimate, so that no two copies agree.

Each resampled particle moves by h D e, where D D' is the cloud's covariance before resampling,
e is a draw from the kernel and h is the bandwidth (Musso, Oudjane and Le Gland).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arguments import (
    Floats,
    Seed,
    one_of,
    real_array,
    real_number,
    seed_bits,
    thread_count,
    whole_number,
)
from .._memory import require_memory
from ..distributions.algebra import inner, vector
from ..distributions.base import Noise
from ..distributions.factor import traced_factor
from ..model.geometry import Geometry, component_indices
from ..model.law import keys, variables
from ..trace import Expr, apply, compile_program, symbol
from .resampling import check_weights

#: A direction with less than this share of a state's variance gets no jitter. It is well above
#: the round-off of a covariance summed over many particles, which jitter would otherwise amplify
#: at every resampling until an exact constraint among the states was lost.
FLAT = 1e-12


@dataclass(frozen=True)
class Jitter:
    """The checked settings of a regularization. The fields are named as users name them."""

    kernel: str
    bandwidth_scale: float
    shrink: bool
    states: tuple[int, ...]

    @classmethod
    def checked(cls, n_states: int, kernel: Any, scale: Any, shrink: Any, states: Any) -> Jitter:
        if not isinstance(shrink, bool | np.bool_):
            raise TypeError(f"shrink must be True or False, not {shrink!r}")
        chosen = range(n_states) if states is None else states
        if not (indices := component_indices("states", chosen, n_states, "state")):
            raise ValueError("states is empty; at least one state to jitter is needed")
        return cls(
            one_of("kernel", kernel, ("gaussian", "epanechnikov")),
            real_number("bandwidth_scale", scale, 0, 1e6),
            bool(shrink),
            indices,
        )

    def bandwidth(self, count: Any) -> Any:
        """The scaled optimum for `count` equally weighted draws from a Gaussian."""
        n = len(self.states)
        if self.kernel == "gaussian":
            log_constant = math.log(4 / (n + 2))
        else:
            log_ball = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)
            log_constant = math.log(8 * (n + 4)) + n / 2 * math.log(4 * math.pi) - log_ball
        return self.bandwidth_scale * math.exp(log_constant / (n + 4)) * count ** (-1 / (n + 4))

    def draw(self) -> tuple[list[Expr], float]:
        """A draw from the kernel, and the variance of each of its components."""
        noise, n = Noise(), len(self.states)
        normals = [noise.normal() for _ in range(n)]
        if self.kernel == "gaussian":
            return normals, 1.0
        # The first n coordinates of a point on the unit sphere in n + 4 dimensions. Of the other
        # four normals only the sum of squares matters, and two uniforms give that more cheaply.
        rest = -2.0 * apply("log", noise.uniform() * noise.uniform())
        inverse_radius = 1.0 / apply("sqrt", inner(normals, normals) + rest)
        return [normal * inverse_radius for normal in normals], 1 / (n + 4)


@functools.lru_cache(maxsize=32)
def jitter_program(
    jitter: Jitter,
    n_states: int,
    geometry: Geometry,
    counts: tuple[int, ...] = (),
    whole: tuple[int, ...] = (),
) -> _core.Program:
    """From a state to one nearby, given the cloud's size, mean and covariance.

    The states in `counts` are reflected at 0, and those in `whole` are rounded.
    """
    x, mean = variables("x", n_states), variables("mean", n_states)
    x = geometry.traced_nearest(x, mean)
    cov = vector(variables("cov", n_states**2)).reshape(n_states, n_states)
    root, _ = traced_factor(cov[np.ix_(jitter.states, jitter.states)], FLAT)
    draw, variance = jitter.draw()
    bandwidth, moved = jitter.bandwidth(symbol("count")), list(x)
    if jitter.shrink:
        # Liu and West: the cloud gives up exactly the variance that the kernel adds, which
        # therefore cannot be more than all of it.
        bandwidth = apply("min", bandwidth, variance**-0.5)
        pull = apply("sqrt", apply("max", 1.0 - variance * bandwidth * bandwidth, 0.0)) - 1.0
        offsets = geometry.traced_residual(x, mean)
        for index in jitter.states:
            moved[index] = x[index] + pull * offsets[index]
    for index, row in zip(jitter.states, root, strict=True):
        for entry, component in zip(row, draw, strict=True):
            if entry.constant != 0:
                moved[index] = moved[index] + (bandwidth * entry) * component
        moved[index] = abs(moved[index]) if index in counts else moved[index]
        moved[index] = apply("rint", moved[index]) if index in whole else moved[index]
    shared = [("count", 0), *keys("mean", n_states), *keys("cov", n_states**2)]
    return compile_program(geometry.traced_point(moved), keys("x", n_states), shared)


def regularize(
    particles: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "gaussian",
    bandwidth_scale: float = 1.0,
    shrink: bool = False,
    states: Sequence[int] | None = None,
    angles: Sequence[int] = (),
    resampling: str = "systematic",
    size: int | None = None,
    seed: Seed = None,
    threads: int | None = None,
) -> Floats:
    """Draw equally weighted particles from a kernel density estimate of weighted ones.

    Args:
        particles: (N, n), or (N,) for one state. The result has the same form.
        weights: (N,), which need not sum to 1; equal by default.
        angles: the states that are angles, in radians.
        size: how many to draw; N by default.

    The other arguments are those of `RegularizedParticleFilter`.

    >>> regularize([[0.0, 5.0], [1.0, 5.0], [2.0, 5.0]], [1, 2, 1], seed=1)[:, 1]
    array([5., 5., 5.])
    """
    given = real_array("particles", particles)
    if given.ndim not in (1, 2) or not given.size:
        raise ValueError(f"particles has shape {given.shape}; (N, n) or (N,) is needed, not empty")
    cloud = np.require(given.reshape(len(given), -1), requirements="A")
    count, n_states = cloud.shape
    plain = np.ones(count) if weights is None else real_array("weights", weights)
    if plain.shape != (count,):
        raise ValueError(f"weights has shape {plain.shape}; ({count},) is needed, one a particle")
    jitter = Jitter.checked(n_states, kernel, bandwidth_scale, shrink, states)
    geometry = Geometry.checked(angles, (), n_states)
    one_of("resampling", resampling, _core.RESAMPLING)
    size = count if size is None else whole_number("size", size, 0, _core.MAX_PARTICLES)
    require_memory(8 * (n_states + 2) * (count + size), f"regularizing to size={size:,}")
    program, out = jitter_program(jitter, n_states, geometry), np.empty((size, n_states))
    options = geometry, resampling, seed_bits(seed), thread_count(threads)
    try:
        _core.regularize(cloud, np.require(plain, requirements=["C", "A"]), program, *options, out)
    except ValueError:
        # Looked into only now, since looking takes a good part of the whole time.
        check_weights(plain)
        worst = int(np.nan_to_num(np.abs(cloud), nan=np.inf).max(axis=1).argmax())
        raise ValueError(
            "particles must be finite and have a finite covariance, "
            f"but particles[{worst}] is {given[worst]}"
        ) from None
    return out.reshape(size, *given.shape[1:])
