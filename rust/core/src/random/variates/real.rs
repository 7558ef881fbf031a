//! One number or a pack of them, behind one interface.

use std::ops::{Add, BitAnd, BitOr, Div, Mul, Sub};

use crate::math::{kernels, pack::Pack};
use crate::random::generator::{ALMOST_ONE, with_exponent};
use crate::simd::ROUNDER;

/// The elementary functions serve their usual range alone; elsewhere their values mean nothing.
pub trait Real:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
{
    type Mask: Copy + BitAnd<Output = Self::Mask> + BitOr<Output = Self::Mask>;

    /// Numbers of the same width, all equal to `value`.
    fn filled(self, value: f64) -> Self;
    /// False for NaN.
    fn less(self, other: Self) -> Self::Mask;
    fn any(mask: Self::Mask) -> bool;
    /// `a` and not `b`.
    fn unless(a: Self::Mask, b: Self::Mask) -> Self::Mask;
    fn select(mask: Self::Mask, set: Self, clear: Self) -> Self;
    /// Itself where the mask is set, else 0.
    fn only(self, mask: Self::Mask) -> Self;
    /// `self * b + c`, which may be rounded once or twice.
    fn mul_add(self, b: Self, c: Self) -> Self;
    /// Adds 1 where the mask is set to a tally, which starts as 0 and is read by `tallied`.
    fn tally(self, mask: Self::Mask) -> Self;
    fn tallied(self) -> Self;
    fn abs(self) -> Self;
    fn floor(self) -> Self;
    fn sqrt(self) -> Self;
    fn ln(self) -> Self;
    fn ln_1p(self) -> Self;
    fn exp(self) -> Self;
    fn sin(self) -> Self;
    /// Number `index` of the stream that its bits key, in the open interval (0, 1).
    fn keyed_uniform(self, index: u64) -> Self;

    #[inline(always)]
    fn below(self, limit: f64) -> Self::Mask {
        self.less(self.filled(limit))
    }

    #[inline(always)]
    fn above(self, limit: f64) -> Self::Mask {
        self.filled(limit).less(self)
    }

    /// Whether it is from 0 to `limit`.
    #[inline(always)]
    fn within(self, limit: f64) -> Self::Mask {
        Self::unless(self.below(limit.next_up()), self.below(0.0))
    }

    #[inline(always)]
    fn recip(self) -> Self {
        self.filled(1.0) / self
    }
}

/// A number in [1, 2), from Wang Yi's generator wyrand. Its one wide product is work for the
/// integer units, which are otherwise idle.
#[inline(always)]
fn keyed(key: f64, index: u64) -> f64 {
    let state = key.to_bits().wrapping_add((index + 1).wrapping_mul(0xa076_1d64_78bd_642f));
    let product = u128::from(state) * u128::from(state ^ 0xe703_7ed1_a0b4_28db);
    with_exponent((product >> 64) as u64 ^ product as u64, 1.0)
}

macro_rules! forward {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty = |$x:ident| $value:expr;)*) => {$(
        #[inline(always)]
        fn $name(self $(, $argument: $kind)*) -> $result {
            let $x = self;
            $value
        }
    )*};
}

impl Real for f64 {
    type Mask = bool;

    forward! {
        filled(value: f64) -> f64 = |_x| value;
        less(other: f64) -> bool = |x| x < other;
        only(mask: bool) -> f64 = |x| if mask { x } else { 0.0 };
        abs() -> f64 = |x| f64::abs(x);
        floor() -> f64 = |x| f64::floor(x);
        sqrt() -> f64 = |x| f64::sqrt(x);
        ln() -> f64 = |x| f64::ln(x);
        ln_1p() -> f64 = |x| f64::ln_1p(x);
        exp() -> f64 = |x| f64::exp(x);
        sin() -> f64 = |x| f64::sin(x);
        keyed_uniform(index: u64) -> f64 = |x| keyed(x, index) - ALMOST_ONE;
        mul_add(b: f64, c: f64) -> f64 = |x| x * b + c;
        tally(mask: bool) -> f64 = |x| x + f64::from(mask);
        tallied() -> f64 = |x| x;
    }

    #[inline(always)]
    fn any(mask: bool) -> bool {
        mask
    }

    #[inline(always)]
    fn unless(a: bool, b: bool) -> bool {
        a && !b
    }

    #[inline(always)]
    fn select(mask: bool, set: f64, clear: f64) -> f64 {
        if mask { set } else { clear }
    }
}

impl<const N: usize> Real for Pack<N> {
    type Mask = Self;

    forward! {
        filled(value: f64) -> Self = |x| Pack::filled(x, value);
        less(other: Self) -> Self = |x| Pack::below(x, other);
        only(mask: Self) -> Self = |x| x & mask;
        mul_add(b: Self, c: Self) -> Self = |x| Pack::mul_add(x, b, c);
        tally(mask: Self) -> Self = |x| x.sub_bits(mask);
        tallied() -> Self = |x| (x | ROUNDER) - ROUNDER;
        abs() -> Self = |x| Pack::abs(x);
        floor() -> Self = |x| Pack::floor(x);
        sqrt() -> Self = |x| Pack::sqrt(x);
        ln() -> Self = |x| kernels::log(x).0;
        ln_1p() -> Self = |x| kernels::log1p(x).0;
        exp() -> Self = |x| kernels::exp_in_range(x, kernels::reduce_exp(x));
        sin() -> Self = |x| kernels::sin(x).0;
    }

    #[inline(always)]
    fn keyed_uniform(self, index: u64) -> Self {
        let mut numbers = [[0.0; 4]; N];
        let numbers = numbers.as_flattened_mut();
        self.store(numbers);
        for number in numbers.iter_mut() {
            *number = keyed(*number, index);
        }
        Pack::load(self.part(0).token(), numbers) - ALMOST_ONE
    }

    #[inline(always)]
    fn any(mask: Self) -> bool {
        Pack::any(mask)
    }

    #[inline(always)]
    fn unless(a: Self, b: Self) -> Self {
        a.without(b)
    }

    #[inline(always)]
    fn select(mask: Self, set: Self, clear: Self) -> Self {
        Pack::select(mask, set, clear)
    }
}
