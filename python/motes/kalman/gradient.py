"""The gradient of a Gaussian filter's log-likelihood by its model's parameters.

The core differentiates the filter's recursion. This gives it each law as a *stage*: a map from one
Gaussian to the next, as matrices if the law is linear, and otherwise as the rule's own formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from .._arguments import Floats
from .._memory import require_memory
from ..distributions.algebra import (
    NAN,
    ZERO,
    Exprs,
    all_of,
    inner,
    matrix,
    product,
    select,
    total,
    vector,
)
from ..distributions.factor import constant_factor, traced_factor
from ..distributions.interface import formulas
from ..model import CompiledModel
from ..model.geometry import FLAT
from ..model.law import Law, keys, variables
from ..trace import (
    Expr,
    apply,
    compile_program,
    const,
    constants,
    expressions,
    is_affine,
    jacobian,
    substitute,
    symbols,
)
from ..trace.derivatives import pull_back
from .rules import PointRule, Rule

#: A rule's formulas are written out for each of its points, so there may be only so many.
_MOST_POINTS = 250


class Gradient:
    """Of some series' rows, each with the number of the first row that counts.

    ValueError for too many points, or for quaternions. One thread at a time may use it.
    """

    def __init__(
        self, model: CompiledModel, rule: Rule, series: Sequence[tuple[Floats, int]]
    ) -> None:
        self._parameters, self._series, layout = model.parameters, series, model.layout
        if layout.quaternions or layout.observed_quaternions:
            raise ValueError("a model with quaternions has no exact gradient")
        n, m, longest = layout.n_states, layout.n_observed, max(len(rows) for rows, _ in series)
        require_memory(
            16 * longest * (4 * n * n + 5 * m * (n + 2)), f"the gradient on {longest:,} rows"
        )
        parts = model.shared(("gradient", rule), lambda: _stages(model, rule))
        self._native = _core.Gradient(*parts, bool(layout.diffuse), layout.row_len)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        found = np.zeros(len(values))
        return self.log_likelihood(values, found), self._parameters.pull_back(values, found)

    def log_likelihood(self, values: Floats, gradient: Floats | None = None) -> float:
        """For sparse matrices this is several times as fast as the filter's own."""
        return sum(
            [self._native.run(values, rows, first, gradient) for rows, first in self._series]
        )


def agree(own: float, filtered: float) -> bool:
    """Whether a gradient's value is the filter's, whose square-root step keeps more digits."""
    return abs(own - filtered) <= 1e-6 + 1e-9 * min(abs(own), abs(filtered))


def is_linear(model: CompiledModel) -> bool:
    """Whether every rule is exact on it, so that its stages are plain matrices."""
    layout = model.layout
    if not layout.geometry == layout.observed_geometry == FLAT:
        return False
    return model.shared(
        "matrices", lambda: all(_is_linear(law, layout.n_states) for law in model.laws)
    )


def _is_linear(law: Law, n: int) -> bool:
    form = law.gaussian_form
    random = keys("x", n) + keys("noise", form.n_noises)
    return is_affine(form.mean, random) and symbols(form.factor).isdisjoint(random)


def _stages(model: CompiledModel, rule: Rule) -> tuple[list[Any], Any, list[float]]:
    """The prior, the transition and the sensors; the joint stage or None; the wide sources."""
    layout, linear = model.layout, is_linear(model)
    n, m = layout.n_states, layout.n_observed

    def stage(offsets: Sequence[Expr], slope: Exprs, noise: Exprs, **options: bool) -> Any:
        return _stage(model, list(offsets), slope, noise, **options)

    def mapped(mean: Sequence[Expr], cov: Exprs) -> Any:
        return stage(mean, _zeros(len(mean), 0), cov, reads_state=True)

    mean, cov, _ = _moments(model.initial, 0, rule)
    wide = np.eye(n)[list(layout.diffuse)]
    if linear and not layout.diffuse and (values := constants(cov)) is not None:
        wide, cov = constant_factor(values).T, _zeros(n, n)
    prior, joint = stage(_checked(model.initial, mean), _zeros(n, 0), cov), None
    if linear:
        transition = stage(*_matrices(model.transition, n))
        offsets, slope, noise = _matrices(model.observation, n)
        if any(entry.constant != 0 for entry in noise[np.triu_indices(m, 1)]):
            both = np.block([[_zeros(n, n + m)], [_zeros(m, n), noise]])
            joint = stage([ZERO] * n + offsets, np.vstack([expressions(np.eye(n)), slope]), both)
    else:
        moved, noise, _ = _moments(model.transition, n, rule)
        transition = mapped(_checked(model.transition, moved), noise)
        seen, noise, cross = _moments(model.observation, n, rule)
        seen = _checked(model.observation, seen)
        for index, y in enumerate(variables("y", m)):
            if index in layout.observed_angles:
                seen[index] = select(y == y, y - apply("wrap", y - seen[index]), seen[index])
        joint = mapped(variables("x", n) + seen, np.block([[_cov(n), cross], [cross.T, noise]]))
    if joint:
        offsets, slope, noise = [ZERO] * m, expressions(np.eye(m, n + m, n)), _zeros(m, m)
    return (
        [prior, transition, stage(offsets, slope, noise, diagonal=True)],
        joint,
        wide.ravel().tolist(),
    )


