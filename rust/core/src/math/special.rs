//! The branch-free paths of real powers, the error functions and the log-gamma function.
//!
//! As in [`super::kernels`], each returns its value and a mask of the lanes it cannot serve. The
//! coefficients interpolate at Chebyshev points; their own error is below 0.1 ULP of the result.

use std::f64::consts::LN_2;

use super::kernels::{self, LN_2_REST, Served, doublings, exponent_of, nearest_power};
use super::pack::{Pack, SIGN};
use crate::simd::ROUNDER;

/// ln 2 in two parts, the first so short that its product with an exponent is exact.
const SPLIT_LN_2: [f64; 2] = [0.6931471805598903, 5.497923018708371e-14];
/// `ln(2 pi) / 2 - 1 / 2`.
const STIRLING_CONSTANT: f64 = 0.4189385332046727;

/// `(2 atanh(s) / s - 2) / s^2` in powers of `s^2`, for `|s| <= 3 - sqrt(8)`.
const LOG: [f64; 8] = [
    0.6666666666666666,
    0.4000000000000088,
    0.2857142857080323,
    0.2222222239180047,
    0.18181795630884753,
    0.15386240205813478,
    0.13268759668560612,
    0.13086767009948175,
];
/// `(exp(r) - 1 - r) / r^2` in powers of `r`, for `|r| <= ln(2) / 2`.
const EXP: [f64; 11] = [
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.00833333333332612,
    0.0013888888888883737,
    0.00019841269874873975,
    2.480158732558584e-05,
    2.755725533255441e-06,
    2.7557273594799413e-07,
    2.510524515390137e-08,
    2.0914707069612355e-09,
];
/// `erf(x) / x - 1` in powers of `x^2`, for `|x| <= 1`.
const ERF: [f64; 13] = [
    0.1283791670955126,
    -0.3761263890318375,
    0.11283791670954879,
    -0.026866170645076792,
    0.0052239776248180145,
    -0.000854832698083379,
    0.0001205533111164271,
    -1.4925595266831182e-05,
    1.6461000484121368e-06,
    -1.6350312701054695e-07,
    1.4659775274047436e-08,
    -1.1372848856791674e-09,
    5.957176147748911e-11,
];
/// `erfc(x) exp(x^2)` as a ratio of polynomials, from 1/2 to [`LAST_ERFC`].
const ERFC: ([f64; 10], [f64; 11]) = (
    [
        0.9999999999466372,
        2.287576679434388,
        2.580835557503989,
        1.8513550686503932,
        0.9232375674377579,
        0.33109733151706683,
        0.08554229028890444,
        0.015447442559346066,
        0.001790908426678296,
        0.00010426402105174287,
    ],
    [
        1.0,
        3.4159558457061627,
        5.4353289754953655,
        5.320763955994195,
        3.5614101558833307,
        1.7106186935461865,
        0.600452279015018,
        0.15320691308041204,
        0.027472280634350768,
        0.003174302537477179,
        0.00018480316562410418,
    ],
);
/// Soon after this `erfc` is subnormal, and from 27.3 it is zero.
const LAST_ERFC: f64 = 26.5;
/// `lgamma(w + 1) / (w (w - 1))` as a ratio of polynomials, for `w` from 0 to 7.
const LOG_GAMMA: ([f64; 10], [f64; 11]) = (
    [
        0.5772156649015329,
        1.8981283190335172,
        2.495835148155266,
        1.6863160686818937,
        0.6280679154753774,
        0.12915890750446574,
        0.013999138363443601,
        0.0007216802292753089,
        1.4429268893203597e-05,
        6.83577166049983e-08,
    ],
    [
        1.0,
        3.7133082448857926,
        5.632374533096536,
        4.514144350175465,
        2.0703519750546167,
        0.5519905656212485,
        0.0835214303165944,
        0.0067361235289487885,
        0.00025736380444437324,
        3.7049161866792407e-06,
        1.135161458280561e-08,
    ],
);
/// `x` times the error of Stirling's formula, in powers of `1 / x^2`, from `x = 8` on.
const STIRLING: [f64; 6] = [
    0.0833333333333333,
    -0.002777777777606244,
    0.0007936506649488251,
    -0.0005952025951802608,
    0.0008372834512064689,
    -0.001652600445544065,
];

/// `exp(high + low)` for a small `low` and a sum of at most 708, with an error below 0.2 ULP
/// before its one last rounding.
#[inline(always)]
fn exp_of_sum<const N: usize>(high: Pack<N>, low: Pack<N>) -> Pack<N> {
    let rounded = doublings(high + low);
    let k = rounded - (ROUNDER + 1.0);
    let (r_high, r_low) = (k.neg_mul_add(LN_2, high), k.neg_mul_add(LN_2_REST, low));
    let r = r_high + r_low;
    let lead = r_high + 1.0;
    let rest = r.polynomial(&EXP).mul_add(r * r, (lead.taken_from(1.0) + r_high) + r_low);
    // Halved, because `doublings` counts one more.
    rest.mul_add(0.5, lead * 0.5).add_bits(rounded.shift_left::<52>())
}

