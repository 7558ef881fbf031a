"""The exact step of dX = (A X + b) dt + sigma dW, as expressions of any `dt`.

Power series give the transition, the offset and the noise of a very short step, and joining that
step to itself again and again gives the whole. All of it is computed once a row. The transition
is kept as its difference from the identity, so that needless doublings lose no digits.
"""

from __future__ import annotations

import numpy as np

from ..distributions import Distribution, MultivariateNormal, Normal
from ..distributions.algebra import ONE, ZERO, Exprs, inner, product, total, vector
from ..model.law import keys, variables
from ..model.pace import Pace
from ..trace import Expr, apply, const, constants, jacobian, substitute, symbol
from .equation import SPAN, Equation, has_cycle

#: The series reach round-off in `_TERMS` terms, while the fastest rate times the step is this.
_SHORT, _TERMS = 0.25, 14
#: By the number of states, as a doubling costs its cube. A longer row is cut into sub-steps.
_DOUBLINGS, _FEWEST_DOUBLINGS = {1: 40, 2: 30, 3: 20, 4: 16}, 10


def exact_step(equation: Equation) -> tuple[Distribution, Pace | None]:
    """Needs a linear equation whose coefficients do not read the time."""
    n, span = equation.size, symbol(*SPAN)
    A = jacobian(equation.drift, keys("x", n))
    b = vector(substitute(equation.drift, dict.fromkeys(keys("x", n), 0.0))).reshape(n, 1)
    doublings = _DOUBLINGS.get(n, _FEWEST_DOUBLINGS)
    reach, pace, unit = _SHORT * 2.0**doublings, None, 1.0
    if not has_cycle(A):
        # The series end.
        doublings = 0
    elif (values := constants(A)) is not None:
        # Unlike a norm, this rate does not depend on the units of the states.
        unit = float(np.abs(np.linalg.eigvals(np.abs(values))).max())
        pace = Pace(reach / unit)
    else:
        rate = ZERO
        for row in A:
            rate = apply("max", rate, total(map(abs, row)))
        pace = Pace(accurate=apply("eq", rate * span > reach, 0.0))
    # In the time unit of the fastest rate, high powers of A neither overflow nor vanish.
    A, b, G = (
        _times(M, const(1 / unit)) for M in (A, b, _dot(equation.diffusion, equation.diffusion.T))
    )
    D, c, Q = _series(A, b, G, span * (unit * 0.5**doublings))
    for _ in range(doublings):
        F = _plus_identity(D)
        twice = _plus_identity(F)
        D, c, Q = _dot(twice, D), _dot(twice, c), _symmetric(_add(Q, _dot(_dot(F, Q), F.T)))
    state = variables("x", n)
    mean = [total([inner(row, state), c[i, 0]]) for i, row in enumerate(_plus_identity(D))]
    if all(entry.constant == 0 for entry in Q.flat):
        return Normal(mean, 0.0), pace
    return MultivariateNormal(mean, Q), pace


def _series(A: Exprs, b: Exprs, G: Exprs, h: Expr) -> tuple[Exprs, Exprs, Exprs]:
    """exp(A h) - I, the offset and the noise's covariance, each a polynomial in h."""
    terms = [(A, b, _symmetric(G))]
    # Noise that passes through a chain of n integrators first shows in term 2 n - 1.
    for power in range(2, _TERMS + 2 * len(A)):
        D, c, Q = (_times(_dot(A, term), const(1 / power)) for term in terms[-1])
        terms.append((D, c, _symmetric(_add(Q, Q.T))))
    sums = [_times(term, h) for term in terms.pop()]
    for term in reversed(terms):
        sums = [_times(_add(a, b), h) for a, b in zip(term, sums, strict=True)]
    return sums[0], sums[1], _symmetric(sums[2])


def _dot(left: Exprs, right: Exprs) -> Exprs:
    entries = vector(inner(row, column) for row in left for column in right.T)
    return entries.reshape(len(left), right.shape[1])


def _add(left: Exprs, right: Exprs) -> Exprs:
    return vector(map(total, zip(left.flat, right.flat, strict=True))).reshape(left.shape)


def _times(values: Exprs, factor: Expr) -> Exprs:
    return vector(product(entry, factor) for entry in values.flat).reshape(values.shape)


def _plus_identity(values: Exprs) -> Exprs:
    result = values.copy()
    for index in range(len(values)):
        result[index, index] = total([values[index, index], ONE])
    return result


def _symmetric(values: Exprs) -> Exprs:
    """The lower triangle on both sides; the upper one is then never computed."""
    return np.where(np.tri(len(values), dtype=bool), values, values.T)
