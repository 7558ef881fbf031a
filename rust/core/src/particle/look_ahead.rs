//! The first stage of the auxiliary particle filter (Pitt and Shephard, 1999).
//!
//! Parents are chosen by weight times a guess at the coming likelihood, and the children's weights
//! undo that tilt. A guess can be near zero for a parent whose child then fits well, which would
//! give that child an enormous weight, or zero, which would bias the likelihood. So a share of the
//! parents is still chosen by weight alone, and no correction exceeds one over that share.

use fearless_simd::{f64x4, prelude::*};

use super::states::States;
use super::sweep::{Purpose, Turn, Worker};
use crate::columns::{BLOCK, ColumnsMut};
use crate::dispatch;
use crate::math;
use crate::memory::{Buffer, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::simd::{LANES, Level, padded};
use crate::tape::Frame;
use crate::weights::{Tally, WeightError, Weights};

/// A perfect guess loses about this share of its effective sample size. A useless one loses up to
/// a factor of one over it, as on models whose process noise is wider than their measurements'.
const UNTILTED_SHARE: f64 = 0.25;

/// Keeps a boost finite in a block that has next to no weight.
const LARGEST_BOOST: f64 = 1e290;

#[derive(Debug)]
pub(super) struct LookAhead {
    pub guess: Frame,
    /// Each particle's chance over its weight, before the chances are normalised.
    boosts: Buffer,
    /// The logarithm of the sum of the chances.
    log_total: f64,
}

impl LookAhead {
    pub fn new(guess: Frame, capacity: usize) -> Result<Self, OutOfMemory> {
        let boosts = Buffer::zeros(padded(capacity))?;
        Ok(Self { guess, boosts, log_total: 0.0 })
    }

    /// Sets `chances`, which the parents are chosen by.
    pub fn tilt(
        &mut self,
        level: Level,
        workers: &mut [Worker],
        turn: Turn,
        (states, weights): (&States, &Weights),
        chances: &mut Weights,
    ) -> Result<(), WeightError> {
        let Self { guess, boosts, .. } = self;
        let count = weights.count();
        let boosts = &mut boosts[..padded(count)];
        // The boosts first hold the guessed likelihoods, relative to their block's best, and the
        // tallies those of weight times guess.
        let blocks = (Chunks::new(boosts, BLOCK), chances.blocks_mut(count));
        parallel::for_each(workers, blocks, |worker, block, (guesses, (_, tally))| {
            let (lanes, len) = (guesses.len(), BLOCK.min(count - block * BLOCK));
            let (parents, none) = (states.columns().block(block), &mut ColumnsMut::none(lanes));
            let stream = &mut turn.stream(Purpose::LookAhead, block);
            let scores = &mut worker.scores[..lanes];
            guess.run(level, &mut worker.registers, stream, parents, none, scores);
            weights.dead_lanes(level, block).for_each(|lane| scores[lane] = f64::NEG_INFINITY);
            let peak = Tally::store(level, scores, len, guesses).peak + weights.tally(block).peak;
            let sum = dispatch!(level, simd => weighted_sum(simd, weights.block(block), guesses));
            tally[0] = Tally { peak, sum, sum_of_squares: 0.0 };
        });
        let log_total = match chances.settle() {
            Ok(()) => Some(chances.log_total()),
            // No guess fits, which says nothing about the parents.
            Err(WeightError::AllZero) => None,
            Err(error) => return Err(error),
        };
        let blocks = (Chunks::new(boosts, BLOCK), chances.blocks_mut(count));
        parallel::for_each(workers, blocks, |_, block, (boosts, (out, tally))| {
            let (stored, factor) = (weights.block(block), weights.factor(block, 1.0));
            let mass = log_total.map_or(0.0, |total| (tally[0].peak - total).exp());
            let gain = ((1.0 - UNTILTED_SHARE) * mass / factor).min(LARGEST_BOOST);
            tally[0] = dispatch!(level, simd => {
                for four in boosts.as_chunks_mut::<4>().0 {
                    (plain(simd, four) * gain + UNTILTED_SHARE).store_slice(four);
                }
                Tally::store_lanes(simd, out, #[inline(always)] |at| {
                    plain(simd, &stored[at..at + 4]) * factor * plain(simd, &boosts[at..at + 4])
                })
            });
        });
        chances.settle()?;
        self.log_total = chances.log_total();
        Ok(())
    }

    /// The logarithm of each chosen parent's weight over its chance.
    pub fn write_corrections(&self, level: Level, ancestors: &[u32], out: &mut [f64]) {
        let (mut boosts, all) = ([1.0; BLOCK], &*self.boosts);
        for (boost, &ancestor) in boosts.iter_mut().zip(ancestors) {
            *boost = all[ancestor as usize];
        }
        math::log(level, &boosts[..out.len()], out);
        let log_total = self.log_total;
        dispatch!(level, _ => for value in &mut out[..ancestors.len()] {
            *value = log_total - *value;
        });
    }
}

/// Four stored weights as plain ones.
#[inline(always)]
fn plain<S: Simd>(simd: S, stored: &[f64]) -> f64x4<S> {
    f64x4::from_slice(simd, stored).max(0.0)
}

/// Of two blocks of stored weights.
#[inline(always)]
fn weighted_sum<S: Simd>(simd: S, left: &[f64], right: &[f64]) -> f64 {
    let mut sums = [f64x4::splat(simd, 0.0); LANES / 4];
    for (left, right) in left.as_chunks::<LANES>().0.iter().zip(right.as_chunks::<LANES>().0) {
        for (part, sum) in sums.iter_mut().enumerate() {
            *sum += plain(simd, &left[4 * part..][..4]) * plain(simd, &right[4 * part..][..4]);
        }
    }
    ((sums[0] + sums[1]) + (sums[2] + sums[3])).reduce_sum()
}
