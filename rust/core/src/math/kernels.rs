//! The branch-free paths of the elementary functions.
//!
//! Each returns its value and a mask of the lanes it cannot serve, which the caller redoes with
//! scalar code. The polynomials are minimax fits whose own error is below 0.04 ULP.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, LN_2, LOG2_E, PI, TAU};

use fearless_simd::{Simd, SimdBase};

use super::pack::{Pack, SIGN};
use crate::simd::{ROUNDER, Token};

/// What the `f64` constants leave out of ln 2 and of pi / 2.
pub const LN_2_REST: f64 = 2.3190468138462996e-17;
const HALF_PI_REST: [f64; 2] = [6.123233995736766e-17, -1.4973849048591698e-33];
const EXPONENT: f64 = f64::INFINITY;

/// `(r coth(r / 2) - 2) / r^2` in powers of `r^2`, for `|r| <= ln(2) / 2`.
const EXP: [f64; 5] = [
    0.16666666666666555,
    -0.0027777777776694674,
    6.613756249419543e-05,
    -1.6533836246185515e-06,
    4.1360100147673696e-08,
];
/// `(2 atanh(s) / s - 2) / s^2` in powers of `s^2`, for `|s| <= 3 - sqrt(8)`.
const LOG: [f64; 7] = [
    0.6666666666666734,
    0.3999999999941628,
    0.28571428742162264,
    0.2222219858703806,
    0.1818356397184501,
    0.15314052060512284,
    0.14795998329587254,
];
/// `(sin(r) / r - 1) / r^2` in powers of `r^2`, for `|r| <= pi / 4`.
const SIN: [f64; 6] = [
    -0.16666666666666632,
    0.008333333333322455,
    -0.00019841269829813437,
    2.7557313687587704e-06,
    -2.505075671756474e-08,
    1.5896682076601226e-10,
];
/// `cos(r)` likewise.
const COS: [f64; 8] = [
    1.0,
    -0.5,
    0.0416666666666666,
    -0.0013888888888874441,
    2.4801587289636327e-05,
    -2.7557314387478497e-07,
    2.087572706075005e-09,
    -1.1359802589744758e-11,
];
/// `(atan(t) / t - 1) / t^2` in powers of `t^2`, for `|t| <= 1 / 2`.
const ATAN: [f64; 12] = [
    -0.33333333333332993,
    0.19999999999905668,
    -0.14285714276591324,
    0.11111110667872041,
    -0.0909089643668808,
    0.07692076727077485,
    -0.06663837661285255,
    0.05858471771417674,
    -0.05122734101199697,
    0.0418844765399366,
    -0.027464707353133416,
    0.010136768124548194,
];

pub type Served<const N: usize> = (Pack<N>, Pack<N>);

/// `k + 1` in the low bits, where `x = k ln 2 + r`.
#[inline(always)]
pub fn doublings<const N: usize>(x: Pack<N>) -> Pack<N> {
    x.mul_add(LOG2_E, ROUNDER + 1.0)
}

/// The `r` of `x = k ln 2 + r`.
#[inline(always)]
pub fn reduce_exp<const N: usize>(x: Pack<N>) -> Pack<N> {
    let k = doublings(x) - (ROUNDER + 1.0);
    k.neg_mul_add(LN_2_REST, k.neg_mul_add(LN_2, x))
}

/// `exp(x)` for `|x| <= 708`, given [`reduce_exp`] of `x`.
///
/// Callers make that a pass of its own: the processor overlaps two short chains of instructions
/// better than one long one.
#[inline(always)]
pub fn exp_in_range<const N: usize>(x: Pack<N>, r: Pack<N>) -> Pack<N> {
    // exp(r) / 2 = 1/2 + r / (r coth(r / 2) - r). The divider works beside the multipliers, so
    // this is faster than a polynomial of twice the degree.
    let square = r * r;
    let half = r / square.polynomial(&EXP).mul_add(square, r.taken_from(2.0)) + 0.5;
    half.add_bits(doublings(x).shift_left::<52>())
}

/// The bits of `2^k`, where `x / 2^k` is in `[sqrt(1/2), sqrt(2))`.
#[inline(always)]
pub fn nearest_power<const N: usize>(x: Pack<N>) -> Pack<N> {
    x.add_bits(f64::from_bits(1.0_f64.to_bits() - FRAC_1_SQRT_2.to_bits())) & EXPONENT
}

/// The `k` of `2^k`.
#[inline(always)]
pub fn exponent_of<const N: usize>(power: Pack<N>) -> Pack<N> {
    (power.shift_right::<52>() | ROUNDER) - (ROUNDER + 1023.0)
}

/// `log(power * (1 + f))`, through `log(1 + f) = 2 atanh(s)` with `s = f / (2 + f)`.
#[inline(always)]
fn log_of_parts<const N: usize>(power: Pack<N>, f: Pack<N>) -> Pack<N> {
    let s = f / (f + 2.0);
    let square = s * s;
    let near = s.neg_mul_add(square.polynomial(&LOG).neg_mul_add(square, f), f);
    let k = exponent_of(power);
    k.mul_add(LN_2, k.mul_add(LN_2_REST, near))
}

#[inline(always)]
pub fn log<const N: usize>(x: Pack<N>) -> Served<N> {
    let power = nearest_power(x);
    let f = x.add_bits(1.0).sub_bits(power) - 1.0;
    (log_of_parts(power, f), x.outside(f64::MIN_POSITIVE, f64::MAX))
}

