//! The first stage of the auxiliary particle filter (Pitt and Shephard, 1999).
//!
//! Parents are chosen by weight times a guess at the coming likelihood, and the children's weights
//! undo that tilt. A guess can be near zero for a parent whose child then fits well, which would
//! give that child an enormous weight, or zero, which would bias the likelihood. So a share of the
//! parents is still chosen by weight alone, and no correction exceeds one over that share.

use fearless_simd::{f64x4, prelude::*};

use super::states::States;
use super::sweep::{LogWeights, Purpose, Turn, Worker};
use crate::columns::{BLOCK, ColumnsMut};
use crate::dispatch;
use crate::math;
use crate::memory::OutOfMemory;
use crate::parallel;
use crate::simd::Level;
use crate::tape::Frame;
use crate::weights::{Tally, WeightError, Weights};

/// A perfect guess loses about this share of its effective sample size. A useless one loses up to
/// a factor of one over it, as on models whose process noise is wider than their measurements'.
const UNTILTED_SHARE: f64 = 0.25;

#[derive(Debug)]
pub(super) struct LookAhead {
    pub guess: Frame,
    /// What the parents are chosen by.
    pub chances: Weights,
}

impl LookAhead {
    pub fn new(guess: Frame, capacity: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { guess, chances: Weights::with_capacity(capacity)? })
    }

    /// Sets `chances`, with `tilted` as working space.
    pub fn tilt(
        &mut self,
        level: Level,
        workers: &mut [Worker],
        turn: Turn,
        (states, weights): (&States, &Weights),
        tilted: &mut Weights,
    ) -> Result<(), WeightError> {
        let count = weights.count();
        parallel::for_each(workers, tilted.blocks_mut(count), |worker, block, (out, tally)| {
            let (lanes, len) = (out.len(), BLOCK.min(count - block * BLOCK));
            let (total, term) = (&mut worker.log_weights[..lanes], &mut worker.scores[..lanes]);
            let mut sum = LogWeights { total, term, started: false };
            sum.add(|term| weights.write_logarithms(level, block, term));
            sum.add(|term| {
                let stream = &mut turn.stream(Purpose::LookAhead, block);
                let (parents, none) = (states.columns().block(block), &mut ColumnsMut::none(lanes));
                self.guess.run(level, &mut worker.registers, stream, parents, none, term);
            });
            tally[0] = Tally::store(level, sum.total, len, out);
        });
        let (tilted, untilted_share) = match tilted.settle() {
            Ok(()) => (&*tilted, UNTILTED_SHARE),
            // No guess fits, which says nothing about the parents.
            Err(WeightError::AllZero) => (weights, 1.0),
            Err(error) => return Err(error),
        };
        parallel::for_each(workers, self.chances.blocks_mut(count), |_, block, (out, tally)| {
            let parts = [(tilted, 1.0 - untilted_share), (weights, untilted_share)];
            let [(tilted, first), (plain, second)] =
                parts.map(|(part, share)| (part.block(block), part.factor(block, share)));
            tally[0] = dispatch!(level, simd => Tally::store_lanes(simd, out, #[inline(always)] |at| {
                f64x4::from_slice(simd, &tilted[at..at + 4]).max(0.0) * first
                    + f64x4::from_slice(simd, &plain[at..at + 4]).max(0.0) * second
            }));
        });
        self.chances.settle()
    }

    /// The logarithm of each chosen parent's weight over its chance.
    pub fn write_corrections(
        &self,
        level: Level,
        weights: &Weights,
        ancestors: &[u32],
        out: &mut [f64],
    ) {
        let mut ratios = [1.0; BLOCK];
        for (ratio, &ancestor) in ratios.iter_mut().zip(ancestors) {
            *ratio =
                weights.normalised(ancestor as usize) / self.chances.normalised(ancestor as usize);
        }
        math::log(level, &ratios[..out.len()], out);
    }
}
