//! The point-mass filter: Bayes' rule on a grid of up to three states.
//!
//! A prediction is a sum of transition densities, one from each point of the grid before. Keeping
//! that sum, and not just its values, is what lets the next grid be placed after the observation is
//! known, and be moved again without any interpolation.

mod belief;
mod cells;
mod draws;
mod filter;
mod health;
mod kernel;
mod laws;
mod logs;
mod placement;
mod prediction;
mod quantiles;
mod recursion;
mod saved;
mod smoother;

pub use cells::{Axis, Points};
pub use draws::{Draws, N_STRAYS};
pub use filter::{Doubts, GridFilter};
pub use health::ESCAPED;
pub use laws::Laws;
pub use saved::{SavedBefore, SavedBelief};

use crate::engine;
use crate::memory::OutOfMemory;

/// Why a row was not taken. The points are those at which to look for the cause.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the initial gives NaN or infinity")]
    Initial,
    #[error("the transition gives NaN or infinity")]
    Transition(Points),
    #[error(
        "the transition moves the state, but its noise is zero or singular here, so it has no \
         density for a grid to sum; use ParticleFilter or a Kalman filter"
    )]
    Singular(Points),
    #[error("the density of the {0} is NaN or infinite")]
    Density(&'static str, Points),
    #[error("the log-likelihood is NaN or infinite")]
    Likelihood(Points),
    #[error("the {0} is impossible at every point of the grid")]
    Impossible(&'static str),
    #[error("the state's covariance has overflowed")]
    Overflow,
    #[error(transparent)]
    Interrupted(engine::Failure),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

impl Failure {
    /// As the driver takes it. Its points go to `suspects`.
    fn report(self, suspects: &mut Points) -> engine::Failure {
        let message = self.to_string();
        let kind;
        (kind, *suspects) = match self {
            Self::Initial => ("initial", Points::blank(1)),
            Self::Transition(points) | Self::Singular(points) => ("transition", points),
            Self::Density(_, points) => ("density", points),
            Self::Likelihood(points) => ("observation", points),
            Self::Impossible(_) => ("impossible", Points::default()),
            Self::Overflow => ("overflow", Points::default()),
            Self::Interrupted(cause) => return cause,
            Self::Memory(cause) => return cause.into(),
        };
        engine::Failure::Step { kind, message }
    }
}

type Outcome<T> = Result<T, Failure>;