def _stage(
    model: CompiledModel,
    offsets: list[Expr],
    slope: Exprs,
    noise: Exprs,
    *,
    reads_state: bool = False,
    diagonal: bool = False,
) -> Any:
    """The arguments of a native stage. With `diagonal`, the noise is its whole diagonal."""
    size, n, row_keys = len(offsets), model.layout.n_states * reads_state, model.layout.row_keys
    places = [_nonzero(slope), np.eye(size, dtype=bool) if diagonal else np.triu(_nonzero(noise))]
    terms = [*offsets, *slope[places[0]], *noise[places[1]]]
    read = symbols(terms)
    parameters = sorted(key for key in read if key[0] == "param")
    state = keys("x", n) + keys("cov", n * n)
    back = vector(pull_back(terms, variables("adjoint", len(terms)), state + parameters))
    # The terms read the covariance's upper half, and its adjoint must be symmetric.
    upper = back[n : len(state)].reshape(n, n)
    back[n : len(state)] = [entry * 0.5 for entry in _sum(upper, upper.T).flat]
    programs = [
        compile_program(terms, [], row_keys + state),
        compile_program(back, [], row_keys + state + keys("adjoint", len(terms))),
    ]
    patterns = [
        ([0, *used.sum(axis=1).cumsum().tolist()], used.nonzero()[1].tolist()) for used in places
    ]
    reads = [index for index, key in enumerate(row_keys) if key in read]
    return programs, [index for _, index in parameters], reads, patterns


def _matrices(law: Law, n: int) -> tuple[list[Expr], Exprs, Exprs]:
    """The offset, the slope and the noise's covariance of a linear law."""
    form = law.gaussian_form
    random = keys("x", n) + keys("noise", form.n_noises)
    slopes = jacobian(form.mean, random)
    noise = _sum(_noise(law), _times(slopes[:, n:], slopes[:, n:].T))
    return _checked(law, substitute(form.mean, dict.fromkeys(random, ZERO))), slopes[:, :n], noise


def _checked(law: Law, mean: list[Expr]) -> list[Expr]:
    """NaN on a row that makes the law invalid, where a negative variance would pass unseen."""
    checks = [check.holds for part in law.parts for check in formulas(part).argument_checks]
    kinds = [{kind for kind, _ in symbols([holds])} for holds in checks]
    own = [
        it
        for it, read in zip(checks, kinds, strict=True)
        if read - {"param"} and not read & {"x", "draw"}
    ]
    return [select(all_of(own), entry, NAN) for entry in mean] if own else mean


def _noise(law: Law) -> Exprs:
    """The covariance given the draws. A factor's derivative is infinite where it is singular."""
    if law.draws or law.geometry.angles:
        return _times(law.gaussian_form.factor, law.gaussian_form.factor.T)
    return formulas(law.distribution).cov()


