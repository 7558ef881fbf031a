//! The linear filter of one state and one observed value, kept in registers.
//!
//! With nothing to rotate, the variances are only added, multiplied and divided, so this is as
//! accurate as the general step, and several times as fast.

use std::f64::consts::TAU;
use std::ops::Range;

use super::belief::Belief;
use super::engine::History;
use super::step::Step;

impl Step {
    pub(super) fn is_scalar(&self) -> bool {
        let laws = [&self.transition, &self.observation];
        self.sizes() == (1, 1) && laws.iter().all(|law| law.is_exact() && law.geometry.is_flat())
    }

    /// Takes the rows in `range` up to one that needs the general step, and returns its index.
    pub(super) fn run_scalar(
        &mut self,
        belief: &mut Belief,
        (rows, row_len): (&[f64], usize),
        range: Range<usize>,
        update_first: bool,
        history: &mut History,
    ) -> usize {
        let (mut mean, mut std) = (belief.mean[0].0[0], belief.factor[0].0[0]);
        let mut index = range.start;
        while index < range.end {
            let row = &rows[index * row_len..][..row_len];
            let (mut new_mean, mut variance) = (mean, std * std);
            if index > 0 || !update_first {
                let (offset, gain, noise) = self.transition.scalar_terms(belief, row);
                (new_mean, variance) = (gain * mean + offset, (gain * std).powi(2) + noise);
            }
            let (offset, gain, noise) = self.observation.scalar_terms(belief, row);
            let (predicted, spread) = (gain * new_mean + offset, gain * gain * variance + noise);
            let (innovation, precision) = (row[row_len - 1] - predicted, 1.0 / spread);
            let (nis, mut log_likelihood) = (innovation * precision * innovation, 0.0);
            if !row[row_len - 1].is_nan() {
                new_mean += gain * variance * precision * innovation;
                variance *= noise * precision;
                log_likelihood = -0.5 * (nis + (TAU * spread).ln());
            }
            if self.observation.linear.singular
                || !(new_mean + variance + predicted + spread + log_likelihood).is_finite()
            {
                break;
            }
            (mean, std) = (new_mean, variance.sqrt());
            (history.log_likelihood[index], history.surprise) = (log_likelihood, nis);
            if let Some(out) = &mut history.details {
                (out.mean[index], out.covariance[index]) = (mean, std * std);
                out.observation_mean[index] = predicted;
                out.observation_covariance[index] = spread;
                (out.innovation[index], out.nis[index]) = (innovation, nis);
                out.outlier[index] = 0.0;
            }
            index += 1;
        }
        (belief.mean[0].0[0], belief.factor[0].0[0]) = (mean, std);
        index
    }
}
