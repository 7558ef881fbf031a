//! Gaussian particle filters (Volkov and Kudryavtseva): a Kalman update, corrected by a sample.
//!
//! The predicted state is `mean + A z`, with `z` standard normal. In those sources the Kalman
//! update is `z = a + B e`, with `e` standard normal. Densities are taken of `z` and moments of
//! `e`, both of which are of order 1, so singular covariances, sharp measurements and far origins
//! cost no digits. Matrices are n x n in C order, and a factor has a column for each source.

mod algebra;
mod filter;

pub use algebra::Gaussian;
pub use filter::{Sample, SampledFilter, State};
