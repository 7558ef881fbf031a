//! Taylor series in double-double arithmetic: an oracle with about 100 bits.

use std::f64::consts::{FRAC_2_SQRT_PI, FRAC_PI_2, LN_2, PI};
use std::ops::{Add, Div, Mul, Sub};

/// The sum of two numbers, the second too small to change the first.
#[derive(Clone, Copy)]
pub struct Wide(pub f64, f64);

pub fn wide(x: f64) -> Wide {
    Wide(x, 0.0)
}

fn two_sum(a: f64, b: f64) -> Wide {
    let sum = a + b;
    Wide(sum, (a - (sum - (sum - a))) + (b - (sum - a)))
}

impl Add for Wide {
    type Output = Wide;
    fn add(self, other: Wide) -> Wide {
        let (high, low) = (two_sum(self.0, other.0), two_sum(self.1, other.1));
        let sum = two_sum(high.0, high.1 + low.0);
        two_sum(sum.0, sum.1 + low.1)
    }
}

impl Sub for Wide {
    type Output = Wide;
    fn sub(self, other: Wide) -> Wide {
        self + Wide(-other.0, -other.1)
    }
}

impl Mul for Wide {
    type Output = Wide;
    fn mul(self, other: Wide) -> Wide {
        let product = self.0 * other.0;
        two_sum(product, self.0.mul_add(other.0, -product) + self.0 * other.1 + self.1 * other.0)
    }
}

impl Div for Wide {
    type Output = Wide;
    fn div(self, other: Wide) -> Wide {
        let quotient = self.0 / other.0;
        two_sum(quotient, (self - other * wide(quotient)).0 / other.0)
    }
}

/// `x` as a whole number of periods and a rest; the period is the sum of its `parts`.
fn reduce(x: f64, parts: [f64; 3]) -> (i64, Wide) {
    let k = (x / parts[0]).round();
    (k as i64, parts.iter().fold(wide(x), |rest, &part| rest - wide(k) * wide(part)))
}

/// The sum of `weights[n % 4] r^n / n!` from `n = 1`.
fn series(r: Wide, weights: [f64; 4]) -> Wide {
    let (mut sum, mut term) = (wide(0.0), wide(1.0));
    for n in 1..22 {
        term = term * r / wide(n as f64);
        sum = sum + term * wide(weights[n % 4]);
    }
    sum
}

fn exp_minus(x: f64, offset: f64) -> Wide {
    let (k, r) = reduce(x, [LN_2, 2.3190468138462996e-17, 5.707708438416212e-34]);
    let power = wide(2.0_f64.powi(k as i32));
    power * series(r, [1.0; 4]) + (power - wide(offset))
}

pub fn exp(x: f64) -> Wide {
    exp_minus(x, 0.0)
}

pub fn expm1(x: f64) -> Wide {
    exp_minus(x, 1.0)
}

pub fn sin_cos(x: f64) -> (Wide, Wide) {
    let (k, r) = reduce(x, [FRAC_PI_2, 6.123233995736766e-17, -1.4973849048591698e-33]);
    let sin = series(r, [0.0, 1.0, 0.0, -1.0]);
    let cos = series(r, [1.0, 0.0, -1.0, 0.0]) + wide(1.0);
    (0..k.rem_euclid(4)).fold((sin, cos), |(sin, cos), _| (cos, wide(0.0) - sin))
}

// The inverse functions take one Newton step from the C library's answer.

pub fn log(x: f64) -> Wide {
    wide(x.ln()) + (wide(x) - exp(x.ln())) / wide(x)
}

pub fn log1p(x: f64) -> Wide {
    wide(x.ln_1p()) + (wide(x) - expm1(x.ln_1p())) / wide(1.0 + x)
}

pub fn atan2(y: f64, x: f64) -> Wide {
    let (sin, cos) = sin_cos(y.atan2(x));
    wide(y.atan2(x)) + (wide(y) * cos - wide(x) * sin) / wide(x.hypot(y))
}

