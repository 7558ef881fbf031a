//! The Gaussian step that the whole Kalman family shares.
//!
//! A [`Belief`] is `x = mean + z U`, with `z` a row of standard normal *sources* and `U` upper
//! triangular. Every rule (exact, Taylor, sigma points) writes a law's output in those same
//! sources, as `mean + z A + e N` with new sources `e`. From there on the filters are one:
//! predicting stacks `A` on `N` and triangularises, and updating rotates the sources until one of
//! them alone explains each measured value. Only orthogonal transformations are used, so a
//! covariance cannot lose symmetry or definiteness, and no matrix is ever inverted.
//!
//! The smoother follows those transformations back from one row's sources to the last one's, so
//! it does not invert a predicted covariance either.

mod belief;
mod condition;
mod diffuse;
mod engine;
pub mod ensemble;
mod filter;
pub mod gain;
mod lanes;
mod law;
mod points;
mod quads;
mod refine;
pub mod sampled;
mod scalar;
mod settled;
mod smoother;
mod step;
mod svd;
mod terms;
mod triangular;

pub use belief::Belief;
pub use condition::Fit;
pub use diffuse::Diffuse;
pub use engine::{Details, Engine, History};
pub use law::{Law, Linear, Method, Noise};
pub use points::PointRule;
pub use refine::Refinements;
pub use smoother::Smoother;
pub use step::{Failure, Step};
pub use terms::{Formulas, Terms};

/// A standard deviation below this share of the numbers that it was computed from is round-off.
const ROUND_OFF: f64 = 1e-13;

/// A variance below this counts as zero: squares that small have lost their digits to underflow.
const UNDERFLOW: f64 = 1e-290;
