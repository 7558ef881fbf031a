//! Random streams that are addressed by a key, so that no thread's work depends on another's.

pub mod variates;

use crate::simd::Level;

/// The random numbers of one (seed, step, block).
pub struct Stream(u64);

impl Stream {
    pub fn new(seed: u64, step: u64, block: u64) -> Self {
        Self(mix(mix(mix(seed) ^ step) ^ block))
    }

    /// One uniform number in the open interval (0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        ((mix(self.0) >> 12) as f64 + 0.5) / (1u64 << 52) as f64
    }

    /// Uniform numbers in the open interval (0, 1).
    pub fn fill_uniform(&mut self, _: Level, out: &mut [f64]) {
        out.fill_with(|| self.uniform());
    }

    /// Standard normal numbers.
    pub fn fill_normal(&mut self, _: Level, out: &mut [f64]) {
        out.fill_with(|| {
            (-2.0 * self.uniform().ln()).sqrt() * (std::f64::consts::TAU * self.uniform()).cos()
        });
    }
}

fn mix(mut z: u64) -> u64 {
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}
