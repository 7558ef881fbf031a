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
