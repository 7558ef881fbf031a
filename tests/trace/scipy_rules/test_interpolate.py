"""Interpolators at traced points, and of traced values."""

import numpy as np
import pytest
from scipy import interpolate as si

import motes
from motes.trace.graph import flatten
from scipy_support import assert_like_scipy, moved, traced_slopes
from tracing_support import record

X = np.array([-1.0, -0.4, 0.1, 0.5, 1.2, 1.5, 2.0])
Y = np.array([0.3, 1.1, 1.4, 0.2, -0.7, 0.9, 1.0])
TWO = np.stack([Y, Y**2])
# Between the knots and beyond them, then on them and halfway.
POINTS = [-0.77, 0.22, 1.33, 1.9, -1.6, 2.7, *X, *(X[1:] / 2 + X[:-1] / 2)]
KINDS = ["linear", "nearest", "nearest-up", "previous", "next", "zero", "slinear", "cubic", 5]
CURVES = {
    **{f"{k} extrapolated": si.interp1d(X, Y, k, fill_value="extrapolate") for k in KINDS},
    **{f"{k} filled": si.interp1d(X, Y, k, bounds_error=False, fill_value=(4, 5)) for k in KINDS},
    "unsorted rows": si.interp1d(X[::-1], TWO, "quadratic", bounds_error=False, fill_value=[1, 2]),
    "cubic": si.CubicSpline(X, TWO, axis=1, bc_type="natural"),
    "periodic": si.CubicSpline(X, np.r_[Y[:-1], Y[0]], bc_type="periodic"),
    "pchip": si.PchipInterpolator(X, Y),
    "akima": si.Akima1DInterpolator(X, Y, method="makima").derivative(),
    "falling": si.PPoly(TWO[:, 1:], X[::-1]),
    "bernstein": si.BPoly.from_derivatives(X, TWO.T),
    "b-spline": si.make_interp_spline(X, TWO.T, 2),
    "repeated knots": si.BSpline([-2, -1, -1, 0.3, 0.3, 2, 3], Y[:5], 1, extrapolate="periodic"),
    **{f"smoothing {e}": si.UnivariateSpline(X, Y, s=0.3, ext=e) for e in (0, 1, 3)},
    "antiderivative": si.InterpolatedUnivariateSpline(X, Y).antiderivative(),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_curve(name):
    curve = CURVES[name]
    smooth = 4 if name.startswith(("akima", "previous", "next")) else 6
    assert_like_scipy(lambda x: curve(x[0]), POINTS, smooth=smooth)
    assert_like_scipy(lambda x: curve(x.reshape(1, 3)), [POINTS[:3]], smooth=0)


TCK, PATH = si.splrep(X, Y), si.splprep(TWO, s=0)[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: CURVES["pchip"](x, 1),
        lambda x: CURVES["b-spline"](x, nu=2),
        lambda x: CURVES["pchip"].derivative()(x),
        lambda x: CURVES["smoothing 3"](x, 1),
        lambda x: CURVES["smoothing 3"](x, ext="zeros"),
        lambda x: si.splev(x, TCK, der=1),
        lambda x: si.splev(x[0], PATH),
        lambda x: si.interp1d(X, Y, fill_value="extrapolate")(x),
        lambda x: si.pchip_interpolate(X, Y, x),
    ],
)
def test_options(function):
    assert_like_scipy(function, POINTS[:6])


@pytest.mark.parametrize(
    "make",
    [
        lambda y: si.interp1d(X, y, bounds_error=False, fill_value=(y[0], y[-1])),
        lambda y: si.interp1d(X, y, "cubic", fill_value="extrapolate"),
        lambda y: si.interp1d(X + y / 100, y, fill_value="extrapolate"),
        lambda y: si.CubicSpline(X, np.stack([y, Y], 1), bc_type=((1, [1, 2]), "natural")),
        lambda y: si.CubicSpline(X, y).derivative(),
        lambda y: si.PchipInterpolator(X, y),
        lambda y: si.make_interp_spline(X, y),
        lambda y: si.BSpline(TCK[0], y, 3),
        lambda y: si.InterpolatedUnivariateSpline(X, y, ext=3),
        lambda y: si.RegularGridInterpolator([X], y, bounds_error=False, fill_value=None),
    ],
)
def test_a_curve_of_traced_values(make):
    assert_like_scipy(lambda x: make(x[1:])(x[:1]), [[at, *Y] for at in POINTS[:6]])


