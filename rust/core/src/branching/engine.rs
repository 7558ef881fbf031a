//! The filter: which passes make a step, and what is kept of them.

use std::mem::swap;

use super::events::{Candidates, Events};
use super::offspring::{Nursery, childless};
use super::population::{Parents, Pass, Population};
use super::{Failure, PLAN_LEN, Plan, Programs, SLICE_LEN, Settings, Slice, require};
use crate::columns::BLOCK;
use crate::memory::{self, OutOfMemory};
use crate::particle::States;
use crate::particle::sweep::{Purpose, Turn, Worker};
use crate::resample::{Draw, MAX_PARTICLES, Resampler, Scheme};
use crate::tape::Frame;
use crate::weights::Weights;

/// The bound on the intensity, over the largest one on any path as a slice begins.
const BOUND_MARGIN: f64 = 1.2;
/// The most candidate events that a path may expect in one slice.
const EVENTS_PER_SLICE: f64 = 0.1;
/// A row that needs more slices than this is refused, as it could not be interrupted.
const MAX_SLICES: f64 = 2000.0;
/// The work, in additions, that makes another thread worth waking.
const WORK_PER_THREAD: usize = 30_000;
/// What weighing and measuring cost for one path, in additions.
const FIXED_COST: usize = 20;
/// Where a row holds its `dt`.
const DT: usize = 2;

/// All that a step changes, apart from the population and the memory.
#[derive(Clone, Copy)]
pub(super) struct Ledger {
    pub turn: Turn,
    pub branchings: u64,
    pub deaths: u64,
    /// Whether the weights have grown so uneven that the next step resamples.
    pub degenerate: bool,
    /// Whether the last step was a bridge, which leaves weights that branching cannot carry.
    pub bridged: bool,
}

pub struct Engine {
    pub(super) settings: Settings,
    pub(super) current: Population,
    pub(super) spare: Population,
    pub(super) ledger: Ledger,
    /// The last row, then the memory.
    pub(super) past: Vec<f64>,
    shared: Vec<f64>,
    initial: Frame,
    plan: Frame,
    advance: Frame,
    bridge: Frame,
    branch: Option<Frame>,
    intensity: Option<Frame>,
    workers: Vec<Worker>,
    nursery: Nursery,
    events: Events,
    /// The parents in any slice that does not start from the current population.
    aside: States,
    resampler: Resampler,
    ancestors: Vec<u32>,
    /// If it is followed: each path's ancestor at the time of asking.
    lineage: Option<Vec<u32>>,
    pending_lineage: Option<Vec<u32>>,
}

impl Engine {
    /// It has no paths until it is started.
    pub fn new(settings: Settings, programs: Programs) -> Result<Self, Failure> {
        let Programs { initial, plan, advance, bridge, branch, intensity } = programs;
        let Settings { row_len, n_observed: m, n_paths, max_paths, .. } = settings;
        require(
            m > 0 && initial.n_outputs() > 2 && plan.n_outputs() >= PLAN_LEN + m,
            "too few outputs",
        )?;
        require(0 < n_paths && n_paths <= max_paths && max_paths <= MAX_PARTICLES, "path counts")?;
        let (n, n_memory) = (initial.n_outputs() - 2, plan.n_outputs() - PLAN_LEN);
        let (width, n_shared) = (n + 1 + m, 2 * row_len + n_memory + 2 * n + SLICE_LEN);
        let expected = [
            (Some(&initial), 0, n + 2),
            (Some(&plan), 0, PLAN_LEN + n_memory),
            (Some(&advance), n + 1, n + 2),
            (Some(&bridge), width, width + 1),
            (branch.as_ref(), n, n + 2),
            (intensity.as_ref(), n, 1),
        ];
        for (program, inputs, outputs) in expected {
            let shape = program.map(|p| (p.n_varying(), p.n_outputs(), p.n_shared()));
            let fits = shape.is_none_or(|shape| shape == (inputs, outputs, n_shared));
            require(fits && row_len > DT, "a program has the wrong shape")?;
        }
        let cost = FIXED_COST + advance.cost() + branch.as_ref().map_or(0, |branch| branch.cost());
        let useful = (n_paths * cost / WORK_PER_THREAD).clamp(1, n_paths.div_ceil(BLOCK));
        let all = || expected.iter().filter_map(|(program, ..)| program.map(|program| &**program));
        let workers = (0..settings.threads.clamp(1, useful)).map(|_| Worker::new(width, all()));
        let turn = Turn { seed: 0, number: 0 };
        Ok(Self {
            workers: workers.collect::<Result<_, _>>()?,
            current: Population::new(n, width, n_paths)?,
            spare: Population::new(n, width, n_paths)?,
            ledger: Ledger { turn, branchings: 0, deaths: 0, degenerate: false, bridged: false },
            past: vec![0.0; row_len + n_memory],
            shared: vec![0.0; n_shared],
            nursery: Nursery::new(n, 0)?,
            events: Events::default(),
            aside: States::with_capacity(width, 0)?,
            resampler: Resampler::new(Scheme::Systematic, max_paths)?,
            ancestors: Vec::new(),
            lineage: None,
            pending_lineage: None,
            initial: Frame::new(initial),
            plan: Frame::new(plan),
            advance: Frame::new(advance),
            bridge: Frame::new(bridge),
            branch: branch.map(Frame::new),
            intensity: intensity.map(Frame::new),
            settings,
        })
    }

