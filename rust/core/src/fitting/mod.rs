//! Learning a model's parameters: checking their values, the likelihood's gradient, and sampling.

mod binder;
mod chain;
mod gradient;
mod moments;
mod stage;

pub use binder::{Binder, stationary_covariance};
pub use chain::{Chain, Proposal, Target};
pub use gradient::{Gradient, Wide};
pub use stage::{Pattern, Stage};
