//! The backward pass, on the grids of the forward one.
//!
//! smoothed(x) = filtered(x) * sum over x' of transition(x' | x) smoothed(x') / predicted(x')
//!
//! A row's *stage* is a mark, the corners of its grid, its log-masses and the logarithms of its
//! predicted densities. Smoothing turns the filtered stage into the smoothed one.

use std::sync::Arc;

use super::belief::Belief;
use super::cells::Grid;
use super::draws::Draws;
use super::laws::Sources;
use super::recursion::Recursion;
use super::{Outcome, logs};

/// The marks: the row has no belief, its step left the state as it was, or it moved it.
const LOST: f64 = 0.0;
const STILL: f64 = 1.0;
const MOVED: f64 = 2.0;

impl Recursion {
    pub fn stage_len(&self) -> usize {
        1 + 2 * self.axes.len() + 2 * self.size()
    }

    /// `earlier` is the belief of the row before.
    pub fn write_stage(
        &self,
        belief: Option<&Belief>,
        earlier: Option<&Belief>,
        stage: &mut [f64],
    ) {
        stage.fill(LOST);
        let (Some(belief), Some(earlier)) = (belief, earlier) else { return };
        let still = Arc::ptr_eq(&belief.prediction, &earlier.prediction);
        let head = [&[if still { STILL } else { MOVED }], &belief.grid.corners()[..]].concat();
        let (start, arrays) = stage.split_at_mut(head.len());
        start.copy_from_slice(&head);
        arrays[..belief.grid.size()].copy_from_slice(&belief.log_masses());
        arrays[self.size()..][..belief.grid.size()].copy_from_slice(&belief.predicted.logs);
    }

    /// The grid, and the two arrays.
    pub fn read_stage<'a>(&self, stage: &'a [f64]) -> (Arc<Grid>, [&'a [f64]; 2]) {
        let (corners, arrays) = stage[1..].split_at(2 * self.axes.len());
        let grid = self.grid(corners);
        let size = grid.size();
        (grid, [&arrays[..size], &arrays[self.size()..][..size]])
    }

    /// Smooths a stage from the next one, if there is any, and gives its grid and masses.
    pub fn smooth(
        &mut self,
        stage: &mut [f64],
        later: Option<(&[f64], &[f64])>,
    ) -> Outcome<Option<(Arc<Grid>, Vec<f64>)>> {
        match later {
            Some((later, _)) if later[0] == LOST => stage[0] = LOST,
            // Rows between which the state stood still have one and the same smoothed posterior.
            Some((later, _)) if later[0] == STILL => stage[1..].copy_from_slice(&later[1..]),
            Some((later, row)) => {
                let message = self.message(&self.read_stage(stage).0, later, row)?;
                logs::add(&mut stage[1 + 2 * self.axes.len()..], &message);
            }
            None => {}
        }
        let read = (stage[0] != LOST).then(|| self.read_stage(stage));
        Ok(read.map(|(grid, [log_masses, _])| (grid, logs::normalised(log_masses).0)))
    }

    /// The log-likelihood of `row` and all later rows on the grid before, but for a constant.
    fn message(&mut self, earlier: &Arc<Grid>, later: &[f64], row: &[f64]) -> Outcome<Vec<f64>> {
        let (grid, [log_masses, log_predicted]) = self.read_stage(later);
        let (masses, log_total) = logs::normalised(log_masses);
        let kept: Vec<bool> = masses.iter().map(|&mass| mass > 1e-30).collect();
        let ratio = |((log, predicted), &kept): ((&f64, &f64), &bool)| {
            if kept { log - log_total - predicted } else { f64::NEG_INFINITY }
        };
        let ratios: Vec<f64> = log_masses.iter().zip(log_predicted).zip(&kept).map(ratio).collect();
        // Within these limits, what underflows in a kernel does not count.
        if logs::max(&ratios).abs() < 200.0
            && let Some(kernel) = self.kernel(earlier, row)?
            && let Some(sums) = kernel.backward(&logs::exp(&ratios, 0.0), self.laws.threads)?
        {
            return Ok(logs::ln(&sums));
        }
        let draws = Draws { points: grid.points().kept(&kept), logs: logs::kept(&ratios, &kept) };
        let (groups, marks) = (vec![0; draws.logs.len()], vec![0.0; draws.logs.len()]);
        let sources = Sources { draws, groups, marks };
        let sums = self.laws.mix(&self.laws.backward, row, (&sources, 1), earlier.points())?;
        // The forward pass has made sure that the transition is undefined only where there is no mass.
        let defined = |&log: &f64| if logs::is_defined(log) { log } else { f64::NEG_INFINITY };
        Ok(sums.values[..sums.count].iter().map(defined).collect())
    }
}