pub fn hypot(a: f64, b: f64) -> Wide {
    let root = wide(a.hypot(b));
    root + (wide(a) * wide(a) + wide(b) * wide(b) - root * root) / (root + root)
}

pub fn sinh(x: f64) -> Wide {
    (expm1(x) - expm1(-x)) * wide(0.5)
}

pub fn cosh(x: f64) -> Wide {
    (exp(x) + exp(-x)) * wide(0.5)
}

pub fn asin(x: f64) -> Wide {
    let (sin, cos) = sin_cos(x.asin());
    wide(x.asin()) + (wide(x) - sin) / cos
}

pub fn acos(x: f64) -> Wide {
    let (sin, cos) = sin_cos(x.acos());
    wide(x.acos()) + (cos - wide(x)) / sin
}

fn wide_exp(x: Wide) -> Wide {
    exp(x.0) * (wide(1.0) + wide(x.1))
}

fn wide_log(x: Wide) -> Wide {
    log(x.0) + wide(x.1 / x.0)
}

/// For a positive `x`. Near 1, the logarithm must be good relative to its own small size.
pub fn pow(x: f64, y: f64) -> Wide {
    wide_exp(wide(y) * if (0.5..2.0).contains(&x) { log1p(x - 1.0) } else { log(x) })
}

/// `2 exp(-x^2) / sqrt(pi)`.
fn erf_slope(x: f64) -> Wide {
    wide_exp(wide(-x) * wide(x)) * Wide(FRAC_2_SQRT_PI, 1.533545961316588e-17)
}

pub fn erf(x: f64) -> Wide {
    if x.abs() >= 3.0 {
        return wide(1.0) - erfc(x);
    }
    let (mut sum, mut term) = (wide(0.0), wide(x));
    for n in 1..60 {
        sum = sum + term;
        term = term * wide(2.0 * x) * wide(x) / wide(f64::from(2 * n + 1));
    }
    sum * erf_slope(x)
}

/// From 3 on, by Laplace's continued fraction.
pub fn erfc(x: f64) -> Wide {
    if x.abs() < 3.0 {
        return wide(1.0) - erf(x);
    }
    let size = wide(x.abs());
    let fraction = (1..60).rev().fold(size, |rest, n| size + wide(f64::from(n) / 2.0) / rest);
    let tail = erf_slope(x) / (fraction + fraction);
    if x < 0.0 { wide(2.0) - tail } else { tail }
}

/// For a positive `x`: Stirling's series from 100 on, and Taylor's beside the zeros at 1 and 2.
pub fn lgamma(x: f64) -> Wide {
    let d = x - x.round();
    if d.abs() < 1e-7 && (0.5..2.5).contains(&x) {
        let (zeta_2, zeta_3) = (PI * PI / 6.0, 1.2020569031595942);
        let minus_euler = Wide(-0.5772156649015329, 4.942915152430645e-18);
        let near_one = (minus_euler + wide(d * (zeta_2 / 2.0 - d * zeta_3 / 3.0))) * wide(d);
        return if x < 1.5 { near_one } else { near_one + log1p(d) };
    }
    let (mut z, mut product) = (wide(x), wide(1.0));
    while z.0 < 100.0 {
        (z, product) = (z + wide(1.0), product * z);
    }
    let denominators = [12.0, -360.0, 1260.0, -1680.0, 1188.0, -360360.0 / 691.0];
    let term = |sum: Wide, &denominator| sum / z / z + wide(1.0) / wide(denominator);
    let series = denominators.iter().rev().fold(wide(0.0), term) / z;
    let log_root_two_pi = Wide(0.9189385332046728, -3.8782941580672414e-17);
    (z - wide(0.5)) * wide_log(z) - z + log_root_two_pi + series - wide_log(product)
}

/// The error of `value` in units in the last place of `exact`; NaN counts as infinite.
pub fn ulps(value: f64, exact: Wide) -> f64 {
    let unit = exact.0.abs().next_up() - exact.0.abs();
    let error = (wide(value) - exact).0.abs() / unit;
    if error.is_nan() { f64::INFINITY } else { error }
}
