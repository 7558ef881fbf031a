//! Several AVX2 vectors worked in lockstep, so that one's latency hides behind the others.

use std::arch::asm;
use std::arch::x86_64::*;
use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Sub};

use fearless_simd::{Avx2, SimdBase, SimdInto, f64x4};

pub const SIGN: f64 = -0.0;

/// `4 * N` numbers. Used as a mask, a lane is set when its sign bit is.
#[derive(Clone, Copy)]
pub struct Pack<const N: usize> {
    token: Avx2,
    vectors: [__m256d; N],
}

/// A pack, or a number that stands for a pack full of it.
pub trait Operand<const N: usize>: Copy {
    fn vector(self, token: Avx2, index: usize) -> __m256d;
}

impl<const N: usize> Operand<N> for Pack<N> {
    #[inline(always)]
    fn vector(self, _: Avx2, index: usize) -> __m256d {
        self.vectors[index]
    }
}

impl<const N: usize> Operand<N> for f64 {
    #[inline(always)]
    fn vector(self, token: Avx2, _: usize) -> __m256d {
        f64x4::splat(token, self).into()
    }
}

/// Returns its argument, and keeps the compiler from moving its computation past a later one.
///
/// Left alone, the compiler finishes one vector before it starts the next, to save registers. The
/// processor then waits on one long chain, which costs up to 40%.
#[target_feature(enable = "avx")]
#[inline]
fn in_order(vector: __m256d) -> __m256d {
    // SAFETY: the assembly is a comment.
    unsafe { asm!("/* {0} */", in(ymm_reg) vector, options(nomem, nostack, preserves_flags)) };
    vector
}

/// Applies an expression of register-only intrinsics to each vector in turn.
macro_rules! lockstep {
    ($pack:expr, |$a:ident $(, $operand:ident)*| $value:expr) => {{
        let mut pack = $pack;
        for index in 0..N {
            let $a = pack.vectors[index];
            $(let $operand = $operand.vector(pack.token, index);)*
            // SAFETY: the token proves AVX2 and FMA, and these intrinsics touch no memory.
            pack.vectors[index] = unsafe { in_order($value) };
        }
        pack
    }};
}

macro_rules! methods {
    ($($(#[$doc:meta])* $name:ident($a:ident $(, $operand:ident)*) = $value:expr;)*) => {$(
        $(#[$doc])*
        #[inline(always)]
        pub fn $name(self $(, $operand: impl Operand<N>)*) -> Self {
            lockstep!(self, |$a $(, $operand)*| $value)
        }
    )*};
}

macro_rules! on_bits {
    ($intrinsic:expr, $($vector:ident),+) => {
        _mm256_castsi256_pd($intrinsic($(_mm256_castpd_si256($vector)),+))
    };
}

macro_rules! operators {
    ($($operator:ident $name:ident $intrinsic:ident;)*) => {$(
        impl<const N: usize, B: Operand<N>> $operator<B> for Pack<N> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, b: B) -> Self {
                lockstep!(self, |a, b| $intrinsic(a, b))
            }
        }
    )*};
}

operators! {
    Add add _mm256_add_pd; Sub sub _mm256_sub_pd; Mul mul _mm256_mul_pd; Div div _mm256_div_pd;
    BitAnd bitand _mm256_and_pd; BitOr bitor _mm256_or_pd; BitXor bitxor _mm256_xor_pd;
}

impl<const N: usize> Pack<N> {
    pub const LEN: usize = 4 * N;

    #[inline(always)]
    pub fn splat(token: Avx2, value: f64) -> Self {
        Self { token, vectors: [f64x4::splat(token, value).into(); N] }
    }

    /// A pack of the same shape, full of `value`.
    #[inline(always)]
    pub fn filled(self, value: f64) -> Self {
        Self::splat(self.token, value)
    }

    #[inline(always)]
    pub fn load(token: Avx2, values: &[f64]) -> Self {
        let mut pack = Self::splat(token, 0.0);
        for index in 0..N {
            pack.vectors[index] = f64x4::from_slice(token, &values[4 * index..][..4]).into();
        }
        pack
    }

    #[inline(always)]
    pub fn store(self, out: &mut [f64]) {
        for index in 0..N {
            let vector: f64x4<Avx2> = self.vectors[index].simd_into(self.token);
            vector.store_slice(&mut out[4 * index..][..4]);
        }
    }

    /// One of the vectors.
    #[inline(always)]
    pub fn part(self, index: usize) -> Pack<1> {
        Pack { token: self.token, vectors: [self.vectors[index]] }
    }

