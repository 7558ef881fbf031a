//! Random streams that are addressed by a key, so that no thread's work depends on another's.
//!
//! A stream gives the same bits at every SIMD level. Slices may have any length, and multiples of
//! [`crate::simd::LANES`] are fastest. The numbers depend on how the draws are split into calls.

mod generator;
pub mod variates;
mod ziggurat;

use blake2::digest::consts::U8;
use blake2::{Blake2b, Digest};
use generator::Generator;

use crate::simd::Level;

/// A seed for work on the side: what `side_seed` gives in Python, for the tuple that is written out.
pub fn side_seed(key: &str) -> u64 {
    u64::from_be_bytes(Blake2b::<U8>::digest(key).into())
}

/// The random numbers of one (seed, step, block).
///
/// It is seeded at its first draw, so a stream that is offered and not used costs nothing.
pub struct Stream {
    key: [u64; 3],
    generator: Option<Generator>,
}

impl Stream {
    #[inline]
    pub fn new(seed: u64, step: u64, block: u64) -> Self {
        Self { key: [seed, step, block], generator: None }
    }

    #[inline]
    fn generator(&mut self) -> &mut Generator {
        let [seed, step, block] = self.key;
        self.generator.get_or_insert_with(|| Generator::new(seed, step, block))
    }

    /// One uniform number in the open interval (0, 1).
    #[inline]
    pub fn uniform(&mut self) -> f64 {
        self.generator().uniform()
    }

    /// Uniform numbers in the open interval (0, 1), with 52 random bits each.
    pub fn fill_uniform(&mut self, level: Level, out: &mut [f64]) {
        self.generator().fill::<true>(level, out);
    }

    /// Standard normal numbers.
    pub fn fill_normal(&mut self, level: Level, out: &mut [f64]) {
        ziggurat::fill::<ziggurat::Normal>(self.generator(), level, out);
    }

    /// Exponential numbers of mean 1, all above zero.
    pub fn fill_exponential(&mut self, level: Level, out: &mut [f64]) {
        ziggurat::fill::<ziggurat::Exponential>(self.generator(), level, out);
    }
}