    pub fn row_len(&self) -> usize {
        self.settings.row_len
    }

    pub fn paths(&self) -> &States {
        &self.current.paths
    }

    pub fn weights(&self) -> &Weights {
        &self.current.weights
    }

    pub fn memory(&self) -> &[f64] {
        &self.past[self.settings.row_len..]
    }

    /// The mean, the covariance, the effective sample size, and the counts of paths, branchings
    /// and deaths.
    pub fn summary(&self) -> impl Iterator<Item = f64> {
        let (Population { moments, weights, .. }, ledger) = (&self.current, self.ledger);
        let counts = [weights.count() as u64, ledger.branchings, ledger.deaths];
        let moments = moments.mean.iter().chain(&moments.covariance).copied();
        moments.chain([weights.ess()]).chain(counts.map(|count| count as f64))
    }

    /// Each path's ancestor at the last call, if that call asked to `follow` them.
    pub fn follow_lineage(&mut self, follow: bool) -> Vec<u32> {
        let own = follow.then(|| (0..self.current.paths.count() as u32).collect());
        std::mem::replace(&mut self.lineage, own).unwrap_or_default()
    }

    /// Draws the paths from the prior.
    pub fn start(&mut self, seed: u64, row: &[f64], memory: &[f64]) -> Result<(), Failure> {
        require(row.len() == self.row_len() && memory.len() == self.memory().len(), "lengths")?;
        self.shared[..row.len()].copy_from_slice(row);
        self.initial.prepare(&self.shared);
        let (level, turn) = (self.settings.level, Turn { seed, number: 0 });
        let parents = Parents::None(self.settings.n_paths);
        self.spare.reserve(self.settings.n_paths, 0)?;
        let pass = Pass { level, frame: &self.initial, parents, turn, weighs_untilted: false };
        self.spare.fill(&mut self.workers, &pass)?;
        swap(&mut self.current, &mut self.spare);
        let turn = turn.next();
        self.ledger = Ledger { turn, branchings: 0, deaths: 0, degenerate: false, bridged: false };
        self.past = [row, memory].concat();
        self.lineage = None;
        Ok(())
    }

    /// Takes a row, in no time unless `predict`, and returns its log-likelihood.
    ///
    /// A row that the plan finds too long is refused, unless the caller vouches that it is `short`.
    pub fn advance(&mut self, row: &[f64], predict: bool, short: bool) -> Result<f64, Failure> {
        require(row.len() == self.row_len(), "the row has the wrong length")?;
        require(self.current.paths.count() > 0, "it has not been started")?;
        let mut ledger = self.ledger;
        self.share(row, predict);
        let mut plan = self.make_plan(ledger.degenerate);
        let branches = self.branch.is_some() && !plan.bridges;
        let resamples = ledger.degenerate || (branches && ledger.bridged);
        if resamples != ledger.degenerate {
            plan = self.make_plan(true);
        }
        if plan.jumps || (plan.is_long && !short) {
            return Err(if plan.jumps { Failure::Jump } else { Failure::Long });
        }
        self.pending_lineage.clone_from(&self.lineage);
        let mut entered = self.current.weights.log_total();
        if resamples {
            self.resample(&mut ledger)?;
            entered = (self.ancestors.len() as f64).ln();
        }
        if branches {
            self.branch_paths(&mut ledger, resamples)?;
            ledger.degenerate = false;
        } else {
            self.weigh_paths(&mut ledger, resamples, plan.bridges)?;
        }
        ledger.bridged = plan.bridges;
        let log_likelihood = self.spare.weights.log_total() - entered + plan.log_factor;
        swap(&mut self.current, &mut self.spare);
        swap(&mut self.lineage, &mut self.pending_lineage);
        self.ledger = ledger;
        let past = row.iter().copied().chain(self.plan.scalar_outputs().skip(PLAN_LEN));
        self.past.iter_mut().zip(past).for_each(|(slot, value)| *slot = value);
        Ok(log_likelihood)
    }

