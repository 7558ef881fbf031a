//! The filter: which programs make a step.

use super::cloud::Cloud;
use super::recovery::Alarm;
use super::setup::{Programs, Settings, SetupError};
use super::sweep::Source;
use super::workshop::{Descent, Stages, Workshop};
use crate::memory::OutOfMemory;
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

#[derive(Debug)]
struct Frames {
    initial: Option<Frame>,
    transition: Option<Frame>,
    likelihood: Option<Frame>,
    proposal: Option<Frame>,
    jitter: Option<Frame>,
    jump: Option<Frame>,
}

#[derive(Debug)]
pub struct Engine {
    frames: Frames,
    pub(super) shop: Workshop,
    continuing: bool,
}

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
        let frame = |program: &Option<_>| program.clone().map(Frame::new);
        let frames = Frames {
            initial: frame(&programs.initial),
            transition: frame(&programs.transition),
            likelihood: frame(&programs.likelihood),
            proposal: frame(&programs.proposal),
            jitter: frame(&programs.jitter),
            jump: frame(&programs.jump),
        };
        Ok(Self { frames, shop: Workshop::new(settings, programs)?, continuing: false })
    }

    /// Whether the moves to come are later sub-steps of a row. Resampling, jitter and jumps
    /// belong to a row's first move, or their effect would grow with the number of sub-steps.
    pub fn set_continuing(&mut self, continuing: bool) {
        self.continuing = continuing;
    }

    /// The jitter knows no model, and so has none.
    pub fn set_parameters(&mut self, values: &[f64]) {
        let Frames { initial, transition, likelihood, proposal, jump, .. } = &mut self.frames;
        let guess = self.shop.look_ahead.as_mut().map(|look_ahead| &mut look_ahead.guess);
        for frame in
            [initial, transition, likelihood, proposal, jump].into_iter().flatten().chain(guess)
        {
            frame.set_parameters(values);
        }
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

    pub fn alarm(&self) -> Alarm {
        self.shop.alarm
    }

    /// The parent of each particle that did not jump, straight after a step that resampled.
    pub fn ancestors(&self) -> &[u32] {
        &self.shop.ancestors[..self.shop.cloud.states.count() - self.shop.alarm.jumpers]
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
        let Self { frames, shop, continuing } = self;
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
            return shop.sweep(Descent::Kept, Stages::new(Source::Nothing, scorer));
        }
        let guided = observed && missing == 0 && frames.proposal.is_some();
        let mover =
            prepared(if guided { &mut frames.proposal } else { &mut frames.transition }, row)?;
        if *continuing {
            return shop.sweep(Descent::Kept, Stages::new(Source::Tape(mover), scorer));
        }
        let jump = shop.settings.recovery.map(|_| prepared(&mut frames.jump, row)).transpose()?;
        let descent = shop.select(observed.then_some(row))?;
        // Resampling only to make room, or to change the count, does not call for jitter.
        let jitter = frames.jitter.as_mut().filter(|_| shop.degenerate).map(|jitter| {
            let (moments, count) = (&shop.cloud.moments, [shop.cloud.states.count() as f64]);
            let shared = count.iter().chain(&moments.mean).chain(&moments.covariance);
            jitter.shared_mut().iter_mut().zip(shared).for_each(|(slot, value)| *slot = *value);
            jitter.refresh();
            &*jitter
        });
        shop.sweep(descent, Stages { jitter, mover: Source::Tape(mover), jump, scorer })
    }

    fn check_row(&self, row: &[f64]) -> Result<(), Failure> {
        let fits = row.len() == self.shop.settings.row_len;
        fits.then_some(()).ok_or(Failure::Misuse("the row has the wrong length"))
    }
}
