//! Several vectors worked in lockstep, so that one's latency hides behind the others.
//!
//! Kernels are written once, on quads of four numbers. A quad takes as many registers as the
//! processor's width asks for: one with AVX2, two with NEON. Both round alike.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Sub};

use fearless_simd::{f64x4, i64x4, mask64x4, prelude::*, u8x32, u64x4};

use crate::simd::Token;

pub const SIGN: f64 = -0.0;

type Quad = f64x4<Token>;

/// `4 * N` numbers. Used as a mask, a lane is set when its sign bit is.
#[derive(Clone, Copy)]
pub struct Pack<const N: usize> {
    token: Token,
    vectors: [Quad; N],
}

/// A pack, or a number that stands for a pack full of it.
pub trait Operand<const N: usize>: Copy {
    fn vector(self, token: Token, index: usize) -> Quad;
}

impl<const N: usize> Operand<N> for Pack<N> {
    #[inline(always)]
    fn vector(self, _: Token, index: usize) -> Quad {
        self.vectors[index]
    }
}

impl<const N: usize> Operand<N> for f64 {
    #[inline(always)]
    fn vector(self, token: Token, _: usize) -> Quad {
        Quad::splat(token, self)
    }
}

/// Returns its argument, and keeps the compiler from moving its computation past a later one.
///
/// Left alone, the compiler finishes one vector before it starts the next, to save registers. The
/// processor then waits on one long chain, which costs up to 40%.
#[inline(always)]
fn in_order(quad: Quad) -> Quad {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx")]
        #[inline]
        fn mention(vector: std::arch::x86_64::__m256d) {
            use std::arch::asm;
            // SAFETY: the assembly is a comment.
            unsafe {
                asm!("/* {0} */", in(ymm_reg) vector, options(nomem, nostack, preserves_flags))
            };
        }
        // SAFETY: the quad's token proves AVX2.
        unsafe { mention(quad.into()) };
    }
    quad
}

/// The first and the second numbers of four pairs.
#[inline(always)]
fn unzip(token: Token, pairs: [&[f64; 2]; 4]) -> (Quad, Quad) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the token proves AVX2, and each load is of one pair.
    unsafe {
        use std::arch::x86_64::{_mm256_loadu2_m128d, _mm256_unpackhi_pd, _mm256_unpacklo_pd};
        let even = _mm256_loadu2_m128d(pairs[2].as_ptr(), pairs[0].as_ptr());
        let odd = _mm256_loadu2_m128d(pairs[3].as_ptr(), pairs[1].as_ptr());
        (
            _mm256_unpacklo_pd(even, odd).simd_into(token),
            _mm256_unpackhi_pd(even, odd).simd_into(token),
        )
    }
    #[cfg(not(target_arch = "x86_64"))]
    (pairs.map(|pair| pair[0]).simd_into(token), pairs.map(|pair| pair[1]).simd_into(token))
}

#[inline(always)]
fn bits(quad: Quad) -> u64x4<Token> {
    quad.bitcast()
}

#[inline(always)]
fn signs(quad: Quad) -> mask64x4<Token> {
    quad.bitcast::<i64x4<Token>>().simd_lt(0)
}