#[inline(always)]
pub fn log1p<const N: usize>(x: Pack<N>) -> Served<N> {
    let power = nearest_power(x + 1.0);
    let inverse = x.filled(f64::from_bits(2 * 1.0_f64.to_bits())).sub_bits(power);
    // This is (1 + x) / power - 1, without the rounding of 1 + x.
    let f = x.mul_add(inverse, inverse - 1.0);
    (log_of_parts(power, f) | (x & SIGN), (x + 1.0).outside(f64::MIN_POSITIVE, 1e300))
}

/// An angle as `k pi / 2 + r`.
struct Quadrant<const N: usize> {
    /// `k`, in the low bits.
    k: Pack<N>,
    sin: Pack<N>,
    cos: Pack<N>,
}

/// The three terms of pi / 2 leave a wide margin for cancellation up to here.
const LARGEST_ANGLE: f64 = 1e12;

impl<const N: usize> Quadrant<N> {
    #[inline(always)]
    fn of(x: Pack<N>) -> Self {
        let rounded = x.mul_add(FRAC_2_PI, ROUNDER);
        let k = rounded - ROUNDER;
        let r = k.neg_mul_add(HALF_PI_REST[0], k.neg_mul_add(FRAC_PI_2, x));
        // The last term is too small to matter in the square.
        let square = r * r;
        let r = k.neg_mul_add(HALF_PI_REST[1], r);
        let sin = (square.polynomial(&SIN) * square).mul_add(r, r);
        Self { k: rounded, sin, cos: square.polynomial(&COS) }
    }

    /// The sine of the angle that is `quarters` right angles further on.
    #[inline(always)]
    fn sine(&self, quarters: u64) -> Pack<N> {
        let k = self.k.add_bits(f64::from_bits(quarters));
        k.shift_left::<63>().select(self.cos, self.sin) ^ (k.shift_left::<62>() & SIGN)
    }
}

#[inline(always)]
pub fn sin<const N: usize>(x: Pack<N>) -> Served<N> {
    (Quadrant::of(x.abs()).sine(0) ^ (x & SIGN), x.beyond(LARGEST_ANGLE))
}

#[inline(always)]
pub fn cos<const N: usize>(x: Pack<N>) -> Served<N> {
    (Quadrant::of(x.abs()).sine(1), x.beyond(LARGEST_ANGLE))
}

#[inline(always)]
pub fn sin_cos<const N: usize>(x: Pack<N>) -> (Pack<N>, Pack<N>, Pack<N>) {
    let quadrant = Quadrant::of(x.abs());
    (quadrant.sine(0) ^ (x & SIGN), quadrant.sine(1), x.beyond(LARGEST_ANGLE))
}

#[inline(always)]
pub fn tan<const N: usize>(x: Pack<N>) -> Served<N> {
    let (sin, cos, unusual) = sin_cos(x);
    (sin / cos, unusual)
}

#[inline(always)]
pub fn atan2<const N: usize>(y: Pack<N>, x: Pack<N>) -> Served<N> {
    // The answer is |eighths * pi / 4 + atan(t)| with the sign of y, for a small t.
    let (rise, run) = (y.abs(), x.abs());
    let (small, large) = (rise.min(run), rise.max(run));
    // Past one half, small - large is exact.
    let diagonal = large.below(small + small);
    let t = (small - (large & diagonal)) / (large + (small & diagonal));
    let axis = (run - rise).select((x & SIGN) ^ -2.0, x.select(-4.0, 0.0));
    let eighths = axis + (diagonal & 1.0);
    let square = t * t;
    let rest = square.polynomial(&ATAN).mul_add(t * square, eighths * (HALF_PI_REST[0] / 2.0));
    let angle = eighths.mul_add(FRAC_PI_4, t + rest);
    (angle.abs() | (y & SIGN), (rise + run).outside(f64::MIN_POSITIVE, 1e307))
}

#[inline(always)]
pub fn atan<const N: usize>(x: Pack<N>) -> Served<N> {
    atan2(x, x.filled(1.0))
}

#[inline(always)]
pub fn hypot<const N: usize>(a: Pack<N>, b: Pack<N>) -> Served<N> {
    let square = a.mul_add(a, b * b);
    (square.sqrt(), square.outside(1e-290, f64::MAX))
}

#[inline(always)]
pub fn wrap<const N: usize>(angle: Pack<N>) -> Served<N> {
    // Whenever this lands inside (-pi, pi) it is exact, however large the angle.
    let wrapped = angle.mul_add(1.0 / TAU, 0.5).floor().neg_mul_add(TAU, angle);
    (wrapped, wrapped.beyond(PI.next_down()))
}

#[inline(always)]
pub fn modulo<const N: usize>(a: Pack<N>, b: Pack<N>) -> Served<N> {
    let quotient = (a / b).floor();
    // A quotient that was rounded up to an integer shows as a negative size.
    let size = (quotient.neg_mul_add(b, a) ^ (b & SIGN)) + 0.0;
    (size | (b & SIGN), size.outside(0.0, f64::MAX) | quotient.beyond(1e15))
}

/// As many numbers as one of this processor's registers holds.
type Register = <Token as Simd>::f64s;

/// Functions that are rare in models come from the SLEEF port, within the range it serves.
macro_rules! borrowed {
    ($($name:ident $limit:expr;)*) => {$(
        #[inline(always)]
        pub fn $name(x: Pack<1>) -> Served<1> {
            let (token, mut lanes) = (x.token(), x.lanes());
            for lanes in lanes.chunks_exact_mut(Register::LEN) {
                let register = Register::from_slice(token, lanes);
                elem_simd_math::f64x::u10::$name(token, register).store_slice(lanes);
            }
            (Pack::load(token, &lanes), x.beyond($limit))
        }
    )*};
}

borrowed! { expm1 700.0; sinh 700.0; cosh 700.0; tanh f64::MAX; asin 1.0; acos 1.0; }
