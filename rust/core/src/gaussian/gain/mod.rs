//! Linear filters whose gains need not be Kalman's: the robust and the H-infinity filter.
//!
//! A random vector is kept as a factor, with a row for each of some uncorrelated sources of unit
//! variance. Vectors that share sources are correlated, and the error that any gain leaves is a
//! difference of factors. So it is exact for every gain, and cannot lose definiteness.
//!
//! Both filters follow the error in several *cases* under one gain. The robust filter's cases are
//! the vertices of its prior. The H-infinity filter has one that sets the gains and is widened
//! after each update, and one that is the error which those gains leave.

mod design;
mod engine;
mod filter;
mod matrix;
mod minimax;
mod plant;
mod regression;
mod saved;
mod smoother;

pub use design::Criterion;
pub use filter::GainFilter;
pub use plant::{NoisyPlant, Plant};

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Step(#[from] super::Failure),
    #[error("the estimate or a second moment overflows")]
    Overflow,
    /// With the least bound that the row allows, which the caller puts into words.
    #[error("{0}")]
    Infeasible(f64),
}
