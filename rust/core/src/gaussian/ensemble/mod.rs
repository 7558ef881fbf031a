//! Ensemble Kalman filters, which hold a few states in place of a covariance.
//!
//! An update works in the space of the members. With `S` the deviations of the predicted
//! observations, in units of their noise and divided by `sqrt(N - 1)`, a state's deviations `a`
//! become `a G^(-1/2)`, where `G = I + S' S`. With perturbed observations they become `a G^(-1)`
//! plus the gain times the perturbations. So the cost is linear in the states.

mod analysis;
mod evidence;
mod filter;
mod members;
mod series;

pub use analysis::{Analysis, Localization};
pub use filter::{EnsembleFilter, Settings};
pub use members::Ensemble;
