//! The branching-path filter: a population of paths that move, split and die.
//!
//! The engine knows no model and no filtering equation; both are in its [`Programs`]. It decides
//! only who descends from whom. As in the particle engine, a step writes a spare population, which
//! becomes the current one only when all went well.
//!
//! A path is `n` states, then a log-weight, then `m` numbers that only a bridge uses. Every program
//! has the same shared inputs: the row, the row before it, the memory (whose first `m` numbers are
//! the tilt, which resampling resets), the mean, the variances, and a [`Slice`] of the step.

mod engine;
mod events;
mod filter;
mod offspring;
mod population;
mod snapshot;

use std::sync::Arc;

pub use engine::Engine;
pub use filter::Filter;
pub use snapshot::Snapshot;

use crate::memory::OutOfMemory;
use crate::simd::Level;
use crate::tape::Program;
use crate::weights::WeightError;

pub struct Programs {
    /// Draws the states.
    pub initial: Arc<Program>,
    /// Of shared inputs alone: the fields of a [`Plan`], then the next memory.
    pub plan: Arc<Program>,
    /// From states and log-weight to new ones, and the log-weight that estimates use.
    pub advance: Arc<Program>,
    /// As `advance`, on the whole path, for a row that is not a plain increment.
    pub bridge: Arc<Program>,
    /// From states to states, one number that `advance` gets in place of the log-weight, and the
    /// number of offspring. Without it the population is controlled by resampling.
    pub branch: Option<Arc<Program>>,
    /// The size of each path's intensity, if `branch` is only for the paths that meet a
    /// candidate event. Their rate is a bound on this.
    pub intensity: Option<Arc<Program>>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub row_len: usize,
    pub n_observed: usize,
    pub n_paths: usize,
    pub max_paths: usize,
    pub threshold: f64,
    pub threads: usize,
    pub level: Level,
}

/// What kind of row this is.
struct Plan {
    bridges: bool,
    jumps: bool,
    is_long: bool,
    /// The part of the log-likelihood that all paths share.
    log_factor: f64,
}

const PLAN_LEN: usize = 4;

/// A part of a step, short enough that a path seldom meets two events in it.
#[derive(Clone, Copy)]
struct Slice {
    bound: f64,
    /// These two are shares of the step.
    begin: f64,
    length: f64,
}

const SLICE_LEN: usize = 3;

impl Slice {
    fn write(self, shared: &mut [f64]) {
        let at = shared.len() - SLICE_LEN;
        shared[at..].copy_from_slice(&[self.bound, self.begin, self.length]);
    }
}

/// Why a step was not taken. The population is as it was before.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("every path has died")]
    Extinct,
    #[error("the population would grow to {0:.3e} paths")]
    Exploded(f64),
    #[error("a path would meet about {0:.3e} candidate events in this row")]
    TooManyEvents(f64),
    #[error("the cumulative measurement changed while no time passed")]
    Jump,
    #[error("the row is too long for one step")]
    Long,
    #[error("a path's state, weight or intensity is NaN or has overflowed")]
    Invalid,
    #[error("the engine cannot do that: {0}")]
    Misuse(&'static str),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl From<WeightError> for Failure {
    fn from(_: WeightError) -> Self {
        // Gaussian noise makes no measurement impossible, so zero weights come of overflow too.
        Failure::Invalid
    }
}

fn require(holds: bool, complaint: &'static str) -> Result<(), Failure> {
    holds.then_some(()).ok_or(Failure::Misuse(complaint))
}
