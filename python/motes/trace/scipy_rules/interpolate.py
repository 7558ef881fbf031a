"""`scipy.interpolate`: each interpolator is turned into a `Spline`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from motes.trace.array import constants, expressions, is_traced, plain, traced_array
from motes.trace.context import refuse
from motes.trace.paths import require
from motes.trace.rules import rule
from motes.trace.scipy_rules.splines import Axis, Spline

_PREFIX = "scipy.interpolate."
_EXTRAPOLATE = {True: "extend", False: "fill", "periodic": "wrap"}
_FITPACK = {0: "extend", 1: "fill", 2: "raise", 3: "hold"}
_FITPACK_NAMES = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}
_DEGREES = {"linear": 1, "slinear": 1, "cubic": 3, "quintic": 5}


def _lines(points: Any) -> Axis:
    """The B-splines of degree 1, whose coefficients are the values at the points."""
    return Axis(np.concatenate([points[:1], points, points[-1:]]), 1)


def _nearest(points: Any, side: str = "left") -> Axis:
    middles = points[1:] / 2 + points[:-1] / 2
    return Axis(np.concatenate([points[:1], middles, points[-1:]]), 0, side=side)


def _of_interp1d(curve: Any) -> Spline:
    x, kind = np.asarray(curve.x, dtype=float), curve._kind
    values = np.moveaxis(curve.y, curve.axis, 0)
    if kind == "spline":
        inner = curve._spline
        axis = Axis(inner.t, inner.k)
        spoiled = inner.k > 1 and np.isnan(values).any()
        values = inner.c.reshape(-1, *values.shape[1:]) * (math.nan if spoiled else 1)
    elif kind in ("previous", "next"):
        knots = np.r_[x, x[-1]] if kind == "previous" else np.r_[x[0], x]
        axis = Axis(knots, 0, side="right" if kind == "previous" else "left")
    else:
        axis = _lines(x) if kind == "linear" else _nearest(x, "right" if "up" in kind else "left")
    spline = Spline([axis], values, position=curve.axis)
    if curve._extrapolate:
        return spline
    sides = (curve._fill_value_below, curve._fill_value_above)
    fills = tuple(np.reshape(fill, values.shape[1:]).astype(float) for fill in sides)
    return spline.with_outside("raise" if curve.bounds_error else "fill", fills)


def _of_pieces(curve: Any) -> Spline:
    if isinstance(curve, interpolate.BSpline):
        spline = Spline([Axis(curve.t, curve.k)], curve.c, position=curve.axis)
    else:
        if isinstance(curve, interpolate.BPoly):
            curve = interpolate.PPoly.from_bernstein_basis(curve)
        c = np.swapaxes(curve.c, 0, 1).reshape(-1, *curve.c.shape[2:])
        spline = Spline([Axis(curve.x, len(curve.c) - 1, powers=True)], c, position=curve.axis)
    return spline.with_outside(_EXTRAPOLATE[curve.extrapolate])


def _of_fitpack(curve: Any) -> Spline:
    knots, c, degree = curve._eval_args
    return Spline([Axis(knots, degree)], c).with_outside(_FITPACK[curve.ext], 0.0)


def _of_surface(surface: Any) -> Spline:
    return _surface(*surface.tck[:3], *surface.degrees)


def _surface(tx: Any, ty: Any, c: Any, kx: int, ky: int) -> Spline:
    axes = [Axis(np.asarray(plain(t)), k, "hold") for t, k in ((tx, kx), (ty, ky))]
    return Spline(axes, np.reshape(c, (len(tx) - kx - 1, len(ty) - ky - 1)))


def _of_grid(grid: Any, method: str | None = None) -> Spline:
    method, values = method or grid.method, np.asarray(grid.values)
    points = [np.asarray(along, dtype=float) for along in grid.grid]
    if method in ("linear", "slinear", "nearest"):
        axes = [_nearest(p) if method == "nearest" or len(p) == 1 else _lines(p) for p in points]
    elif (degree := _DEGREES.get(method.removesuffix("_legacy"))) is None:
        raise refuse(
            f"a grid with method={method!r} cannot be read at traced points",
            'use method="linear" or "cubic"',
        )
    elif method == grid.method and (fitted := getattr(grid, "_spline", None)) is not None:
        # Its iterative solver leaves errors, which are a part of what it gives.
        axes, values = [Axis(np.asarray(t), degree) for t in fitted.t], np.asarray(fitted.c)
    else:
        axes = []
        for i, along in enumerate(points):
            fitted = interpolate.make_interp_spline(along, values, degree, axis=i)
            axes, values = [*axes, Axis(fitted.t, degree)], np.moveaxis(fitted.c, 0, i)
    outside = "raise" if grid.bounds_error else "extend" if grid.fill_value is None else "fill"
    fill = math.nan if grid.fill_value is None else grid.fill_value
    return Spline(axes, values).with_outside(outside, fill)


# How each family is called.


def _call_interp1d(spline: Spline, x: Any) -> Any:
    return spline([x])


def _call_pieces(spline: Spline, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if extrapolate is not None:
        spline = spline.with_outside(_EXTRAPOLATE[extrapolate])
    return spline([x], [nu])


def _call_fitpack(spline: Spline, x: Any, nu: int = 0, ext: Any = None) -> Any:
    if ext is not None:
        spline = spline.with_outside(_FITPACK[_FITPACK_NAMES.get(ext, ext)], 0.0)
    if nu and spline.axes[0].outside == "hold":
        # FITPACK holds the values, but extends the derivatives.
        spline = spline.with_outside("extend")
    return spline([x], [nu])


def _call_surface(
    spline: Spline, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    points = [expressions(x).reshape(-1, 1), expressions(y).ravel()] if grid else [x, y]
    return spline(points, [dx, dy])


def _call_grid(spline: Spline, xi: Any, *, nu: Any = None) -> Any:
    n = len(spline.axes)
    if isinstance(xi, tuple) and len(xi) > 1:
        points = list(xi)
    else:
        given = expressions(xi[0] if isinstance(xi, tuple) else xi)
        given = given.reshape(-1, n) if given.ndim == 1 else given
        points = [given[..., i] for i in range(given.shape[-1])] if given.ndim else [given]
    if len(points) != n:
        raise ValueError(f"the points have {len(points)} coordinates, and the grid has {n}")
    return spline(points, nu)


def _called(convert: Any, call: Any, curve: Any, /, *args: Any, **kwargs: Any) -> Any:
    spline = convert(curve)
    if np.iscomplexobj(spline.coefficients):
        raise refuse("complex numbers cannot be traced", "interpolate the two parts apart")
    return call(spline, *args, **kwargs)


_FAMILIES: dict[str, tuple[Callable[..., Spline], Callable[..., Any]]] = {
    "interp1d": (_of_interp1d, _call_interp1d),
    **dict.fromkeys(("PPoly", "BPoly", "BSpline"), (_of_pieces, _call_pieces)),
    "UnivariateSpline": (_of_fitpack, _call_fitpack),
    "BivariateSpline": (_of_surface, _call_surface),
    "RegularGridInterpolator": (_of_grid, _call_grid),
}
for _name, _family in _FAMILIES.items():
    rule(f"{_PREFIX}{_name}.__call__")(partial(_called, *_family))


@rule(f"{_PREFIX}RegularGridInterpolator.__call__")
def _read_grid(grid: Any, xi: Any, method: str | None = None, *, nu: Any = None) -> Any:
    return _called(partial(_of_grid, method=method), _call_grid, grid, xi, nu=nu)


@rule(f"{_PREFIX}BivariateSpline.ev")
def _read_surface(surface: Any, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
    return _of_surface(surface)([xi, yi], [dx, dy])


@rule(f"{_PREFIX}splev")
def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    knots, c, degree = tck.tck if hasattr(tck, "tck") else tck
    if np.ndim(c[0]):
        return [_splev(x, (knots, part, degree), der, ext) for part in c]
    return _call_fitpack(Spline([Axis(np.asarray(plain(knots)), degree)], c), x, der, ext)


@rule(f"{_PREFIX}bisplev")
def _bisplev(x: Any, y: Any, tck: Any, dx: int = 0, dy: int = 0) -> Any:
    values = _call_surface(_surface(*tck), x, y, dx, dy)
    return values if len(values) > 1 else values[0] if values.size > 1 else values[0, 0]


# Interpolators that are made of traced values, as those of a model with parameters are.


class TracedInterpolator:
    """Stands in for an interpolator of traced values."""

    def __init__(self, spline: Spline, call: Callable[..., Any], order: int = 0) -> None:
        self._spline, self._call, self._order = spline, call, order

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._order:
            args = (args[0], self._order + kwargs.pop("nu", sum(args[1:2])), *args[2:])
        return self._call(self._spline, *args, **kwargs)

    def derivative(self, nu: int = 1, *, n: int | None = None) -> TracedInterpolator:
        return TracedInterpolator(self._spline, self._call, self._order + (nu if n is None else n))

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self._spline([xi, yi], [dx, dy])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not any(
            hasattr(getattr(interpolate, f), name) for f in _FAMILIES
        ):
            raise AttributeError(f"an interpolator of traced values has no attribute {name!r}")
        raise refuse(
            f"an interpolator of traced values has no .{name}", "call it, or its derivative()"
        )


def _arguments(name: str, args: Any, kwargs: Any) -> dict[str, Any]:
    return dict(inspect.signature(getattr(interpolate, name)).bind(*args, **kwargs).arguments)


def _linear(name: str, family: str, linear: str, /, *args: Any, **kwargs: Any) -> Any:
    """scipy fits it with each traced entry at 1 in turn. The coefficients are linear in those."""
    given, (convert, call) = _arguments(name, args, kwargs), _FAMILIES[family]
    traced = {key: expressions(value) for key, value in given.items() if is_traced(value)}
    if others := traced.keys() - set(linear.split()):
        raise refuse(
            f"{name} cannot take traced values for {', '.join(sorted(others))}",
            "keep those constant, or use np.interp, whose points and values may both be traced",
        )
    if given.get("s", None if name == "UnivariateSpline" else 0) != 0:
        raise refuse(f"{name} cannot smooth traced values", "pass s=0")
    unknowns = {id(e): e for array in traced.values() for e in array.flat if e.constant is None}
    if name == "RegularGridInterpolator" and given.get("method") in ("cubic", "quintic"):
        given["method"] += "_legacy"

    def fitted(one: int | None) -> Spline:
        numbers = {key: plain(value) for key, value in given.items() if key not in traced}
        for key, array in traced.items():
            entries = [float(id(e) == one) if e.constant is None else e.value for e in array.flat]
            numbers[key] = np.reshape(entries, array.shape)
            if key == "fill_value" and isinstance(given[key], tuple):
                numbers[key] = tuple(numbers[key])
        return convert(getattr(interpolate, name)(**numbers))

    base, units = fitted(None), [fitted(key) for key in unknowns]

    def combined(part: Callable[[Spline], Any]) -> Any:
        start = np.asarray(part(base), dtype=float)
        slopes = np.nan_to_num(np.stack([part(unit) - start for unit in units], axis=-1))
        return slopes @ traced_array(list(unknowns.values())) + start

    fill = combined(lambda s: s.fill[0]), combined(lambda s: s.fill[1])
    spline = replace(base, coefficients=combined(lambda s: s.coefficients), fill=fill)
    return TracedInterpolator(spline, call)


_MAKERS = {
    "interp1d": ("interp1d", "y fill_value"),
    "CubicSpline": ("PPoly", "y"),
    "CubicHermiteSpline": ("PPoly", "y dydx"),
    "make_interp_spline": ("BSpline", "y"),
    **{name: (name, "c") for name in ("PPoly", "BPoly", "BSpline")},
    **{
        f"{kind}UnivariateSpline": ("UnivariateSpline", "y") for kind in ("", "Interpolated", "LSQ")
    },
    "RectBivariateSpline": ("BivariateSpline", "z"),
    "RegularGridInterpolator": ("RegularGridInterpolator", "values fill_value"),
}
for _name, _maker in _MAKERS.items():
    rule(_PREFIX + _name)(partial(_linear, _name, *_maker))


def _made(name: str, *args: Any, **kwargs: Any) -> Any:
    """An interpolator for traced points, whether its values are traced or not."""
    family, linear = _MAKERS[name]
    if is_traced((*args, *kwargs.values())):
        return _linear(name, family, linear, *args, **kwargs)
    convert, call = _FAMILIES[family]
    return TracedInterpolator(convert(getattr(interpolate, name)(*plain(args), **kwargs)), call)


@rule(f"{_PREFIX}interp1d")
def _interp1d(*args: Any, **kwargs: Any) -> Any:
    given = _arguments("interp1d", args, kwargs)
    if not is_traced(given["x"]) or given.get("kind", "linear") != "linear":
        return _made("interp1d", **{k: v if is_traced(v) else plain(v) for k, v in given.items()})
    x = traced_array(given.pop("x"))
    require(np.all(x[1:] > x[:-1]), "the traced points of interp1d must increase")
    curve = _interp1d(np.arange(len(x)), **given)._spline
    axis = replace(_lines(x), outside=curve.axes[0].outside)
    return TracedInterpolator(replace(curve, axes=[axis]), _call_interp1d)


@rule(f"{_PREFIX}PchipInterpolator")
def _pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> Any:
    """The slopes of Fritsch and Butland, with Moler's at the ends."""
    if constants(x) is None:
        raise refuse("PchipInterpolator cannot take traced values for x", "use np.interp")
    values = traced_array(np.moveaxis(expressions(y), axis, -1))
    widths = np.diff(np.asarray(plain(x), dtype=float))
    chords = np.diff(values) / widths

    def end(near: int, far: int) -> Any:
        (g, h), a, b = widths[[near, far]], chords[..., near], chords[..., far]
        slope = ((2 * g + h) * a - g * b) / (g + h)
        overshoots = (np.sign(a) != np.sign(b)) & (abs(slope) > 3 * abs(a))
        return np.where(np.sign(slope) != np.sign(a), 0, np.where(overshoots, 3 * a, slope))

    slopes = np.concatenate([chords, chords[..., -1:]], axis=-1)
    if len(widths) > 1:
        a, b = chords[..., :-1], chords[..., 1:]
        u, v = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
        slopes[..., 1:-1] = np.where(a * b > 0, (u + v) * a * b / (u * b + v * a), 0)
        slopes[..., 0], slopes[..., -1] = end(0, 1), end(-1, -2)
    return _made("CubicHermiteSpline", x, y, np.moveaxis(slopes, -1, axis), axis, extrapolate)


@rule(f"{_PREFIX}pchip_interpolate")
def _pchip_interpolate(xi: Any, yi: Any, x: Any, der: int = 0, axis: int = 0) -> Any:
    return _pchip(xi, yi, axis)(x, der)


@rule(f"{_PREFIX}interpn")
def _interpn(
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = math.nan,
) -> Any:
    method = "cubic_legacy" if method == "splinef2d" else method
    return _made("RegularGridInterpolator", points, values, method, bounds_error, fill_value)(xi)
