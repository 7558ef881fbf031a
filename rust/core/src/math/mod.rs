//! Elementary functions over slices whose length is a multiple of [`crate::simd::LANES`].
//!
//! Each result depends on its own arguments alone. NaN, infinities, signed zeros, subnormals and
//! huge angles give what the C library gives. The portable level calls that library; the errors
//! of the vector level, in units in the last place (ULP) of the exact value, are at most:
//!
//! | Functions | ULP |
//! |---|---|
//! | `wrap`, `modulo` | the value of the scalar function |
//! | `expm1`, `sinh`, `cosh`, `tanh`, `asin`, `acos`, `pow` | 1 |
//! | `exp`, `log`, `hypot` | 1.5 |
//! | `log1p`, `sin`, `cos`, `atan`, `atan2`, `erf` | 2 |
//! | `tan` | 4 |
//! | `erfc`, `lgamma` | 8 |
//!
//! A power that an `f64` can hold exactly, such as `3^5`, is exact.

mod exponential;
mod incomplete;
pub(crate) mod kernels;
pub(crate) mod pack;
mod special;

use std::f64::consts::{PI, TAU};

pub use exponential::{WEIGHT_CUT, exp, unweigh, weigh};
pub use incomplete::{beta_tail, gamma_tails};
use pack::{Pack, set_bits};

use crate::simd::{LANES, Level};

/// Compiles a block for the vector level, given its token.
macro_rules! vectorized {
    ($token:expr, $body:block) => {
        fearless_simd::Simd::vectorize(
            $token,
            #[inline(always)]
            move || $body,
        )
    };
}
pub(crate) use vectorized;

/// Each line is a function, its kernel's module, how many quads that works at once, and its scalar
/// form.
macro_rules! functions {
    ($($name:ident($($x:ident),+) $module:ident $width:literal $scalar:expr;)*) => {$(
        pub fn $name(level: Level, $($x: &[f64],)+ out: &mut [f64]) {
            debug_assert!(out.len().is_multiple_of(LANES));
            $(let $x = &$x[..out.len()];)+
            match level {
                Level::Vector(token) => vectorized!(token, {
                    #[cold]
                    #[inline(never)]
                    fn redo(lanes: u32, $($x: &[f64],)+ out: &mut [f64]) {
                        set_bits(lanes).for_each(|lane| out[lane] = $scalar($($x[lane]),+));
                    }
                    const LEN: usize = Pack::<$width>::LEN;
                    $(let mut $x = $x.as_chunks::<LEN>().0.iter();)+
                    for out in out.as_chunks_mut::<LEN>().0 {
                        $(let Some($x) = $x.next() else { break };)+
                        let (value, unusual) = $module::$name($(Pack::<$width>::load(token, $x)),+);
                        value.store(out);
                        if unusual.any() {
                            redo(unusual.bitmask(), $($x,)+ out);
                        }
                    }
                }),
                Level::Portable => {
                    for (index, out) in out.iter_mut().enumerate() {
                        *out = $scalar($($x[index]),+);
                    }
                }
            }
        }
    )*};
}

functions! {
    log(x) kernels 4 f64::ln;
    log1p(x) kernels 4 f64::ln_1p;
    sin(x) kernels 4 f64::sin;
    cos(x) kernels 4 f64::cos;
    tan(x) kernels 4 f64::tan;
    atan(x) kernels 4 f64::atan;
    atan2(y, x) kernels 4 f64::atan2;
    hypot(a, b) kernels 4 f64::hypot;
    wrap(angle) kernels 4 wrap_scalar;
    modulo(a, b) kernels 4 modulo_scalar;
    expm1(x) kernels 1 f64::exp_m1;
    sinh(x) kernels 1 f64::sinh;
    cosh(x) kernels 1 f64::cosh;
    tanh(x) kernels 1 f64::tanh;
    asin(x) kernels 1 f64::asin;
    acos(x) kernels 1 f64::acos;
    pow(base, exponent) special 4 f64::powf;
    erf(x) special 4 libm::erf;
    erfc(x) special 4 libm::erfc;
    lgamma(x) special 4 libm::lgamma;
}

/// The bits of [`sin`] and of [`cos`], for little more than the cost of one.
pub fn sin_cos(level: Level, x: &[f64], sines: &mut [f64], cosines: &mut [f64]) {
    match level {
        Level::Vector(token) => vectorized!(token, {
            let outs =
                sines.as_chunks_mut::<LANES>().0.iter_mut().zip(cosines.as_chunks_mut::<LANES>().0);
            for (x, (sines, cosines)) in x.as_chunks::<LANES>().0.iter().zip(outs) {
                let (sine, cosine, unusual) = kernels::sin_cos(Pack::<4>::load(token, x));
                sine.store(sines);
                cosine.store(cosines);
                if unusual.any() {
                    sin(level, x, sines);
                    cos(level, x, cosines);
                }
            }
        }),
        Level::Portable => {
            sin(level, x, sines);
            cos(level, x, cosines);
        }
    }
}

/// The same angle in (-pi, pi]. An angle that is already there is returned bit for bit.
pub fn wrap_scalar(angle: f64) -> f64 {
    if angle > -PI && angle <= PI {
        return angle;
    }
    let turned = angle.rem_euclid(TAU);
    // Adding zero makes a whole number of turns +0, whichever way they went.
    if turned > PI { turned - TAU } else { turned + 0.0 }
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
