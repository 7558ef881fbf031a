//! The particle engine.
//!
//! A cloud is a structure of arrays, cut into blocks. One sweep takes each block through the whole
//! step while it is in the first-level cache: gather the ancestors, move, weigh, and sum the
//! moments. A sweep reads the current cloud and writes a spare one, and the two change places only
//! when all went well, so a failed step leaves the filter as it was.
//!
//! The engine knows no model. Whatever depends on one is a [`crate::tape::Program`].

mod batch;
mod cloud;
mod count;
mod engine;
mod filter;
mod look_ahead;
pub(crate) mod moments;
mod recovery;
mod regularize;
mod setup;
mod snapshot;
pub(crate) mod states;
pub(crate) mod sweep;
mod workshop;

pub use cloud::Cloud;
pub use count::AdaptiveCount;
pub use engine::{Engine, Failure, Report};
pub use filter::Filter;
pub use moments::Moments;
pub use recovery::{Alarm, Recovery};
pub use regularize::Regularizer;
pub use setup::{Programs, Settings, SetupError};
pub use snapshot::Snapshot;
pub use states::States;
