"""`scipy.spatial.transform.Rotation` of traced values, as quaternions in the order x, y, z, w."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from motes.trace.array import Exprs, expressions, is_traced, plain, traced_array
from motes.trace.context import current, refuse
from motes.trace.expr import ONE, ZERO, Expr, apply
from motes.trace.library_view import original
from motes.trace.loops import while_loop
from motes.trace.paths import require
from motes.trace.results import Parts, parts
from motes.trace.rules import rule
from motes.trace.scalars import product, select, total
from motes.trace.scipy_rules.splines import unpacked

Vector = Sequence[Expr]

_PREFIX = "scipy.spatial.transform."
_sqrt, _atan2 = partial(apply, "sqrt"), partial(apply, "atan2")
#: Below this squared size a series takes over, which has the derivatives at no rotation too.
_SMALL = 1e-3


def _rows(function: Callable[..., Any], *arrays: Exprs) -> Exprs:
    """Apply a function of vectors along the last axes. The others broadcast."""
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    rows = [np.broadcast_to(a, shape + a.shape[-1:]).reshape(-1, a.shape[-1]) for a in arrays]
    results = expressions([function(*map(list, row)) for row in zip(*rows, strict=True)])
    return results.reshape(shape + results.shape[1:])


def _shaped(name: str, value: Any, *last: int) -> Exprs:
    array = expressions(value)
    if array.shape[-len(last) :] != last:
        raise ValueError(f"the shape of {name} must end in {last}, got {array.shape}")
    return array


def _square(v: Vector) -> Expr:
    return total(a * a for a in v)


def _unit(q: Vector) -> Vector:
    size = _sqrt(_square(q))
    require(size != 0, "a quaternion is zero, so it is no rotation")
    return [a / size for a in q]


def _times(p: Vector, q: Vector) -> Vector:
    def term(i: int, j: int, sign: int = 1) -> Expr:
        return product((p[i], q[j])) * sign

    cycle = ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    vector = [total([term(3, i), term(i, 3), term(j, k), term(k, j, -1)]) for i, j, k in cycle]
    return [*vector, total([term(3, 3), *(term(i, i, -1) for i in range(3))])]


def _canonical(q: Vector) -> Vector:
    """With its first entry that is not 0, in the order w, x, y, z, positive."""
    sign = ONE
    for a in (q[2], q[1], q[0], q[3]):
        sign = select(a < 0, -1.0, select(a > 0, ONE, sign))
    return [a * sign for a in q]


def _from_rotvec(v: Vector) -> Vector:
    s = _square(v)
    angle = _sqrt(s)
    sine = 0.5 - s / 48 * (1 - s / 80 * (1 - s / 168))
    cosine = 1 - s / 8 * (1 - s / 48 * (1 - s / 120))
    scale = select(s < _SMALL, sine, apply("sin", angle / 2) / angle)
    return [*(product((a, scale)) for a in v), select(s < _SMALL, cosine, apply("cos", angle / 2))]


def _as_rotvec(q: Vector) -> Vector:
    *v, w = _canonical(q)
    s = _square(v)
    r = s / (w * w)
    series = (1 - r * (1 / 3 - r * (1 / 5 - r * (1 / 7 - r / 9)))) / w
    scale = 2 * select(s < _SMALL, series, _atan2(_sqrt(s), w) / _sqrt(s))
    return [a * scale for a in v]


def _as_matrix(q: Vector) -> Any:
    x, y, z, w = q
    return [
        [x * x - y * y - z * z + w * w, 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), y * y - x * x - z * z + w * w, 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), z * z - x * x - y * y + w * w],
    ]


@cache
def _orthogonalizes() -> bool:
    """Whether this version of scipy first replaces a matrix by the nearest rotation."""
    stretched = Rotation.from_rotvec([0, 0, 1]).as_matrix() * 2
    return bool(abs(Rotation.from_matrix(stretched).magnitude() - 1) < 1e-9)


def _nearest_rotation(matrix: Any) -> Any:
    """The polar factor, by Newton's iteration."""

    def turn(m: Any, _: Any) -> tuple[Any, Any]:
        cofactors = np.cross(m[[1, 2, 0]], m[[2, 0, 1]])
        new = 0.5 * (m + cofactors / (m[0] @ cofactors[0]))
        return new, abs(new - m).max()

    volume = matrix[0] @ np.cross(matrix[1], matrix[2])
    require(~(volume <= 0), "a rotation matrix must have a positive determinant")
    return while_loop(lambda _, change: change > 1e-9, turn, turn(matrix, None), limit=2000)[0]


