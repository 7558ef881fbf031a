//! Resampling: from weights to the indices of the particles that are copied.
//!
//! Every scheme but the wheel works in two stages. A short serial one decides how many offspring
//! each block of particles gets, and so where in the output they go. Then the blocks write their
//! stretches in parallel. The indices come out sorted, and a zero weight is never picked.

mod comb;
mod independent;
mod lineage;
mod wheel;

use crate::columns::BLOCK;
use crate::memory::{self, OutOfMemory};
use crate::simd::{Level, ROUNDER};
use crate::weights::Weights;

/// Indices are 32 bits wide.
pub const MAX_PARTICLES: usize = i32::MAX as usize;

/// The step of a resampling on its own, which keeps its draws apart from all others of its seed.
pub const ASIDE: u64 = u64::MAX - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Systematic,
    Stratified,
    Multinomial,
    Residual,
    Roulette,
}

impl Scheme {
    pub const NAMED: [(&str, Scheme); 5] = [
        ("systematic", Scheme::Systematic),
        ("stratified", Scheme::Stratified),
        ("multinomial", Scheme::Multinomial),
        ("residual", Scheme::Residual),
        ("roulette", Scheme::Roulette),
    ];

    pub fn from_name(name: &str) -> Option<Scheme> {
        Self::NAMED.iter().find(|(known, _)| *known == name).map(|&(_, scheme)| scheme)
    }
}

/// The circumstances of one resampling. Its random streams are `(seed, step, any block)`.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    pub level: Level,
    pub threads: usize,
    pub seed: u64,
    pub step: u64,
}

impl Draw {
    fn stream(&self, block: usize) -> crate::random::Stream {
        crate::random::Stream::new(self.seed, self.step, block as u64)
    }

    /// The stream of the serial stage, which no block has.
    fn serial_stream(&self) -> crate::random::Stream {
        self.stream(usize::MAX)
    }
}

/// A scheme and its working space.
#[derive(Debug)]
pub struct Resampler {
    scheme: Scheme,
    /// Where each block's offspring begin in the output, and where the last one's end.
    bounds: Vec<usize>,
    /// One running total for each block; for the wheel, one for each particle.
    totals: Vec<f64>,
}

impl Resampler {
    /// For clouds of up to `capacity` particles.
    pub fn new(scheme: Scheme, capacity: usize) -> Result<Self, OutOfMemory> {
        let blocks = capacity.div_ceil(BLOCK);
        let totals = if scheme == Scheme::Roulette { blocks * BLOCK } else { blocks };
        Ok(Self {
            scheme,
            bounds: memory::filled(0, blocks + 1)?,
            totals: memory::filled(0.0, totals)?,
        })
    }

    /// Fills `ancestors` with indices into the settled `weights`.
    pub fn resample(&mut self, weights: &Weights, draw: Draw, ancestors: &mut [u32]) {
        assert!(weights.count().max(ancestors.len()) <= MAX_PARTICLES);
        let blocks = weights.n_blocks();
        let space =
            Space { bounds: &mut self.bounds[..=blocks], totals: &mut self.totals[..blocks] };
        match self.scheme {
            Scheme::Systematic => {
                comb::systematic(weights, draw, draw.serial_stream().uniform(), space, ancestors)
            }
            Scheme::Stratified => comb::stratified(weights, draw, space, ancestors),
            Scheme::Multinomial => independent::multinomial(weights, draw, space, ancestors),
            Scheme::Residual => independent::residual(weights, draw, space, ancestors),
            Scheme::Roulette => wheel::spin(weights, draw, &mut self.totals, ancestors),
        }
    }
}

struct Space<'a> {
    bounds: &'a mut [usize],
    totals: &'a mut [f64],
}
