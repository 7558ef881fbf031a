//! What can be read from weighted points beyond their mean, and the sums that smoothers and
//! grids need. The points may come from anywhere: nothing here knows the particle engine.

mod backward;
mod cluster;
mod kernel_density;
mod mixture;
mod quantiles;
mod sample;

pub use backward::Backward;
pub use cluster::MAX_CLUSTERED_STATES;
pub(crate) use kernel_density::exp_or_zero;
pub use mixture::Mixture;
pub use sample::Sample;
pub(crate) use sample::dot;
