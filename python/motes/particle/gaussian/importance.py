"""The importance sample with which a Gaussian particle filter corrects a Kalman update.

The predicted state is `mean + A z`, with z standard normal. In those sources the Kalman update is
`z = a + B e`, with e standard normal. Densities are taken of z and moments of e, both of which
are of order 1, so singular covariances, sharp measurements and far origins cost no digits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._arguments import Floats
from ...distributions.algebra import ZERO, Exprs, inner, log_sum_exp, select, total, vector
from ...distributions.base import Noise
from ...distributions.factor import constant_factor
from ...kalman.step import Gaussian
from ...model import Model
from ...model.law import keys, variables, wrapped
from ...trace import Expr, apply, compile_program, substitute, wrap_angle

#: A direction with less than this share of the states' standard deviations has only round-off.
_FLAT = 1e-12
#: An angle with a wider spread, in radians, has a tail beyond the half turn, and wrapping that
#: tail at every row would shrink the variance without any evidence.
_NARROW = 0.7


def sources(factor: Floats) -> tuple[Floats, Floats]:
    """A and W, both (n, n): A A' = factor factor', and W A = I but for zeros beyond the rank."""
    scale = np.sqrt(np.einsum("ij,ij->i", factor, factor))
    scale[scale == 0] = 1.0
    left, values, right = np.linalg.svd(factor / scale[:, None])
    live = values > _FLAT
    inverse = live / np.maximum(values, _FLAT)
    return factor @ right.T * live, inverse[:, None] * left.T / scale


def triangular(factor: Floats) -> Floats:
    """The lower triangular factor, not negative on its diagonal, of the same covariance."""
    lower = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return np.asarray(lower * np.where(lower.diagonal() < 0, -1.0, 1.0))


def gram(factor: Floats) -> Floats:
    product = factor @ factor.T
    return 0.5 * (product + product.T)


class Sample(NamedTuple):
    """All that is needed to draw a sample again. Its particles are `centre + spread @ e`."""

    seed: int
    shared: Floats
    centre: Floats
    spread: Floats


class Corrector:
    """Draws, weighs and measures natively. `defensive_share` is drawn from the prediction."""

    def __init__(self, model: Model, count: int, defensive_share: float, threads: int) -> None:
        self._angles, n = list(model.layout.angles), model.layout.n_states
        sizes = {"centre": n, "A": n * n, "a": n, "B": n * n, "turn": n * len(self._angles)}
        shared = model.layout.row_keys + [key for it in sizes.items() for key in keys(*it)]
        self._engine = _core.ParticleEngine(
            {"initial": compile_program(_weighted_draw(model, defensive_share), [], shared)},
            n_states=n,
            row_len=len(shared),
            n_observed=0,
            angles=(),
            n_particles=count,
            resampling="systematic",
            threshold=0.0,
            threads=threads,
            skips=False,
        )
        self.n_shared = len(shared)

    def plan(self, predicted: Gaussian, updated: Gaussian, row: Floats, seed: int) -> Sample:
        A, W = sources(predicted[1])
        shift = updated[0] - predicted[0]
        if angles := self._angles:
            shift[angles] = wrap_angle(shift[angles])
        # A source that moves no state keeps its standard normal law, and so cancels in the weight.
        a, B = W @ shift, triangular(np.hstack([W @ updated[1], np.diag(~W.any(axis=1))]))
        centre, spread = predicted[0] + A @ a, A @ B
        parts = [row, centre, A.ravel(), a, B.ravel()]
        if angles:
            narrow = np.linalg.norm(spread[angles], axis=1) < _NARROW
            parts.append((W[:, angles] * narrow).ravel())
        return Sample(seed, np.concatenate(parts), centre, spread)

    def correct(self, sample: Sample) -> tuple[Gaussian, float, float]:
        """The weighted sample's Gaussian, the row's log-likelihood and the effective size."""
        log_likelihood, ess = self._engine.start_at(sample.seed, sample.shared), self._engine.ess()
        mean, cov = (
            sample.centre + sample.spread @ self._engine.estimate()[0],
            self._engine.estimate()[1],
        )
        if self._angles:
            mean[self._angles] = wrap_angle(mean[self._angles])
        root: Floats
        try:
            root = np.asarray(np.linalg.cholesky(cov), np.float64)
        except np.linalg.LinAlgError:
            # Too few particles have any weight to span the states.
            flat = constant_factor(cov - np.diag(np.minimum(cov.diagonal(), 0.0)))
            root = np.pad(flat, ((0, 0), (0, len(cov) - flat.shape[1])))
        return (mean, sample.spread @ root), log_likelihood, ess

    def cloud(self, sample: Sample) -> tuple[Floats, Floats]:
        """The particles (N, n), whose angles are not wrapped, and their weights (N,)."""
        self._engine.start_at(sample.seed, sample.shared)
        return sample.centre + self._engine.particles() @ sample.spread.T, self._engine.weights()


def _weighted_draw(model: Model, share: float) -> list[Expr]:
    """A particle's e, then its log-weight: likelihood times predicted density over proposal."""
    n, noise = model.layout.n_states, Noise()
    A, B = (vector(variables(name, n * n)).reshape(n, n) for name in "AB")
    a, normals = variables("a", n), [noise.normal() for _ in range(n)]
    defensive = noise.uniform() < share if share else ZERO
    offset = [
        select(defensive, normals[i] - a[i], inner(B[i, : i + 1], normals[: i + 1]))
        for i in range(n)
    ]
    z = [shift + centre for shift, centre in zip(offset, a, strict=True)]
    e = _solve(B, offset) if share else normals
    moves = [inner(row, offset) for row in A]
    x = [centre + move for centre, move in zip(variables("centre", n), moves, strict=True)]
    at_x = dict(zip(keys("x", n), wrapped(x, model.layout.angles), strict=True))
    (log_likelihood,) = substitute([model.log_likelihood(noise)], at_x)
    log_volume = total(apply("log", B[i, i]) for i in range(n))
    log_ratio = 0.5 * (inner(z, z) - inner(e, e)) - log_volume
    if share:
        log_ratio = log_sum_exp([log_ratio + math.log1p(-share), ZERO + math.log(share)])
    if model.layout.angles:
        # A particle a whole turn away fits as well as a near one, and must count as a near one.
        turns = [apply("wrap", moves[angle]) - moves[angle] for angle in model.layout.angles]
        to_sources = vector(variables("turn", n * len(turns))).reshape(n, -1)
        e = _solve(B, [it + inner(row, turns) for it, row in zip(offset, to_sources, strict=True)])
    return [*e, log_likelihood - log_ratio]


def _solve(lower: Exprs, values: list[Expr]) -> list[Expr]:
    solved: list[Expr] = []
    for index, value in enumerate(values):
        solved.append((value - inner(lower[index, :index], solved)) * (1.0 / lower[index, index]))
    return solved