    methods! {
        /// `self * b + c`, rounded once.
        mul_add(a, b, c) = _mm256_fmadd_pd(a, b, c);
        /// `c - self * b`, rounded once.
        neg_mul_add(a, b, c) = _mm256_fnmadd_pd(a, b, c);
        /// `b - self`.
        taken_from(a, b) = _mm256_sub_pd(b, a);
        min(a, b) = _mm256_min_pd(a, b);
        max(a, b) = _mm256_max_pd(a, b);
        sqrt(a) = _mm256_sqrt_pd(a);
        floor(a) = _mm256_floor_pd(a);
        abs(a) = _mm256_andnot_pd(_mm256_set1_pd(SIGN), a);
        /// All ones where `self < b`.
        below(a, b) = _mm256_cmp_pd::<_CMP_LT_OQ>(a, b);
        /// `self & !b`.
        without(a, b) = _mm256_andnot_pd(b, a);
        /// `set` where this mask is set, else `clear`.
        select(a, set, clear) = _mm256_blendv_pd(clear, set, a);
        /// The wrapping sum of the bit patterns.
        add_bits(a, b) = on_bits!(_mm256_add_epi64, a, b);
        sub_bits(a, b) = on_bits!(_mm256_sub_epi64, a, b);
        /// Moves each byte of a 128-bit half from the place that `b` names.
        shuffle_bytes(a, b) = on_bits!(_mm256_shuffle_epi8, a, b);
    }

    #[inline(always)]
    pub fn shift_left<const BITS: i32>(self) -> Self {
        lockstep!(self, |a| on_bits!(_mm256_slli_epi64::<BITS>, a))
    }

    #[inline(always)]
    pub fn shift_right<const BITS: i32>(self) -> Self {
        lockstep!(self, |a| on_bits!(_mm256_srli_epi64::<BITS>, a))
    }

    /// `table[i]` and `table[i + 1]`, where `i` is the bits of each key modulo `SIZE`.
    ///
    /// Plain loads of neighbouring pairs are several times faster than gather instructions.
    #[inline(always)]
    pub fn look_up_pairs<const SIZE: usize>(
        token: Avx2,
        table: &[f64],
        keys: &[f64],
    ) -> (Self, Self) {
        let table = table[..=SIZE].as_ptr();
        let (mut firsts, mut seconds) = (Self::splat(token, 0.0), Self::splat(token, 0.0));
        for index in 0..N {
            let keys = &keys[4 * index..][..4];
            // SAFETY: the token proves AVX2; each offset is below SIZE, and the table has SIZE + 1
            // entries. The keys are read through a reference, and as volatile only so that the
            // compiler does not extract them from a vector, which is slower.
            unsafe {
                let pair = |lane: usize| {
                    table.add(
                        std::ptr::from_ref(&keys[lane]).cast::<u64>().read_volatile() as usize
                            % SIZE,
                    )
                };
                let even = _mm256_loadu2_m128d(pair(2), pair(0));
                let odd = _mm256_loadu2_m128d(pair(3), pair(1));
                firsts.vectors[index] = _mm256_unpacklo_pd(even, odd);
                seconds.vectors[index] = _mm256_unpackhi_pd(even, odd);
            }
        }
        (firsts, seconds)
    }

    /// A mask of the lanes whose magnitude is above `limit`, or NaN.
    #[inline(always)]
    pub fn beyond(self, limit: f64) -> Self {
        self.filled(limit).sub_bits(self.abs())
    }

    /// A mask of the lanes that are NaN or outside `[low, high]`, where `low` is not negative.
    #[inline(always)]
    pub fn outside(self, low: f64, high: f64) -> Self {
        self.sub_bits(low) | self.filled(high).sub_bits(self)
    }

    /// The polynomial with these coefficients, the constant one first.
    #[inline(always)]
    pub fn polynomial(self, coefficients: &[f64]) -> Self {
        let last = coefficients.len() - 1;
        let mut value = self.filled(coefficients[last]);
        for index in (0..last).rev() {
            value = value.mul_add(self, coefficients[index]);
        }
        value
    }

    /// This mask with one bit a lane.
    #[inline(always)]
    pub fn bitmask(self) -> u32 {
        let mut bits = 0;
        for index in 0..N {
            // SAFETY: the token proves AVX2.
            bits |= (unsafe { _mm256_movemask_pd(self.vectors[index]) } as u32) << (4 * index);
        }
        bits
    }

    /// Whether any lane of this mask is set.
    #[inline(always)]
    pub fn any(self) -> bool {
        let mut union = self.part(0);
        for index in 1..N {
            union = union | self.part(index);
        }
        union.bitmask() != 0
    }
}

/// The positions of the set bits, lowest first.
#[inline(always)]
pub fn set_bits(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        position
    })
}

impl Pack<1> {
    #[inline(always)]
    pub fn into_vector(self) -> (Avx2, f64x4<Avx2>) {
        (self.token, self.vectors[0].simd_into(self.token))
    }

    #[inline(always)]
    pub fn from_vector(vector: f64x4<Avx2>) -> Self {
        Self { token: vector.simd, vectors: [vector.into()] }
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let lanes = self.into_vector().1;
        (lanes[0] + lanes[2]) + (lanes[1] + lanes[3])
    }

    #[inline(always)]
    pub fn from_bits(token: Avx2, bits: [u64; 4]) -> Self {
        Self::load(token, &bits.map(f64::from_bits))
    }

    #[inline(always)]
    pub fn to_bits(self) -> [u64; 4] {
        <[f64; 4]>::from(self.into_vector().1).map(f64::to_bits)
    }
}
