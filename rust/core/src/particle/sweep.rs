//! One pass over the cloud, which takes each block through a whole step.

use super::look_ahead::LookAhead;
use super::moments::{self, BlockMoments};
use super::states::{self, States};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::memory::{self, Buffer, OutOfMemory};
use crate::parallel;
use crate::random::Stream;
use crate::simd::Level;
use crate::tape::{Frame, Program, Registers};
use crate::weights::{Tally, Weights};

/// A cloud this large has left a core's own caches by the time that a sweep comes back to it.
const BEYOND_CACHE: usize = 30_000;

/// What random numbers are wanted for. Each purpose has its own streams in each turn.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Resampling,
    LookAhead,
    Jitter,
    Move,
    Likelihood,
    Jump,
}

/// Names the random streams of one move or one update.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Turn {
    pub seed: u64,
    pub number: u64,
}

impl Turn {
    pub fn step(self, purpose: Purpose) -> u64 {
        self.number << 4 | purpose as u64
    }

    #[inline]
    pub fn stream(self, purpose: Purpose, block: usize) -> Stream {
        Stream::new(self.seed, self.step(purpose), block as u64)
    }

    pub fn next(self) -> Self {
        Self { number: self.number.wrapping_add(1), ..self }
    }
}

/// One thread's working space.
#[derive(Debug)]
pub(crate) struct Worker {
    pub registers: Registers,
    /// Two blocks of states.
    pub staging: [Buffer; 2],
    pub log_weights: Buffer,
    pub scores: Buffer,
}

impl Worker {
    pub fn new<'a>(
        n_states: usize,
        programs: impl IntoIterator<Item = &'a Program>,
    ) -> Result<Self, OutOfMemory> {
        Ok(Self {
            registers: Registers::new(programs)?,
            staging: [Buffer::zeros(n_states * BLOCK)?, Buffer::zeros(n_states * BLOCK)?],
            log_weights: Buffer::zeros(BLOCK)?,
            scores: Buffer::zeros(BLOCK)?,
        })
    }
}

/// Where the new particles come from, and so what they weigh before they are scored.
#[derive(Clone, Copy)]
pub(super) enum Parents<'a> {
    /// Nowhere: they are drawn from the prior, with equal weights.
    None,
    /// Each particle is its own parent, and keeps its weight.
    Kept,
    /// Resampled, with equal weights unless a look-ahead tilted the choice.
    Chosen { ancestors: &'a [u32], tilt: Option<&'a LookAhead> },
}

/// What makes the new states, or their log-likelihoods.
#[derive(Clone, Copy)]
pub(super) enum Source<'a, T> {
    Nothing,
    Tape(&'a Frame),
    /// Computed by a batch model's callback.
    Given(T),
}

/// The particles from `first` on have no parent: they jump.
#[derive(Clone, Copy)]
pub(super) struct Jump<'a> {
    pub first: usize,
    /// None if the mover is given, and so has their states already.
    pub destination: Option<&'a Frame>,
    pub log_weight: f64,
}

pub(super) struct Sweep<'a> {
    pub level: Level,
    pub count: usize,
    pub states: &'a States,
    pub weights: &'a Weights,
    pub parents: Parents<'a>,
    pub jitter: Option<&'a Frame>,
    pub jump: Option<Jump<'a>>,
    /// A tape with one output more than there are states is a proposal, and that is its log-weight.
    pub mover: Source<'a, Columns<'a>>,
    pub scorer: Source<'a, &'a [f64]>,
    pub move_turn: Turn,
    pub score_turn: Turn,
    /// Not with angles or quaternions, whose moments need the whole cloud's direction first.
    pub sums_moments: bool,
}