    fn share(&mut self, row: &[f64], predict: bool) {
        let moments = &self.current.moments;
        let variances = moments.covariance.iter().step_by(moments.mean.len() + 1);
        let values = row.iter().chain(&self.past).chain(&moments.mean).chain(variances);
        self.shared.iter_mut().zip(values).for_each(|(slot, value)| *slot = *value);
        if !predict {
            self.shared[DT] = 0.0;
        }
        Slice { bound: 0.0, begin: 0.0, length: 1.0 }.write(&mut self.shared);
    }

    /// Resampled paths are a sample of the posterior, so their tilt starts again from zero.
    fn make_plan(&mut self, resamples: bool) -> Plan {
        if resamples {
            self.shared[2 * self.settings.row_len..][..self.settings.n_observed].fill(0.0);
        }
        self.plan.prepare(&self.shared);
        let mut outputs = self.plan.scalar_outputs();
        let [bridges, jumps, is_long, log_factor] =
            [(); PLAN_LEN].map(|()| outputs.next().unwrap_or(0.0));
        Plan { bridges: bridges != 0.0, jumps: jumps != 0.0, is_long: is_long != 0.0, log_factor }
    }

    fn resample(&mut self, ledger: &mut Ledger) -> Result<(), Failure> {
        let (level, count) = (self.settings.level, self.current.paths.count());
        let (seed, step) = (ledger.turn.seed, ledger.turn.step(Purpose::Jitter));
        resize(&mut self.ancestors, count)?;
        let draw = Draw { level, threads: self.workers.len(), seed, step };
        self.resampler.resample(&self.current.weights, draw, &mut self.ancestors);
        self.record_descent(ledger, count, childless(count, &self.ancestors));
        Ok(())
    }

    fn record_descent(&mut self, ledger: &mut Ledger, parents: usize, deaths: usize) {
        ledger.deaths += deaths as u64;
        ledger.branchings += (self.ancestors.len() + deaths - parents) as u64;
        if let Some(lineage) = &mut self.pending_lineage {
            *lineage = self.ancestors.iter().map(|&parent| lineage[parent as usize]).collect();
        }
    }

    /// A step in which the number of paths stays the same, and their weights change.
    fn weigh_paths(
        &mut self,
        ledger: &mut Ledger,
        resampled: bool,
        bridges: bool,
    ) -> Result<(), Failure> {
        let (paths, frame) =
            (&self.current.paths, if bridges { &mut self.bridge } else { &mut self.advance });
        frame.prepare(&self.shared);
        let parents = if resampled {
            Parents::Resampled(paths, &self.ancestors)
        } else {
            Parents::Kept(paths)
        };
        let mut tilt = self.plan.scalar_outputs().skip(PLAN_LEN).take(self.settings.n_observed);
        let weighs_untilted = tilt.any(|value| value != 0.0);
        let pass =
            Pass { level: self.settings.level, frame, parents, turn: ledger.turn, weighs_untilted };
        self.spare.reserve(paths.count(), self.settings.max_paths)?;
        self.spare.fill(&mut self.workers, &pass)?;
        let least = self.settings.threshold * paths.count() as f64;
        ledger.degenerate = self.spare.weights.ess() < least
            || (weighs_untilted && self.spare.untilted.ess() < least);
        ledger.turn = ledger.turn.next();
        Ok(())
    }