#[inline(always)]
pub fn pow<const N: usize>(x: Pack<N>, y: Pack<N>) -> Served<N> {
    // log |x| = k ln 2 + 2 atanh(s) = lead + rest, with about 60 good bits.
    let size = x.abs();
    let power = nearest_power(size);
    let f = size.add_bits(1.0).sub_bits(power) - 1.0;
    let inverse = f.filled(1.0) / f.mul_add(0.5, 1.0);
    let twice_s = f * inverse;
    let s = twice_s * 0.5;
    let slip = s.neg_mul_add(f, f - twice_s) * inverse;
    let square = s * s;
    let tail = square.polynomial(&LOG).mul_add(s, slip).mul_add(square, slip);
    let k = exponent_of(power);
    let whole = k * SPLIT_LN_2[0];
    let lead = whole + twice_s;
    let rest = k.mul_add(SPLIT_LN_2[1], (whole - lead) + twice_s) + tail;

    let high = y * lead;
    let low = y.mul_add(rest, y.mul_add(lead, high ^ SIGN));
    // The tail is a plain number, so a large exponent would magnify its rounding.
    let unusual =
        high.beyond(707.0) | low.beyond(1.0 / 16.0) | size.outside(f64::MIN_POSITIVE, f64::MAX);
    let value = exp_of_sum(high, low);

    // Whole powers of negative numbers, and powers of zero, are too common to leave to scalar code.
    let rounded = y + ROUNDER;
    let fractional = y.filled(0.0).below((rounded - ROUNDER - y).abs());
    let sign = (rounded.shift_left::<63>() & x).without(fractional);
    let vanishes = size.below(f64::from_bits(1)) & y.filled(0.0).below(y);
    let unusual = (unusual | (fractional & x)).without(vanishes) | y.beyond(1e15);
    (value.without(vanishes) | sign, unusual)
}

#[inline(always)]
fn erf_near_zero<const N: usize>(x: Pack<N>) -> Pack<N> {
    (x * x).polynomial(&ERF).mul_add(x, x)
}

/// For sizes from 1/2 on. Those beyond [`LAST_ERFC`] give its value.
#[inline(always)]
fn erfc_of_size<const N: usize>(size: Pack<N>) -> Pack<N> {
    let size = size.min(LAST_ERFC);
    let high = (size ^ SIGN) * size;
    let ratio = size.polynomial(&ERFC.0) / size.polynomial(&ERFC.1);
    exp_of_sum(high, size.neg_mul_add(size, high ^ SIGN)) * ratio
}

#[inline(always)]
pub fn erf<const N: usize>(x: Pack<N>) -> Served<N> {
    let size = x.abs();
    let value = size.below(1.0).select(erf_near_zero(size), erfc_of_size(size).taken_from(1.0));
    (value | (x & SIGN), x.beyond(f64::INFINITY))
}

#[inline(always)]
pub fn erfc<const N: usize>(x: Pack<N>) -> Served<N> {
    let size = x.abs();
    let tail = erfc_of_size(size);
    let far = x.select(tail.taken_from(2.0), tail);
    let value = size.below(0.5).select(erf_near_zero(x).taken_from(1.0), far);
    let vanishes = x.filled(27.3).below(x);
    let subnormal = x.filled(LAST_ERFC).below(x).without(vanishes);
    (value.without(vanishes), subnormal | x.beyond(f64::INFINITY))
}

#[inline(always)]
pub fn lgamma<const N: usize>(x: Pack<N>) -> Served<N> {
    let log = kernels::log(x).0;
    let inverse = x.filled(1.0) / x;
    let correction = (inverse * inverse).polynomial(&STIRLING).mul_add(inverse, STIRLING_CONSTANT);
    let mut value = (x - 0.5).mul_add(log - 1.0, correction);
    let small = x.below(8.0);
    if small.any() {
        // The zeros at 1 and 2 are factored out. Below 1, lgamma(x) = lgamma(x + 1) - log(x).
        let shifted = x.below(1.0);
        let w = shifted.select(x, x - 1.0);
        let ratio = w.polynomial(&LOG_GAMMA.0) / w.polynomial(&LOG_GAMMA.1);
        value = small.select(w.mul_add(w, w ^ SIGN).mul_add(ratio, (log ^ SIGN) & shifted), value);
    }
    (value, x.outside(f64::MIN_POSITIVE, 1e300))
}