def _from_matrix(is_valid: bool, entries: Vector) -> Vector:
    """Markley's method: of four formulas, that which is farthest from 0 / 0."""
    m = traced_array(entries).reshape(3, 3)
    m = m if is_valid or not _orthogonalizes() else _nearest_rotation(m)
    trace = m[0, 0] + m[1, 1] + m[2, 2]
    turns = [m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]]
    best, q = trace, [*turns, 1 + trace]
    for i in (2, 1, 0):
        other = [1 - trace + 2 * m[i, i] if j == i else m[i, j] + m[j, i] for j in range(3)]
        q = [select(m[i, i] >= best, a, b) for a, b in zip([*other, turns[i]], q, strict=True)]
        best = apply("max", best, m[i, i])
    return _unit(q)


def _axes(seq: str) -> list[int]:
    # scipy says what is wrong with a sequence.
    Rotation.from_euler(seq, np.zeros((1, len(seq))))
    return ["xyz".index(letter) for letter in seq.lower()]


def _from_euler(seq: str, angles: Vector) -> Vector:
    turns = [
        [*(apply("sin", a / 2) if i == axis else ZERO for i in range(3)), apply("cos", a / 2)]
        for axis, a in zip(_axes(seq), angles, strict=True)
    ]
    return reduce(_times, turns if seq.isupper() else turns[::-1])


def _as_euler(seq: str, q: Vector) -> Vector:
    """The method of Bernardes and Viollet. In gimbal lock the last angle is 0."""
    order = 1 if seq.islower() else -1
    i, j, k = _axes(seq)[::order]
    is_proper, k = i == k, 3 - i - j
    sign = (i - j) * (j - k) * (k - i) // 2
    a, b, c, d = q[3], q[i], q[j], q[k] * sign
    if not is_proper:
        a, b, c, d = a - c, b + d, c + a, d - b
    middle = 2 * _atan2(apply("hypot", c, d), apply("hypot", a, b))
    plus, minus = _atan2(b, a), _atan2(d, c)
    is_flat = middle <= 1e-7
    is_locked = is_flat | (middle >= math.pi - 1e-7)
    locked = [2 * select(is_flat, plus, minus * -order), ZERO][::order]
    first = select(is_locked, locked[0], plus - minus)
    third = select(is_locked, locked[1], plus + minus)
    if not is_proper:
        middle, third = middle - math.pi / 2, third * sign
    ends = [select(abs(e) > math.pi, apply("wrap", e), e) for e in (first, third)]
    return [ends[0], middle, ends[1]][::order]


def _is_rotation(value: Any) -> bool:
    return isinstance(original(value), Rotation)


def _quaternions(rotation: Any) -> Exprs:
    return expressions(original(rotation).as_quat())