    /// A step in which paths split and die, in as many slices as their intensity needs.
    fn branch_paths(&mut self, ledger: &mut Ledger, resampled: bool) -> Result<(), Failure> {
        let Settings { level, max_paths, .. } = self.settings;
        if resampled {
            self.spare.reserve(self.ancestors.len(), max_paths)?;
            self.spare.select(&self.current.paths, &self.ancestors)?;
        }
        let (mut begin, mut in_spare) = (0.0, resampled);
        while begin < 1.0 {
            if in_spare {
                self.set_spare_aside()?;
            }
            let paths = if in_spare { &self.aside } else { &self.current.paths }.clone();
            let (candidates, end) = self.cut_slice(&paths, begin, ledger.turn)?;
            let total = self.conceive(&paths, candidates, ledger)?;
            self.advance.prepare(&self.shared);
            let parents = match candidates {
                Some(_) => Parents::AfterEvents(&paths, &self.events),
                None => Parents::Branched(&self.nursery.parents, &self.ancestors),
            };
            let (frame, turn) = (&self.advance, ledger.turn);
            let pass = Pass { level, frame, parents, turn, weighs_untilted: false };
            self.spare.reserve(total, max_paths)?;
            self.spare.fill(&mut self.workers, &pass)?;
            (ledger.turn, begin, in_spare) = (turn.next(), end, true);
        }
        Ok(())
    }

    /// A slice writes the spare population, so it cannot read its parents from there.
    fn set_spare_aside(&mut self) -> Result<(), OutOfMemory> {
        let paths = &mut self.spare.paths;
        if self.aside.layout().1 != paths.layout().1 {
            self.aside = States::with_capacity(paths.n_states(), paths.layout().1)?;
        }
        swap(&mut self.aside, paths);
        Ok(())
    }

    /// Shares the slice that starts at `begin`. Returns how events fall in it, and its end.
    fn cut_slice(
        &mut self,
        paths: &States,
        begin: f64,
        turn: Turn,
    ) -> Result<(Option<Candidates>, f64), Failure> {
        let (rest, dt) = (1.0 - begin, self.shared[DT]);
        Slice { bound: 0.0, begin, length: rest }.write(&mut self.shared);
        let Some(intensity) = &mut self.intensity else { return Ok((None, 1.0)) };
        intensity.prepare(&self.shared);
        let (level, workers) = (self.settings.level, &mut self.workers);
        let bound = BOUND_MARGIN * self.events.largest(level, workers, intensity, turn, paths)?;
        if bound * dt > EVENTS_PER_SLICE * MAX_SLICES {
            return Err(Failure::TooManyEvents(bound * dt));
        }
        let slices = (bound * dt * rest / EVENTS_PER_SLICE).ceil().max(1.0);
        let length = rest / slices;
        Slice { bound, begin, length }.write(&mut self.shared);
        let (span, end) = (length * dt, if slices > 1.0 { begin + length } else { 1.0 });
        Ok((Some(Candidates { rate: bound * span, span }), end))
    }

    /// Decides who descends from whom in a slice, and returns the number of offspring.
    fn conceive(
        &mut self,
        paths: &States,
        candidates: Option<Candidates>,
        ledger: &mut Ledger,
    ) -> Result<usize, Failure> {
        let (Settings { level, max_paths, .. }, turn) = (self.settings.clone(), ledger.turn);
        let branch = self.branch.as_mut().ok_or(Failure::Misuse("it cannot branch"))?;
        branch.prepare(&self.shared);
        let total = if let Some(few) = candidates {
            self.events.conceive(level, &mut self.workers[0], branch, turn, paths, few)?
        } else {
            self.nursery.reserve(paths.count(), max_paths)?;
            self.nursery.conceive(level, &mut self.workers, branch, turn, paths)?
        };
        if total < 1.0 || total > max_paths as f64 {
            return Err(if total < 1.0 { Failure::Extinct } else { Failure::Exploded(total) });
        }
        resize(&mut self.ancestors, total as usize)?;
        let deaths = if candidates.is_none() {
            self.nursery.deliver(&mut self.workers, &mut self.ancestors)
        } else {
            if self.pending_lineage.is_some() {
                self.events.write_ancestors(&mut self.ancestors);
            }
            self.events.deaths()
        };
        self.record_descent(ledger, paths.count(), deaths);
        Ok(total as usize)
    }
}

/// What `indices` then holds is unspecified.
fn resize(indices: &mut Vec<u32>, len: usize) -> Result<(), OutOfMemory> {
    if len > indices.capacity() {
        *indices = memory::filled(0, len + len / 4)?;
    }
    indices.resize(len, 0);
    Ok(())
}
