//! Many rows in one call.

use std::time::{Duration, Instant};

use super::engine::{Engine, Failure};

/// Where each row's results go.
pub struct History<'a> {
    pub mean: &'a mut [f64],
    pub covariance: &'a mut [f64],
    pub log_likelihood: &'a mut [f64],
    pub ess: &'a mut [f64],
    pub resampled: &'a mut [bool],
    pub count: &'a mut [i64],
    pub alarm: Option<&'a mut [f64]>,
}

impl Engine {
    /// Takes rows until they end, one fails, or `budget` has passed, and returns how many it took.
    ///
    /// The budget lets the caller draw a progress bar and notice Ctrl-C. With `update_first`, the
    /// first row is an update alone.
    pub fn run(
        &mut self,
        rows: &[f64],
        update_first: bool,
        budget: Duration,
        mut history: History,
    ) -> (usize, Option<Failure>) {
        let (n, row_len) = (self.settings().n_states, self.settings().row_len);
        let started = Instant::now();
        let mut done = 0;
        for row in rows.chunks_exact(row_len) {
            let report = match self.advance(row, done > 0 || !update_first) {
                Ok(report) => report,
                Err(failure) => return (done, Some(failure)),
            };
            let moments = &self.cloud().moments;
            history.mean[done * n..][..n].copy_from_slice(&moments.mean);
            history.covariance[done * n * n..][..n * n].copy_from_slice(&moments.covariance);
            history.log_likelihood[done] = report.log_likelihood;
            history.ess[done] = report.ess;
            history.resampled[done] = report.resampled;
            history.count[done] = self.cloud().states.count() as i64;
            if let Some(alarm) = &mut history.alarm {
                alarm[done] = self.alarm().level();
            }
            done += 1;
            if started.elapsed() >= budget {
                break;
            }
        }
        (done, None)
    }
}
