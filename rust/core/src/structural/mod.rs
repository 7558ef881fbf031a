//! The search for the variances of a structural time-series model.
//!
//! The model is a level, a slope, a transient that dies away, and a regression whose coefficients
//! may wander; a cycle is a regression on sine waves. It is an ordinary linear model, which the
//! Gaussian engine can run. The search needs hundreds of likelihoods, though, and here they come
//! cheaply: the coefficients have no dynamics, so a row costs the square of the states and not
//! their cube, and four sets of variances share each vector instruction. For the same reason a
//! model of many states gets its forecasts here too.
//!
//! Variances are relative to a common scale, which has a closed form and is not searched for.

mod breaks;
mod lanes;
mod likelihood;
mod search;

pub use breaks::{Residuals, residuals};
pub use likelihood::predict;
pub use search::{Found, Prior, search};

/// The variance of the level at the first row and at a shift: so large that it is learned anew.
pub const VAGUE: f64 = 1e7;

/// How many settings come before those of the coefficients.
///
/// They are the log-odds of the level's share in the variance of level and noise; the logarithms
/// of the slope's and the transient's variance; and the log-odds of the share of the transient
/// that is left after a unit of time. Then come the log-variance of each coefficient at the first
/// row, and then that of each one's change in a unit of time.
pub const HEAD: usize = 4;

/// The level, the slope and the transient.
const TREND: usize = 3;

/// One series, and the form of its model.
#[derive(Clone, Copy)]
pub struct Series<'a> {
    /// NaN where a value is missing.
    pub y: &'a [f64],
    /// The time since the row before; 0 at the first.
    pub steps: &'a [f64],
    /// The rows at which the level starts anew.
    pub shifts: &'a [bool],
    /// (rows, `width`) in C order: what the coefficients multiply.
    pub design: &'a [f64],
    pub width: usize,
    /// The rate at which the slope dies away and is renewed; 0 for a fixed drift.
    pub damping: f64,
}

impl Series<'_> {
    #[inline(always)]
    fn regressors(&self, row: usize) -> &[f64] {
        &self.design[row * self.width..][..self.width]
    }

    /// The observed rows, but for each first one after a vague level, which nothing predicts.
    fn counted(&self) -> impl Iterator<Item = usize> {
        let mut vague = true;
        (0..self.y.len()).filter(move |&row| {
            vague |= self.shifts[row];
            !self.y[row].is_nan() && !std::mem::take(&mut vague)
        })
    }
}