Z = np.sin(X[:, None] * X[1:]) + Y[:, None]
PLACES = [[0.33, 0.7], [-0.9, 1.9], [2.4, 0.0], [0.0, -1.5], [2.0, 2.0], [0.1, -0.4]]
SURFACE = si.RectBivariateSpline(X, X[1:], Z, ky=2)


@pytest.mark.parametrize("method", ["linear", "nearest", "cubic", "quintic_legacy"])
@pytest.mark.parametrize("fill", [None, 7.0])
def test_a_grid(method, fill):
    values = np.stack([Z, 2 * Z], axis=-1)
    grid = si.RegularGridInterpolator((X, X[:0:-1]), values, method, False, fill)
    assert_like_scipy(lambda x: [grid(x)[0], grid((x[0], x[1]))], PLACES, smooth=4)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: SURFACE(x[0], x[1]),
        lambda x: SURFACE(x[0], [0.2, 0.3], dx=1),
        lambda x: SURFACE.ev(x, x[1], dy=1),
        lambda x: si.bisplev(x[0], x[1], [*SURFACE.tck, 3, 2]),
        lambda x: si.interpn((X, X[1:]), Z, x, bounds_error=False, fill_value=None),
        lambda x: si.RectBivariateSpline(X, X[1:], Z + np.eye(7, 6) * x[0])(0.3, x[1], grid=False),
    ],
)
def test_a_surface(function):
    assert_like_scipy(function, PLACES, smooth=4)


@pytest.mark.parametrize("name", ["linear filled", "cubic filled", "smoothing 1", "smoothing 3"])
def test_an_end_has_the_slope_of_its_piece(name):
    curve = CURVES[name]
    found = traced_slopes(record(lambda x: curve(x[0]), 1), [[-1.0], [2.0]]).ravel()
    inward = np.array([1e-7, -1e-7])
    np.testing.assert_allclose(
        found, (curve(X[[0, -1]] + inward) - curve(X[[0, -1]])) / inward, 1e-5
    )


def test_a_large_table_costs_no_more_operations():
    def operations(n):
        curve = si.CubicSpline(np.arange(n), np.sin(np.arange(n)))
        return len(flatten(record(lambda x: curve(x), 1)).operations)

    assert operations(100_000) == operations(10)


def test_out_of_range_is_an_error_at_that_row():
    curve = si.interp1d(X, Y)
    assert moved(curve, 2.0) == pytest.approx(1.0)
    with pytest.raises(motes.FilterError, match="range, -1 to 2; let it extrapolate"):
        moved(curve, 2.1)


@pytest.mark.parametrize(
    ("function", "way_out"),
    [
        (lambda x: si.CubicSpline(X + x, Y)(0.0), "np.interp"),
        (lambda x: si.UnivariateSpline(X, Y * x)(0.0), "s=0"),
        (lambda x: si.CubicSpline(X, Y * x).roots(), "call it"),
        (lambda x: si.Akima1DInterpolator(X, Y * x)(0.0), "np.interp"),
        (lambda x: si.interpn((X, X[1:]), Z, [x[0], 0], "pchip"), '"cubic"'),
        (lambda x: si.RBFInterpolator(X[:, None], Y)(x[None]), "tabulate"),
    ],
)
def test_the_rest_is_refused(function, way_out):
    with pytest.raises(motes.TraceError, match=way_out):
        record(function, 1)


def test_values_may_be_parameters():
    def build(volts):
        curve = si.PchipInterpolator(X, volts)
        return motes.Model(
            motes.Normal(0.4, 0.1), lambda x, step: x, lambda x, step: motes.Normal(curve(x), 0.1)
        )

    models = motes.parametric(build, volts=Y).with_params(volts=Y**2), build(Y**2)
    found, right = (motes.ExtendedKalmanFilter(m).run([0.5, 0.6]).mean for m in models)
    np.testing.assert_allclose(found, right, 1e-10)