def _moments(law: Law, n: int, rule: Rule) -> tuple[list[Expr], Exprs, Exprs]:
    """The rule's mean and covariance of the law's output, and its covariance with the state.

    The state has the mean ("x", i) and the covariance ("cov", i n + j).
    """
    form, noise = law.gaussian_form, _noise(law)
    value, draws = form.mean, keys("noise", form.n_noises)
    if isinstance(rule, PointRule) and not _is_linear(law, n):
        return _by_points(law, n, rule)
    curved = getattr(rule, "order", 1) == 2 and not _is_linear(law, n)
    if curved:
        # The noise becomes further draws, so that second derivatives see how its size varies.
        added = variables("noise", len(draws) + form.factor.shape[1])[len(draws) :]
        value = [total([v, inner(row, added)]) for v, row in zip(value, form.factor, strict=True)]
        draws, noise = keys("noise", len(draws) + len(added)), _zeros(law.size, law.size)
    spread = expressions(np.eye(n + len(draws))).copy()
    spread[:n, :n] = _cov(n)
    slopes = jacobian(value, keys("x", n) + draws)
    cross = _times(spread, slopes.T)
    cov = _sum(noise, _times(slopes, cross))
    if curved:
        bends = [_times(jacobian(row, keys("x", n) + draws), spread) for row in slopes]
        value = [v + 0.5 * total(bend.diagonal()) for v, bend in zip(value, bends, strict=True)]
        cov = _sum(cov, matrix([[0.5 * inner(a.flat, b.T.flat) for b in bends] for a in bends]))
    found = vector(substitute([*value, *cov.flat, *cross[:n].flat], dict.fromkeys(draws, ZERO)))
    mean, cov, cross = np.split(found, [law.size, law.size + cov.size])
    return (
        law.geometry.traced_point(list(mean)),
        cov.reshape(law.size, -1),
        cross.reshape(n, law.size),
    )


def _by_points(law: Law, n: int, rule: PointRule) -> tuple[list[Expr], Exprs, Exprs]:
    form, size = law.gaussian_form, law.size
    units, weights, extra = rule.points(n + form.n_noises)
    if 2 * len(weights) > _MOST_POINTS:
        raise ValueError(f"a rule with over {_MOST_POINTS} points has no exact gradient")
    units = np.hstack([np.zeros((len(units), 1)), units, -units])
    shares = [const(it) for it in (1 - weights.sum(), *weights / 2, *weights / 2)]
    offsets = (
        _times(traced_factor(_cov(n))[0], expressions(units[:n])) if n else _zeros(0, len(shares))
    )
    entries, outputs = [*form.mean, *_noise(law).flat, *form.factor.flat], []
    for offset, unit in zip(offsets.T, units.T, strict=True):
        point = [total(pair) for pair in zip(variables("x", n), offset, strict=True)] + [*unit[n:]]
        at = dict(zip(keys("x", n) + keys("noise", form.n_noises), point, strict=True))
        outputs.append(substitute(entries, at))
    values, noises, factors = np.split(matrix(outputs), [size, size + size * size], axis=1)
    gaps = matrix([law.geometry.traced_residual(row, values[0]) for row in values])
    shift = [inner(shares, column) for column in gaps.T]
    gaps = matrix([[gap - mean for gap, mean in zip(row, shift, strict=True)] for row in gaps])
    cov_shares = [shares[0] + extra, *shares[1:]]
    weighed = matrix(
        [[product(share, gap) for gap in row] for share, row in zip(cov_shares, gaps, strict=True)]
    )
    noise = vector(inner(shares, column) for column in noises.T).reshape(size, size)
    # The centre's further weight also counts for the spread of a noise whose size varies.
    further = max(extra, 1 - 1 / weights.sum())
    if further and any(kind in ("x", "noise") for kind, _ in symbols(form.factor)):
        lean = vector(inner(shares, it) - it[0] for it in factors.T).reshape(form.factor.shape)
        noise = _sum(noise, _times(lean, lean.T) * const(further))
    mean = law.geometry.traced_add(values[0], shift)
    return mean, _sum(noise, _times(gaps.T, weighed)), _times(offsets, weighed)


def _cov(n: int) -> Exprs:
    entries = variables("cov", n * n)
    return vector(entries[min(i, j) * n + max(i, j)] for i, j in np.ndindex(n, n)).reshape(n, n)


def _zeros(rows: int, columns: int) -> Exprs:
    return np.full((rows, columns), ZERO)


def _nonzero(entries: Exprs) -> Any:
    return np.array([entry.constant != 0 for entry in entries.flat], bool).reshape(entries.shape)


def _times(a: Exprs, b: Exprs) -> Exprs:
    if not a.shape[1]:
        return _zeros(len(a), b.shape[1])
    return vector(inner(row, column) for row in a for column in b.T).reshape(len(a), b.shape[1])


def _sum(a: Exprs, b: Exprs) -> Exprs:
    if not _nonzero(b).any():
        return a
    return vector(map(total, zip(a.flat, b.flat, strict=True))).reshape(a.shape)