impl Sweep<'_> {
    pub fn moves(&self) -> bool {
        !matches!(self.mover, Source::Nothing)
    }

    pub fn proposes(&self) -> bool {
        matches!(self.mover, Source::Tape(frame) if frame.program().n_outputs() > self.states.n_states())
    }

    pub fn scores(&self) -> bool {
        !matches!(self.scorer, Source::Nothing)
    }

    pub fn reweighs(&self) -> bool {
        self.scores() || !matches!(self.parents, Parents::Kept)
    }

    /// Writes `states` if the sweep `moves`, and `weights` if it `reweighs`.
    pub fn run(
        &self,
        workers: &mut [Worker],
        states: &mut States,
        weights: &mut Weights,
        moments: &mut BlockMoments,
    ) -> Result<(), OutOfMemory> {
        let lanes = crate::simd::padded(self.count);
        let states =
            if self.moves() { states.overwrite(self.count)? } else { ColumnsMut::none(lanes) };
        let outputs = (states, (weights.blocks_mut(self.count), moments.slots(self.count)));
        parallel::for_each(
            workers,
            outputs,
            |worker, block, (mut moved, ((stored, tally), slot))| {
                let len = BLOCK.min(self.count - block * BLOCK);
                let states = if self.moves() {
                    self.move_block(worker, block, len, &mut moved);
                    self.leave_the_dead(block, len, &mut moved);
                    moved.view()
                } else {
                    self.states.columns().block(block)
                };
                let (stored, total) = if self.reweighs() {
                    tally[0] = self.weigh_block(worker, block, len, states, stored);
                    (&*stored, tally[0].sum)
                } else {
                    (self.weights.block(block), self.weights.tally(block).sum)
                };
                if self.sums_moments {
                    moments::sum_block(self.level, states, stored, total, slot);
                }
            },
        );
        Ok(())
    }

    /// How many of a block's `len` particles do not jump.
    fn children(&self, block: usize, len: usize) -> usize {
        self.jump.map_or(len, |jump| jump.first.saturating_sub(block * BLOCK).min(len))
    }

    fn move_block(&self, worker: &mut Worker, block: usize, len: usize, out: &mut ColumnsMut) {
        let frame = match self.mover {
            Source::Tape(frame) => frame,
            Source::Given(states) => return states::copy(states.block(block), len, out),
            Source::Nothing => return,
        };
        let children = self.children(block, len);
        if children > 0 {
            self.move_children(frame, worker, block, children, out);
        }
        if let Some(destination) = self.jump.and_then(|jump| jump.destination)
            && children < len
        {
            let (n, lanes) = (self.states.n_states(), out.view().rows());
            let mut drawn = ColumnsMut::new(&mut worker.staging[0], BLOCK, n, lanes);
            let (stream, none) =
                (&mut self.move_turn.stream(Purpose::Jump, block), Columns::none(lanes));
            destination.run(self.level, &mut worker.registers, stream, none, &mut drawn, &mut []);
            for index in 0..n {
                out.column_mut(index)[children..len]
                    .copy_from_slice(&drawn.view().column(index)[children..len]);
            }
        }
        states::pad(out, len);
    }

    /// Impossible particles that are kept stay where they died.
    fn leave_the_dead(&self, block: usize, len: usize, out: &mut ColumnsMut) {
        if matches!(self.parents, Parents::Kept) {
            let before = self.states.columns().block(block);
            for lane in self.weights.dead_lanes(self.level, block) {
                for index in 0..before.count() {
                    out.column_mut(index)[lane] = before.column(index)[lane];
                }
            }
            states::pad(out, len);
        }
    }

    /// A proposal's log-weights are left in the worker's `log_weights`.
    fn move_children(
        &self,
        frame: &Frame,
        worker: &mut Worker,
        block: usize,
        len: usize,
        out: &mut ColumnsMut,
    ) {
        let (n, lanes) = (self.states.n_states(), out.view().rows());
        let [first, second] = &mut worker.staging;
        let mut gathered = ColumnsMut::new(first, BLOCK, n, lanes);
        let mut jittered = ColumnsMut::new(second, BLOCK, n, lanes);
        let mut parents = match self.parents {
            Parents::None => Columns::none(lanes),
            Parents::Kept => self.states.columns().block(block),
            Parents::Chosen { ancestors, .. } => {
                states::gather(
                    self.states.columns(),
                    &ancestors[block * BLOCK..][..len],
                    &mut gathered,
                );
                if self.count >= BEYOND_CACHE {
                    self.prefetch_parents(ancestors, block + 1);
                }
                gathered.view()
            }
        };
        if let Some(jitter) = self.jitter {
            let stream = &mut self.move_turn.stream(Purpose::Jitter, block);
            jitter.run(self.level, &mut worker.registers, stream, parents, &mut jittered, &mut []);
            parents = jittered.view();
        }
        if self.count >= BEYOND_CACHE {
            (0..n).for_each(|index| memory::prefetch(out.view().column(index)));
        }
        let stream = &mut self.move_turn.stream(Purpose::Move, block);
        frame.run(self.level, &mut worker.registers, stream, parents, out, &mut worker.log_weights);
    }

    /// Ancestors are sorted but for the wheel's, so a block's parents lie about a block apart.
    fn prefetch_parents(&self, ancestors: &[u32], block: usize) {
        let mut blocks = ancestors.chunks(BLOCK).skip(block);
        if let Some(&[first, .., last]) = blocks.next() {
            let (from, first) = (self.states.columns(), first as usize);
            let span = first..(last as usize + 1).min(first + 2 * BLOCK);
            let parents =
                (0..from.count()).filter_map(|index| from.column(index).get(span.clone()));
            parents.for_each(memory::prefetch);
        }
        memory::prefetch(blocks.next().unwrap_or_default());
    }

    fn weigh_block(
        &self,
        worker: &mut Worker,
        block: usize,
        len: usize,
        states: Columns,
        out: &mut [f64],
    ) -> Tally {
        let lanes = out.len();
        if self.count >= BEYOND_CACHE {
            memory::prefetch(out);
        }
        let mut sum = LogWeights {
            total: &mut worker.log_weights[..lanes],
            term: &mut worker.scores[..lanes],
            started: self.proposes(),
        };
        let children = self.children(block, len);
        match self.parents {
            Parents::Kept => sum.add(|term| self.weights.write_logarithms(self.level, block, term)),
            Parents::Chosen { ancestors, tilt: Some(tilt) } if children > 0 => sum.add(|term| {
                tilt.write_corrections(self.level, &ancestors[block * BLOCK..][..children], term)
            }),
            _ => {}
        }
        if let Some(jump) = self.jump.filter(|_| children < len) {
            if !std::mem::replace(&mut sum.started, true) {
                sum.total.fill(0.0);
            }
            sum.total[children..].fill(jump.log_weight);
        }
        match self.scorer {
            Source::Nothing => {}
            Source::Given(scores) => {
                sum.add(|term| term[..len].copy_from_slice(&scores[block * BLOCK..][..len]))
            }
            Source::Tape(frame) => sum.add(|term| {
                let stream = &mut self.score_turn.stream(Purpose::Likelihood, block);
                frame.run(
                    self.level,
                    &mut worker.registers,
                    stream,
                    states,
                    &mut ColumnsMut::none(lanes),
                    term,
                );
            }),
        }
        if matches!(self.parents, Parents::Kept) {
            let dead = self.weights.dead_lanes(self.level, block);
            dead.for_each(|lane| sum.total[lane] = f64::NEG_INFINITY);
        }
        if sum.started {
            Tally::store(self.level, sum.total, len, out)
        } else {
            Tally::store_equal(len, out)
        }
    }
}

/// A sum of blocks whose first term is written in place.
pub(super) struct LogWeights<'a> {
    pub total: &'a mut [f64],
    pub term: &'a mut [f64],
    pub started: bool,
}

impl LogWeights<'_> {
    #[inline]
    pub fn add(&mut self, write: impl FnOnce(&mut [f64])) {
        write(if self.started { self.term } else { self.total });
        if self.started {
            self.total.iter_mut().zip(&*self.term).for_each(|(total, term)| *total += term);
        }
        self.started = true;
    }
}
