//! How many particles a cloud needs: KLD sampling (Fox, 2003).
//!
//! A sample that occupies k bins is, with a chosen confidence, within a chosen Kullback-Leibler
//! divergence of its distribution once it has a size that grows with k. Fox counts bins while he
//! draws, one particle at a time. Here they are counted in the cloud that was drawn last, so the
//! count is known before a sweep begins, and does not depend on that sweep's random numbers.

use crate::columns::{BLOCK, Columns};
use crate::dispatch;
use crate::memory::{self, OutOfMemory};
use crate::simd::Level;

#[derive(Clone, Debug)]
pub struct AdaptiveCount {
    /// One for each state. An infinite bin leaves its state out.
    pub bin_sizes: Vec<f64>,
    pub min_particles: usize,
    /// The divergence that is allowed.
    pub error: f64,
    /// The standard normal quantile of the confidence.
    pub quantile: f64,
}

impl AdaptiveCount {
    pub(super) fn fits(&self, n_states: usize, capacity: usize) -> bool {
        self.bin_sizes.len() == n_states
            && self.bin_sizes.iter().all(|&size| size > 0.0)
            && (1..=capacity).contains(&self.min_particles)
            && (self.error > 0.0 && self.error <= 1.0)
            && (0.0..f64::INFINITY).contains(&self.quantile)
    }

    /// Wilson and Hilferty's chi-square quantile for `bins - 1` degrees, over twice the error.
    fn needed(&self, bins: usize) -> usize {
        let degrees = bins.saturating_sub(1) as f64;
        let variance = 2.0 / (9.0 * degrees);
        let root = 1.0 - variance + variance.sqrt() * self.quantile;
        // One bin gives NaN, which is cast to 0.
        let size = (degrees * root * root * root / (2.0 * self.error)).ceil() as usize;
        size.max(self.min_particles)
    }
}

/// Counts occupied bins, in a hash set that is never more than half full.
#[derive(Debug)]
pub(super) struct Census {
    rule: AdaptiveCount,
    capacity: usize,
    /// The fewest bins that call for every particle there is room for, or `capacity` if none do.
    enough: usize,
    /// The hash of a bin, or 0.
    slots: Vec<u64>,
}

impl Census {
    pub fn new(rule: AdaptiveCount, capacity: usize) -> Result<Self, OutOfMemory> {
        let enough = (1..capacity).find(|&bins| rule.needed(bins) >= capacity).unwrap_or(capacity);
        Ok(Self { rule, capacity, enough, slots: memory::filled(0, Self::room(enough))? })
    }

    fn room(bins: usize) -> usize {
        (2 * bins).next_power_of_two()
    }

    /// The size of sample that is called for by the spread of the first `count` states.
    pub fn needed(&mut self, level: Level, states: Columns, count: usize) -> usize {
        let slots = &mut self.slots[..Self::room(self.enough.min(count))];
        slots.fill(0);
        let mut bins = 0;
        for block in 0..count.div_ceil(BLOCK) {
            let mut hashes = [0; BLOCK];
            let hashes = &mut hashes[..BLOCK.min(count - block * BLOCK)];
            dispatch!(level, _ => hash_bins(states.block(block), &self.rule.bin_sizes, hashes));
            for &hash in &*hashes {
                bins += usize::from(insert(slots, hash | 1));
                if bins >= self.enough {
                    return self.rule.needed(bins).min(self.capacity);
                }
            }
        }
        self.rule.needed(bins)
    }
}

#[inline(always)]
fn hash_bins(states: Columns, bin_sizes: &[f64], hashes: &mut [u64]) {
    for (index, size) in bin_sizes.iter().enumerate() {
        for (hash, value) in hashes.iter_mut().zip(states.column(index)) {
            // Adding zero makes one bin of 0 and -0.
            let mixed = *hash ^ ((value / size).floor() + 0.0).to_bits();
            let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            *hash = (mixed ^ (mixed >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        }
    }
}

/// Whether the hash is new. The number of slots is a power of two, and one of them is empty.
fn insert(slots: &mut [u64], hash: u64) -> bool {
    let mut place = (hash >> 32) as usize;
    loop {
        let slot = &mut slots[place & (slots.len() - 1)];
        if *slot == 0 || *slot == hash {
            return std::mem::replace(slot, hash) == 0;
        }
        place += 1;
    }
}
