"""The importance sample with which a Gaussian particle filter corrects a Kalman update.

The predicted state is `mean + A z`, with z standard normal. In those sources the Kalman update is
`z = a + B e`, with e standard normal. Densities are taken of z and moments of e, both of which
are of order 1, so singular covariances, sharp measurements and far origins cost no digits.
"""

from __future__ import annotations

import math

from ... import _core
from ...distributions.algebra import ZERO, Exprs, inner, log_sum_exp, select, total, vector
from ...distributions.base import Noise
from ...model import CompiledModel
from ...model.law import keys, variables
from ...trace import Expr, apply, substitute


def sampler(model: CompiledModel, defensive_share: float) -> _core.Program:
    """Draws and weighs a particle. `defensive_share` of them are drawn from the prediction."""
    n, angles = model.layout.n_states, model.layout.angles
    sizes = {"centre": n, "A": n * n, "a": n, "B": n * n, "turn": n * len(angles)}
    shared = model.layout.row_keys + [key for it in sizes.items() for key in keys(*it)]
    return model.shared(
        ("corrector", defensive_share),
        lambda: model.compile(_weighted_draw(model, defensive_share), [], shared),
    )


def _weighted_draw(model: CompiledModel, share: float) -> list[Expr]:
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
    x = model.layout.geometry.traced_add(variables("centre", n), moves)
    at_x = dict(zip(keys("x", n), x, strict=True))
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
