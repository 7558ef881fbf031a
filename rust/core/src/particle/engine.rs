//! The filter: which sweeps make a step, and what is kept of them.

use std::mem::swap;

use super::cloud::{Cloud, Surveyor};
use super::look_ahead::LookAhead;
use super::setup::{Programs, Settings, SetupError};
use super::sweep::{Parents, Purpose, Source, Sweep, Turn, Worker};
use crate::columns::{BLOCK, Columns};
use crate::memory::{self, OutOfMemory};
use crate::resample::{Draw, Resampler};
use crate::tape::Frame;
use crate::weights::WeightError;

/// Why a step was not taken. The cloud is as it was before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the observation is impossible for every particle")]
    Impossible,
    #[error("a particle's log-likelihood is NaN or infinite")]
    InvalidWeight,
    #[error("a particle's state is NaN or has overflowed")]
    InvalidState,
    #[error("the engine cannot do that: {0}")]
    Misuse(&'static str),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl From<WeightError> for Failure {
    fn from(error: WeightError) -> Self {
        match error {
            WeightError::AllZero => Failure::Impossible,
            WeightError::Invalid => Failure::InvalidWeight,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    pub log_likelihood: f64,
    pub ess: f64,
    /// Whether the step began by resampling.
    pub resampled: bool,
}

/// How the particles of a step descend from the cloud.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Descent {
    Prior,
    Kept,
    Resampled,
    Tilted,
}

#[derive(Debug)]
struct Frames {
    initial: Option<Frame>,
    transition: Option<Frame>,
    likelihood: Option<Frame>,
    proposal: Option<Frame>,
    jitter: Option<Frame>,
}

/// All that a step works in, apart from the programs.
#[derive(Debug)]
pub(super) struct Workshop {
    pub settings: Settings,
    pub cloud: Cloud,
    pub spare: Cloud,
    pub surveyor: Surveyor,
    pub workers: Vec<Worker>,
    pub ancestors: Vec<u32>,
    pub turn: Turn,
    resampler: Resampler,
    look_ahead: Option<LookAhead>,
}

#[derive(Debug)]
pub struct Engine {
    frames: Frames,
    pub(super) shop: Workshop,
}

/// The work, in additions, that makes another thread worth waking.
const WORK_PER_THREAD: usize = 80_000;
/// What weighing, measuring and resampling cost for one particle, in additions.
const FIXED_COST: usize = 20;

fn prepared<'a>(frame: &'a mut Option<Frame>, row: &[f64]) -> Result<&'a Frame, Failure> {
    let frame = frame.as_mut().ok_or(Failure::Misuse("it has no program for this stage"))?;
    frame.prepare(row);
    Ok(frame)
}

impl Engine {
    /// Allocates all that the filter will ever need. It has no particles until it is started.
    pub fn new(settings: Settings, programs: &Programs) -> Result<Self, SetupError> {
        settings.check()?;
        programs.check(&settings)?;
        let (n, capacity) = (settings.n_states, settings.n_particles);
        let per_step = [&programs.transition, &programs.likelihood].into_iter().flatten();
        let cost = FIXED_COST + per_step.map(|program| program.cost()).sum::<usize>();
        let useful =
            (capacity.saturating_mul(cost) / WORK_PER_THREAD).clamp(1, capacity.div_ceil(BLOCK));
        let workers = (0..settings.threads.min(useful)).map(|_| Worker::new(n, programs.all()));
        let frame = |program: &Option<_>| program.clone().map(Frame::new);
        let frames = Frames {
            initial: frame(&programs.initial),
            transition: frame(&programs.transition),
            likelihood: frame(&programs.likelihood),
            proposal: frame(&programs.proposal),
            jitter: frame(&programs.jitter),
        };
        let look_ahead = frame(&programs.look_ahead).map(|guess| LookAhead::new(guess, capacity));
        let shop = Workshop {
            cloud: Cloud::with_capacity(n, capacity)?,
            spare: Cloud::with_capacity(n, capacity)?,
            surveyor: Surveyor::new(settings.level, n, &settings.angles, capacity)?,
            workers: workers.collect::<Result<_, _>>()?,
            ancestors: memory::filled(0, capacity)?,
            turn: Turn { seed: 0, number: 0 },
            resampler: Resampler::new(settings.scheme, capacity)?,
            look_ahead: look_ahead.transpose()?,
            settings,
        };
        Ok(Self { frames, shop })
    }

    pub fn settings(&self) -> &Settings {
        &self.shop.settings
    }

    pub fn cloud(&self) -> &Cloud {
        &self.shop.cloud
    }

    /// The seed, and the number of moves and updates since the start.
    pub fn turn(&self) -> (u64, u64) {
        (self.shop.turn.seed, self.shop.turn.number)
    }

    /// Each particle's parent, straight after a step that resampled.
    pub fn ancestors(&self) -> &[u32] {
        &self.shop.ancestors[..self.shop.cloud.states.count()]
    }

    /// Draws the particles from the prior.
    pub fn start(&mut self, seed: u64, row: &[f64]) -> Result<Report, Failure> {
        self.check_row(row)?;
        let initial = prepared(&mut self.frames.initial, row)?;
        self.shop.begin(seed, Source::Tape(initial))
    }