class TracedRotation:
    """One rotation or a stack of them, with the methods of scipy's class."""

    def __init__(self, quaternions: Exprs) -> None:
        self._q = quaternions

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """For `isinstance`."""
        return Rotation

    @staticmethod
    def from_quat(quat: Any, *, scalar_first: bool = False) -> TracedRotation:
        return TracedRotation(_rows(_unit, np.roll(_shaped("quat", quat, 4), -scalar_first, -1)))

    @staticmethod
    def from_rotvec(rotvec: Any, degrees: bool = False) -> TracedRotation:
        given = _shaped("rotvec", np.radians(traced_array(rotvec)) if degrees else rotvec, 3)
        return TracedRotation(_rows(_from_rotvec, given))

    @staticmethod
    def from_mrp(mrp: Any) -> TracedRotation:
        def convert(p: Vector) -> Vector:
            return [a / (1 + _square(p)) for a in (*(2 * a for a in p), 1 - _square(p))]

        return TracedRotation(_rows(convert, _shaped("mrp", mrp, 3)))

    @staticmethod
    def from_matrix(matrix: Any, *, assume_valid: bool = False) -> TracedRotation:
        given = _shaped("matrix", matrix, 3, 3)
        flat = given.reshape(*given.shape[:-2], 9)
        return TracedRotation(_rows(partial(_from_matrix, assume_valid), flat))

    @staticmethod
    def from_euler(seq: str, angles: Any, degrees: bool = False) -> TracedRotation:
        given = expressions(np.radians(traced_array(angles)) if degrees else angles)
        # Versions of scipy differ on whether one angle in a list is a stack.
        shape = Rotation.from_euler(seq, np.zeros(given.shape)).as_quat().shape[:-1]
        return TracedRotation(_rows(partial(_from_euler, seq), given.reshape(*shape, len(seq))))

    @staticmethod
    def concatenate(rotations: Any) -> TracedRotation:
        if _is_rotation(rotations):
            return TracedRotation(_quaternions(rotations))
        return TracedRotation(np.concatenate([np.atleast_2d(_quaternions(r)) for r in rotations]))

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Any:
        q = _rows(_canonical, self._q) if canonical else self._q
        return traced_array(np.roll(q, int(scalar_first), -1))

    def as_matrix(self) -> Any:
        return traced_array(_rows(_as_matrix, self._q))

    def as_rotvec(self, degrees: bool = False) -> Any:
        vectors = traced_array(_rows(_as_rotvec, self._q))
        return np.degrees(vectors) if degrees else vectors

    def as_mrp(self) -> Any:
        q = self.as_quat(canonical=True)
        return q[..., :3] / (1 + q[..., 3:])

    def as_euler(self, seq: str, degrees: bool = False, *, suppress_warnings: bool = False) -> Any:
        if len(seq) != 3:
            raise ValueError(f"expected 3 axes, got {seq!r}")
        angles = traced_array(_rows(partial(_as_euler, seq), self._q))
        return np.degrees(angles) if degrees else angles

    def magnitude(self) -> Any:
        return unpacked(_rows(lambda q: 2 * _atan2(_sqrt(_square(q[:3])), abs(q[3])), self._q))

    def inv(self) -> TracedRotation:
        return TracedRotation(_rows(lambda q: [-q[0], -q[1], -q[2], q[3]], self._q))

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        matrices = (self.inv() if inverse else self).as_matrix()
        return (matrices @ traced_array(_shaped("vectors", vectors, 3))[..., None])[..., 0]

    def __mul__(self, other: Any) -> Any:
        if not _is_rotation(other):
            return NotImplemented
        return TracedRotation(_rows(_times, self._q, _quaternions(other)))

    def __pow__(self, n: Any) -> TracedRotation:
        if not is_traced(n) and plain(n) in (1, -1):
            return self if plain(n) == 1 else self.inv()
        return self.from_rotvec(self.as_rotvec() * n)

    @property
    def single(self) -> bool:
        return self._q.ndim == 1

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.single:
            raise TypeError("a single rotation has no length")
        return len(self._q)

    def __getitem__(self, key: Any) -> TracedRotation:
        if self.single:
            raise TypeError("a single rotation cannot be indexed")
        return TracedRotation(expressions(traced_array(self._q)[key]))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Rotation, name):
            raise AttributeError(f"a rotation has no attribute {name!r}")
        raise refuse(
            f"Rotation.{name} cannot be applied to traced values",
            "work on as_quat() or as_matrix() with numpy",
        )


@parts.register(Rotation)
def _parts(rotation: Any) -> Parts:
    """So that the rotations of two branches, or of two turns of a loop, can be joined."""
    return Parts("a rotation", [_quaternions(rotation)], lambda arrays: TracedRotation(arrays[0]))


def _holds_traced(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_holds_traced, value))
    return type(value) is TracedRotation or is_traced(value)


def _method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A method of scipy's class, or of a constant rotation, that may be given traced values."""
    if not _holds_traced((*args, *kwargs.values())):
        return NotImplemented
    stand_in = TracedRotation if isinstance(owner, type) else TracedRotation(_quaternions(owner))
    return getattr(stand_in, name)(*args, **kwargs)


for _name in (
    *("from_quat", "from_rotvec", "from_mrp", "from_matrix", "from_euler", "concatenate"),
    *("apply", "__mul__", "__pow__", "__getitem__"),
):
    rule(f"{_PREFIX}Rotation.{_name}", always=True)(partial(_method, _name))


@rule(f"{_PREFIX}Rotation")
def _rotation(
    quat: Any, normalize: bool = True, copy: bool = True, scalar_first: bool = False
) -> TracedRotation:
    given = np.roll(_shaped("quat", quat, 4), -scalar_first, -1)
    return TracedRotation(_rows(_unit, given) if normalize else given)


def _between(times: Any, rotations: TracedRotation, turns: Any, at: Any) -> Any:
    times, at = traced_array(times), traced_array(at)
    require(~np.any((at < times[0]) | (at > times[-1])), "a time is outside the range of Slerp")
    index = np.searchsorted(times[1:-1], at)
    share = (at - times[index]) / (times[index + 1] - times[index])
    return rotations[index] * rotations.from_rotvec(traced_array(turns)[index] * share[..., None])


@rule(f"{_PREFIX}Slerp", always=True)
def _slerp(times: Any, rotations: Any) -> Any:
    if current.get() is None or not _holds_traced((times, rotations)):
        return NotImplemented
    keys = TracedRotation(_quaternions(rotations))
    return partial(_between, times, keys, (keys[:-1].inv() * keys[1:]).as_rotvec())


@rule(f"{_PREFIX}Slerp.__call__")
def _read_slerp(slerp: Slerp, times: Any) -> Any:
    keys = TracedRotation(_quaternions(slerp.rotations))
    return _between(slerp.times, keys, slerp.rotvecs, times)
