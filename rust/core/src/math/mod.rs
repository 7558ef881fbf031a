//! Elementary functions over slices whose length is a multiple of [`crate::simd::LANES`].

use std::f64::consts::{PI, TAU};

use crate::simd::Level;

macro_rules! unary {
    ($($name:ident $scalar:expr;)*) => {$(
        pub fn $name(_: Level, x: &[f64], out: &mut [f64]) {
            out.iter_mut().zip(x).for_each(|(out, &x)| *out = $scalar(x));
        }
    )*};
}

macro_rules! binary {
    ($($name:ident $scalar:expr;)*) => {$(
        pub fn $name(_: Level, a: &[f64], b: &[f64], out: &mut [f64]) {
            out.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (&a, &b))| *out = $scalar(a, b));
        }
    )*};
}

unary! {
    exp f64::exp; expm1 f64::exp_m1; log f64::ln; log1p f64::ln_1p; sin f64::sin; cos f64::cos;
    tan f64::tan; atan f64::atan; tanh f64::tanh; wrap wrap_scalar;
}

binary! { atan2 f64::atan2; hypot f64::hypot; pow f64::powf; modulo modulo_scalar; }

/// The same angle in (-pi, pi]. An angle that is already there is returned bit for bit.
pub fn wrap_scalar(angle: f64) -> f64 {
    if angle > -PI && angle <= PI {
        return angle;
    }
    let turned = angle.rem_euclid(TAU);
    if turned > PI { turned - TAU } else { turned }
}

/// The remainder with the sign of the divisor, as numpy's `%`.
pub fn modulo_scalar(a: f64, b: f64) -> f64 {
    let rest = a % b;
    if rest == 0.0 {
        0.0_f64.copysign(b)
    } else if (rest < 0.0) != (b < 0.0) {
        rest + b
    } else {
        rest
    }
}

/// Below this log-weight, [`weigh`] keeps the logarithm, as the weight would soon underflow.
pub const WEIGHT_CUT: f64 = -700.0;

/// Turns log-weights into weights without losing the tiny ones; [`unweigh`] is the inverse.
///
/// With `d = log_weight - shift` (at most 0, never NaN) it writes `exp(d)`, or `d` itself below
/// [`WEIGHT_CUT`]. Returns the sum and the sum of squares of the positive values written.
pub fn weigh(_: Level, log_weights: &[f64], shift: f64, out: &mut [f64]) -> (f64, f64) {
    let (mut sum, mut squares) = (0.0, 0.0);
    for (out, log_weight) in out.iter_mut().zip(log_weights) {
        *out = log_weight - shift;
        if *out >= WEIGHT_CUT {
            *out = out.exp();
            sum += *out;
            squares += *out * *out;
        }
    }
    (sum, squares)
}

/// The log-weights behind what [`weigh`] wrote, plus `shift`.
pub fn unweigh(_: Level, weights: &[f64], shift: f64, out: &mut [f64]) {
    for (out, &weight) in out.iter_mut().zip(weights) {
        *out = if weight > 0.0 { weight.ln() } else { weight } + shift;
    }
}
