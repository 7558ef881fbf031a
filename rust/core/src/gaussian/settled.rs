//! The short cut of a linear filter whose covariance has stopped changing.
//!
//! When a row changes the factor by no more than round-off, the old factor is kept. The next such
//! row would then find the very same pivots, so it takes them as they are and moves only the mean.
//! The short cut gives the bits of the long way, and so is no part of the filter's state.

use fearless_simd::Simd;

use super::belief::Belief;
use super::condition::Link;
use super::quads::{ZERO, at, column_variance, width};
use super::step::{Failure, Step};

/// A change below this share of a state's standard deviation is round-off.
pub(super) const STILL: f64 = 8.0 * f64::EPSILON;

impl Belief {
    #[inline(always)]
    pub(super) fn has_factor_of(&self, other: &Self) -> bool {
        // Most rows are told apart by one entry.
        let (first, others) = (self.factor[0].0[0], other.factor[0].0[0]);
        (first - others).abs() <= STILL * first && self.is_within_round_off(other)
    }

    fn is_within_round_off(&self, other: &Self) -> bool {
        let w = width(self.n);
        (0..self.n).rev().all(|j| {
            let limit = STILL * column_variance(&self.factor, w, j + 1, j).sqrt();
            (0..=j).all(|i| (at(&self.factor, w, i, j) - at(&other.factor, w, i, j)).abs() <= limit)
        })
    }
}

impl Step {
    /// Whether the pivots depend on the factor and the matrices alone.
    #[inline(always)]
    pub(super) fn can_settle(&self) -> bool {
        self.transition.is_exact()
            && self.observation.is_exact()
            && !self.observation.linear.singular
    }

    #[inline(always)]
    pub(super) fn has_same_matrices(&mut self, belief: &Belief, row: &[f64]) -> bool {
        !(self.transition.refresh(belief, row) || self.observation.refresh(belief, row))
    }

    /// Predicts the mean of `trial` and of the observation, once `has_same_matrices` holds.
    #[inline(always)]
    pub(super) fn predict_means<S: Simd>(
        &mut self,
        simd: S,
        (n, m): (usize, usize),
        belief: &Belief,
        trial: &mut Belief,
        link: Option<&mut Link>,
    ) -> Result<(), Failure> {
        self.transition.set_mean(simd, (n, n), belief);
        self.take_mean(n, trial)?;
        self.observation.set_mean(simd, (n, m), trial);
        if let Some(link) = link {
            link.shift[..width(n)].fill(ZERO);
        }
        Ok(())
    }
}
