//! Weighted paths, and the pass that moves, weighs and measures them.

use super::Failure;
use super::events::Events;
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::memory::OutOfMemory;
use crate::parallel;
use crate::particle::moments::{self, BlockMoments};
use crate::particle::sweep::{Purpose, Turn, Worker};
use crate::particle::{Moments, States, states};
use crate::simd::Level;
use crate::tape::Frame;
use crate::weights::{Tally, Weights};

pub(super) struct Population {
    pub paths: States,
    /// The weights of every estimate.
    pub weights: Weights,
    pub moments: Moments,
    /// The paths' own log-weights, without the tilt. Only their effective sample size is used.
    pub untilted: Weights,
    blocks: BlockMoments,
    capacity: usize,
}

/// What a pass starts from.
#[derive(Clone, Copy)]
pub(super) enum Parents<'a> {
    /// This many paths are drawn afresh.
    None(usize),
    Kept(&'a States),
    /// Their log-weights are set to zero.
    Resampled(&'a States, &'a [u32]),
    Branched(&'a States, &'a [u32]),
    AfterEvents(&'a States, &'a Events),
}

pub(super) struct Pass<'a> {
    pub level: Level,
    pub frame: &'a Frame,
    pub parents: Parents<'a>,
    pub turn: Turn,
    pub weighs_untilted: bool,
}

impl Population {
    pub fn new(n_states: usize, width: usize, capacity: usize) -> Result<Self, OutOfMemory> {
        Ok(Self {
            paths: States::with_capacity(width, capacity)?,
            weights: Weights::with_capacity(capacity)?,
            moments: Moments::zeros(n_states)?,
            untilted: Weights::with_capacity(capacity)?,
            blocks: BlockMoments::with_capacity(n_states, capacity)?,
            capacity,
        })
    }

    /// Makes room for `count` paths, and for some more up to `limit`. The paths may be lost.
    pub fn reserve(&mut self, count: usize, limit: usize) -> Result<(), OutOfMemory> {
        if count > self.capacity {
            let capacity = (count + count / 2).min(limit).max(count);
            *self = Self::new(self.moments.mean.len(), self.paths.n_states(), capacity)?;
        }
        Ok(())
    }

    /// Overwrites the population, which must have room.
    pub fn fill(&mut self, workers: &mut [Worker], pass: &Pass) -> Result<(), Failure> {
        let count = match pass.parents {
            Parents::None(count) => count,
            Parents::Kept(paths) => paths.count(),
            Parents::Resampled(_, ancestors) | Parents::Branched(_, ancestors) => ancestors.len(),
            Parents::AfterEvents(_, events) => events.offspring(),
        };
        let (level, n) = (pass.level, self.moments.mean.len());
        let weights = (self.weights.blocks_mut(count), self.untilted.blocks_mut(count));
        let outputs = ((self.paths.overwrite(count)?, self.blocks.slots(count)), weights);
        parallel::for_each(workers, outputs, |worker, block, ((mut moved, slot), weights)| {
            let len = BLOCK.min(count - block * BLOCK);
            pass.move_block(worker, block, len, n, &mut moved);
            let ((stored, tally), (untilted, untilted_tally)) = weights;
            let scores = &mut worker.scores[..stored.len()];
            tally[0] = Tally::store(level, scores, len, stored);
            moments::sum_block(level, moved.view().leading(n), stored, tally[0].sum, slot);
            if pass.weighs_untilted {
                scores.copy_from_slice(moved.view().column(n));
                untilted_tally[0] = Tally::store(level, scores, len, untilted);
            }
        });
        self.weights.settle()?;
        if pass.weighs_untilted {
            self.untilted.settle()?;
        }
        self.merge()
    }

    /// Overwrites the paths alone, with copies of those listed.
    pub fn select(&mut self, paths: &States, ancestors: &[u32]) -> Result<(), OutOfMemory> {
        states::gather(paths.columns(), ancestors, &mut self.paths.overwrite(ancestors.len())?);
        Ok(())
    }

    /// The moments of paths and weights that were restored, with the bits that `fill` gave.
    pub fn measure(&mut self, level: Level) -> Result<(), Failure> {
        let states = self.paths.columns().leading(self.moments.mean.len());
        let (weights, slots) = (&self.weights, self.blocks.slots(self.paths.count()));
        parallel::for_each(&mut [()], slots, |(), block, slot| {
            let (stored, total) = (weights.block(block), weights.tally(block).sum);
            moments::sum_block(level, states.block(block), stored, total, slot);
        });
        self.merge()
    }

    fn merge(&mut self) -> Result<(), Failure> {
        self.blocks.merge(&self.weights, &mut self.moments);
        self.moments.is_finite().then_some(()).ok_or(Failure::Invalid)
    }
}

impl Pass<'_> {
    /// Leaves the log-weights for the estimates in the worker's `scores`.
    fn move_block(
        &self,
        worker: &mut Worker,
        block: usize,
        len: usize,
        n_states: usize,
        moved: &mut ColumnsMut,
    ) {
        let (width, lanes) = (self.frame.program().n_outputs() - 1, moved.view().rows());
        let mut gathered = ColumnsMut::new(&mut worker.staging[0], BLOCK, width, lanes);
        let inputs = match self.parents {
            Parents::None(_) => Columns::none(lanes),
            Parents::Kept(paths) => paths.columns().block(block),
            Parents::Resampled(paths, ancestors) | Parents::Branched(paths, ancestors) => {
                let ancestors = &ancestors[block * BLOCK..][..len];
                states::gather(paths.columns().leading(width), ancestors, &mut gathered);
                if matches!(self.parents, Parents::Resampled(..)) {
                    gathered.column_mut(n_states).fill(0.0);
                }
                gathered.view()
            }
            Parents::AfterEvents(paths, events) => {
                let first = block * BLOCK;
                events.write_offspring(paths.columns(), first..first + len, &mut gathered);
                gathered.view()
            }
        };
        let (stream, moved) =
            (&mut self.turn.stream(Purpose::Move, block), &mut moved.leading(width));
        self.frame.run(
            self.level,
            &mut worker.registers,
            stream,
            inputs,
            moved,
            &mut worker.scores,
        );
        states::pad(moved, len);
    }
}
