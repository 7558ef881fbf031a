//! What an engine is made from, and the checks that the pieces fit.

use std::sync::Arc;

use super::count::AdaptiveCount;
use super::recovery::Recovery;
use crate::geometry::Geometry;
use crate::memory::OutOfMemory;
use crate::parallel::MAX_THREADS;
use crate::resample::{MAX_PARTICLES, Scheme};
use crate::simd::Level;
use crate::tape::Program;

#[derive(Clone, Debug)]
pub struct Settings {
    pub n_states: usize,
    /// The numbers in a row: its shared inputs, the last `n_observed` being the observation.
    pub row_len: usize,
    pub n_observed: usize,
    pub geometry: Geometry,
    /// With an adaptive count, the first and the largest.
    pub n_particles: usize,
    pub adaptive_count: Option<AdaptiveCount>,
    pub recovery: Option<Recovery>,
    pub scheme: Scheme,
    /// Resample when the effective sample size is below this share of the particles; 1 is always.
    pub threshold: f64,
    pub threads: usize,
    pub level: Level,
}

/// A model and a method, as programs. All but `jitter` share the row as their shared inputs.
///
/// A batch model has none: it hands the engine states and log-likelihoods instead.
#[derive(Clone, Debug, Default)]
pub struct Programs {
    /// From nothing to a state, and perhaps its log-weight: an importance sample of the prior.
    pub initial: Option<Arc<Program>>,
    /// From a state to the next.
    pub transition: Option<Arc<Program>>,
    /// From a state to the log-likelihood of the observed part of the row.
    pub likelihood: Option<Arc<Program>>,
    /// Replaces `transition` on fully observed rows: from a state to the next, and the logarithm
    /// of the transition's density over the proposal's.
    pub proposal: Option<Arc<Program>>,
    /// From a state to a guess at its child's log-likelihood.
    pub look_ahead: Option<Arc<Program>>,
    /// From a freshly resampled state to one nearby. Its shared inputs are the number of
    /// particles, then the mean and the covariance of the cloud before resampling.
    pub jitter: Option<Arc<Program>>,
    /// From nothing to the state after a jump.
    pub jump: Option<Arc<Program>>,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("the engine's {0} is out of range")]
    Setting(&'static str),
    #[error("the {0} program does not have the inputs and outputs that the engine needs")]
    Program(&'static str),
    #[error("the saved particles are damaged: {0}")]
    Snapshot(&'static str),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl Settings {
    pub(super) fn check(&self) -> Result<(), SetupError> {
        let count_fits = |rule: &AdaptiveCount| rule.fits(self.n_states, self.n_particles);
        let checks = [
            ("number of states", (1..=1 << 16).contains(&self.n_states)),
            ("number of observed values", self.n_observed <= self.row_len),
            ("geometry", self.geometry.fits(self.n_states)),
            ("number of particles", (1..=MAX_PARTICLES).contains(&self.n_particles)),
            ("adaptive count", self.adaptive_count.as_ref().is_none_or(count_fits)),
            ("recovery", self.recovery.is_none_or(|recovery| recovery.fits(self.n_particles))),
            ("threshold", (0.0..=1.0).contains(&self.threshold)),
            ("number of threads", (1..=MAX_THREADS).contains(&self.threads)),
        ];
        checks
            .iter()
            .find(|(_, holds)| !holds)
            .map_or(Ok(()), |(name, _)| Err(SetupError::Setting(name)))
    }
}

impl Programs {
    pub(super) fn check(&self, settings: &Settings) -> Result<(), SetupError> {
        let (n, row) = (settings.n_states, settings.row_len);
        let weighted = self.initial.as_ref().is_some_and(|initial| initial.n_outputs() > n);
        for (name, program, shape) in [
            ("initial", &self.initial, (0, row, n + usize::from(weighted))),
            ("transition", &self.transition, (n, row, n)),
            ("likelihood", &self.likelihood, (n, row, 1)),
            ("proposal", &self.proposal, (n, row, n + 1)),
            ("look-ahead", &self.look_ahead, (n, row, 1)),
            ("jitter", &self.jitter, (n, 1 + n + n * n, n)),
            ("jump", &self.jump, (0, row, n)),
        ] {
            if program
                .as_ref()
                .is_some_and(|p| (p.n_varying(), p.n_shared(), p.n_outputs()) != shape)
            {
                return Err(SetupError::Program(name));
            }
        }
        Ok(())
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Program> {
        let Self { initial, transition, likelihood, proposal, look_ahead, jitter, jump } = self;
        [initial, transition, likelihood, proposal, look_ahead, jitter, jump]
            .into_iter()
            .flatten()
            .map(|p| &**p)
    }
}