    /// Moves to the row if `predict`, then weighs by whatever the row observed.
    pub fn advance(&mut self, row: &[f64], predict: bool) -> Result<Report, Failure> {
        self.check_row(row)?;
        let Self { frames, shop } = self;
        shop.check_started()?;
        let observation = &row[row.len() - shop.settings.n_observed..];
        let missing = observation.iter().filter(|value| value.is_nan()).count();
        let observed = missing < observation.len();
        let scorer = if observed {
            Source::Tape(prepared(&mut frames.likelihood, row)?)
        } else {
            Source::Nothing
        };
        if !predict {
            return shop.sweep(Descent::Kept, None, Source::Nothing, scorer);
        }
        let guided = observed && missing == 0 && frames.proposal.is_some();
        let mover =
            prepared(if guided { &mut frames.proposal } else { &mut frames.transition }, row)?;
        let descent = shop.select(observed.then_some(row))?;
        let jitter = frames.jitter.as_mut().filter(|_| descent != Descent::Kept).map(|jitter| {
            let (moments, count) = (&shop.cloud.moments, [shop.cloud.states.count() as f64]);
            let shared = count.iter().chain(&moments.mean).chain(&moments.covariance);
            jitter.shared_mut().iter_mut().zip(shared).for_each(|(slot, value)| *slot = *value);
            jitter.refresh();
            &*jitter
        });
        shop.sweep(descent, jitter, Source::Tape(mover), scorer)
    }

    fn check_row(&self, row: &[f64]) -> Result<(), Failure> {
        let fits = row.len() == self.shop.settings.row_len;
        fits.then_some(()).ok_or(Failure::Misuse("the row has the wrong length"))
    }
}

impl Workshop {
    pub fn check_started(&self) -> Result<(), Failure> {
        (self.cloud.states.count() > 0)
            .then_some(())
            .ok_or(Failure::Misuse("it has not been started"))
    }

    pub fn begin(&mut self, seed: u64, prior: Source<Columns>) -> Result<Report, Failure> {
        let before = std::mem::replace(&mut self.turn, Turn { seed, number: 0 });
        self.sweep(Descent::Prior, None, prior, Source::Nothing).inspect_err(|_| self.turn = before)
    }

    pub fn is_degenerate(&self, ess: f64) -> bool {
        let threshold = self.settings.threshold;
        threshold >= 1.0 || ess < threshold * self.cloud.states.count() as f64
    }

    /// Resamples if it is time to. A look-ahead is used if there is a row with an observation.
    pub fn select(&mut self, observed_row: Option<&[f64]>) -> Result<Descent, Failure> {
        let (level, Cloud { states, weights, .. }) = (self.settings.level, &self.cloud);
        let mut descent = Descent::Resampled;
        if let (Some(look_ahead), Some(row)) = (&mut self.look_ahead, observed_row) {
            look_ahead.guess.prepare(row);
            look_ahead.tilt(
                level,
                &mut self.workers,
                self.turn,
                (states, weights),
                &mut self.spare.weights,
            )?;
            descent = Descent::Tilted;
        }
        let tilt = self.look_ahead.as_ref().filter(|_| descent == Descent::Tilted);
        let chances = tilt.map_or(weights, |look_ahead| &look_ahead.chances);
        if !self.is_degenerate(chances.ess()) {
            return Ok(Descent::Kept);
        }
        let (seed, step) = (self.turn.seed, self.turn.step(Purpose::Resampling));
        let draw = Draw { level, threads: self.workers.len(), seed, step };
        self.resampler.resample(chances, draw, &mut self.ancestors);
        Ok(descent)
    }

    /// Runs one sweep into the spare cloud and, if that is sound, makes it the current one.
    pub fn sweep(
        &mut self,
        descent: Descent,
        jitter: Option<&Frame>,
        mover: Source<Columns>,
        scorer: Source<&[f64]>,
    ) -> Result<Report, Failure> {
        let Self { settings, cloud, spare, surveyor, workers, .. } = self;
        let tilt = self.look_ahead.as_ref().filter(|_| descent == Descent::Tilted);
        let (parents, count) = match descent {
            Descent::Prior => (Parents::None, settings.n_particles),
            Descent::Kept => (Parents::Kept, cloud.states.count()),
            _ => (Parents::Chosen { ancestors: &self.ancestors, tilt }, self.ancestors.len()),
        };
        let sweep = Sweep {
            level: settings.level,
            count,
            states: &cloud.states,
            weights: &cloud.weights,
            parents,
            jitter,
            mover,
            scorer,
            move_turn: self.turn,
            // A predict and then an update use the same streams as one step that does both.
            score_turn: if matches!(mover, Source::Nothing) { self.turn } else { self.turn.next() },
            sums_moments: settings.angles.is_empty(),
        };
        let (moves, scores, reweighs) = (sweep.moves(), sweep.scores(), sweep.reweighs());
        sweep.run(workers, &mut spare.states, &mut spare.weights, &mut surveyor.blocks)?;
        if reweighs {
            spare.weights.settle()?;
        }
        let states = if moves { &spare.states } else { &cloud.states };
        let weights = if reweighs { &spare.weights } else { &cloud.weights };
        if sweep.sums_moments {
            surveyor.blocks.merge(weights, &mut spare.moments);
        } else {
            surveyor.measure(workers, states, weights, &mut spare.moments);
        }
        if !spare.moments.is_finite() {
            return Err(Failure::InvalidState);
        }
        // Kept weights entered the sweep normalised; new ones entered it as ones.
        let entered = if descent == Descent::Kept { 0.0 } else { (count as f64).ln() };
        let report = Report {
            log_likelihood: if scores || sweep.proposes() {
                weights.log_total() - entered
            } else {
                0.0
            },
            ess: weights.ess(),
            resampled: matches!(descent, Descent::Resampled | Descent::Tilted),
        };
        self.turn = if scores { sweep.score_turn.next() } else { sweep.score_turn };
        swap(&mut cloud.moments, &mut spare.moments);
        if moves {
            swap(&mut cloud.states, &mut spare.states);
        }
        if reweighs {
            swap(&mut cloud.weights, &mut spare.weights);
        }
        Ok(report)
    }
}