/// Applies an expression to each quad in turn.
macro_rules! lockstep {
    ($pack:expr, |$a:ident $(, $operand:ident)*| $value:expr) => {{
        let mut pack = $pack;
        for index in 0..N {
            let $a = pack.vectors[index];
            $(let $operand = $operand.vector(pack.token, index);)*
            pack.vectors[index] = in_order($value);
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

macro_rules! operators {
    ($($operator:ident $name:ident($a:ident, $b:ident) = $value:expr;)*) => {$(
        impl<const N: usize, B: Operand<N>> $operator<B> for Pack<N> {
            type Output = Self;
            #[inline(always)]
            fn $name(self, $b: B) -> Self {
                lockstep!(self, |$a, $b| $value)
            }
        }
    )*};
}

operators! {
    Add add(a, b) = a + b;
    Sub sub(a, b) = a - b;
    Mul mul(a, b) = a * b;
    Div div(a, b) = a / b;
    BitAnd bitand(a, b) = (bits(a) & bits(b)).bitcast();
    BitOr bitor(a, b) = (bits(a) | bits(b)).bitcast();
    BitXor bitxor(a, b) = (bits(a) ^ bits(b)).bitcast();
}

impl<const N: usize> Pack<N> {
    pub const LEN: usize = 4 * N;

    #[inline(always)]
    pub fn splat(token: Token, value: f64) -> Self {
        Self { token, vectors: [Quad::splat(token, value); N] }
    }

    /// A pack of the same shape, full of `value`.
    #[inline(always)]
    pub fn filled(self, value: f64) -> Self {
        Self::splat(self.token, value)
    }

    #[inline(always)]
    pub fn load(token: Token, values: &[f64]) -> Self {
        let mut pack = Self::splat(token, 0.0);
        for index in 0..N {
            pack.vectors[index] = Quad::from_slice(token, &values[4 * index..][..4]);
        }
        pack
    }

    #[inline(always)]
    pub fn store(self, out: &mut [f64]) {
        for index in 0..N {
            self.vectors[index].store_slice(&mut out[4 * index..][..4]);
        }
    }

    /// One of the quads.
    #[inline(always)]
    pub fn part(self, index: usize) -> Pack<1> {
        Pack { token: self.token, vectors: [self.vectors[index]] }
    }

    methods! {
        /// `self * b + c`, rounded once.
        mul_add(a, b, c) = a.mul_add(b, c);
        /// `c - self * b`, rounded once.
        neg_mul_add(a, b, c) = (-a).mul_add(b, c);
        /// `b - self`.
        taken_from(a, b) = b - a;
        /// What NaN gives differs between processors, here and in `max`.
        min(a, b) = a.min(b);
        max(a, b) = a.max(b);
        sqrt(a) = a.sqrt();
        floor(a) = a.floor();
        abs(a) = a.abs();
        /// All ones where `self < b`.
        below(a, b) = a.simd_lt(b).to_vector().bitcast();
        /// `self & !b`.
        without(a, b) = (bits(a) & !bits(b)).bitcast();
        /// `set` where this mask is set, else `clear`.
        select(a, set, clear) = signs(a).select(set, clear);
        /// The wrapping sum of the bit patterns.
        add_bits(a, b) = (bits(a) + bits(b)).bitcast();
        sub_bits(a, b) = (bits(a) - bits(b)).bitcast();
        /// Moves each byte of a 128-bit half from the place that `b` names.
        shuffle_bytes(a, b) = a.swizzle_dyn_within_blocks(b.bitcast::<u8x32<Token>>());
    }

    #[inline(always)]
    pub fn shift_left<const BITS: u32>(self) -> Self {
        lockstep!(self, |a| (bits(a) << BITS).bitcast())
    }

    #[inline(always)]
    pub fn shift_right<const BITS: u32>(self) -> Self {
        lockstep!(self, |a| (bits(a) >> BITS).bitcast())
    }

    /// `table[i]` and `table[i + 1]`, where `i` is the bits of each key modulo `SIZE`.
    ///
    /// Plain loads of neighbouring pairs are several times faster than gather instructions.
    #[inline(always)]
    pub fn look_up_pairs<const SIZE: usize>(
        token: Token,
        table: &[f64],
        keys: &[f64],
    ) -> (Self, Self) {
        let table = &table[..=SIZE];
        let (mut firsts, mut seconds) = (Self::splat(token, 0.0), Self::splat(token, 0.0));
        for index in 0..N {
            let mut pairs = [&[0.0; 2]; 4];
            for (pair, key) in pairs.iter_mut().zip(&keys[4 * index..][..4]) {
                // SAFETY: the key is read through a reference, and as volatile only so that the
                // compiler does not extract it from a vector, which is slower.
                let key = unsafe { std::ptr::from_ref(key).cast::<u64>().read_volatile() };
                *pair = table[key as usize % SIZE..].first_chunk().expect("a pair starts there");
            }
            (firsts.vectors[index], seconds.vectors[index]) = unzip(token, pairs);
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
            bits |= (signs(self.vectors[index]).to_bitmask() as u32) << (4 * index);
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
    pub fn token(self) -> Token {
        self.token
    }

    #[inline(always)]
    pub fn lanes(self) -> [f64; 4] {
        self.vectors[0].into()
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let lanes = self.lanes();
        (lanes[0] + lanes[2]) + (lanes[1] + lanes[3])
    }

    #[inline(always)]
    pub fn from_bits(token: Token, bits: [u64; 4]) -> Self {
        Self::load(token, &bits.map(f64::from_bits))
    }

    #[inline(always)]
    pub fn to_bits(self) -> [u64; 4] {
        self.lanes().map(f64::to_bits)
    }
}
