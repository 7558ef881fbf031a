//! Four numbers that go through the same arithmetic.

use std::ops::{Add, AddAssign, Mul, Sub};

use fearless_simd::{Simd, SimdInto, f64x4};

pub const WIDTH: usize = 4;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Lanes(pub [f64; WIDTH]);

impl Lanes {
    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; WIDTH])
    }

    #[inline(always)]
    pub fn load<S: Simd>(self, simd: S) -> f64x4<S> {
        self.0.simd_into(simd)
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        Self(self.0.map(function))
    }
}

macro_rules! operator {
    ($name:ident, $method:ident $(, $assign:ident, $assigning:ident)?) => {
        impl $name for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                let ([a, b, c, d], [e, f, g, h]) = (self.0, other.0);
                Self([a.$method(e), b.$method(f), c.$method(g), d.$method(h)])
            }
        }

        impl $name<f64> for Lanes {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self.$method(Self::splat(other))
            }
        }

        $(impl $assign for Lanes {
            #[inline(always)]
            fn $assigning(&mut self, other: Self) {
                *self = (*self).$method(other);
            }
        })?
    };
}

operator!(Add, add, AddAssign, add_assign);
operator!(Sub, sub);
operator!(Mul, mul);
