//! The best linear smoother, for a filter with one case.
//!
//! A row's trail is the factor of its error, and then of the step that led to it: the predicted
//! mean and the link. Each matrix is n x n, and transposed.

use super::filter::GainFilter;
use super::matrix::Matrix;
use super::plant::{Line, add_row_times};
use super::regression::{Regression, set_sizes};
use crate::gaussian::quads::{Quad, flat, zeros};

pub const fn trail_len(n: usize) -> usize {
    (3 * n + 1) * n
}

/// A row's error as the next row's predicted error times `gain`, plus an uncorrelated `rest`.
#[derive(Clone, Debug, Default)]
pub struct Link {
    gain: Matrix,
    rest: Matrix,
}

impl Link {
    /// `moved` came of `error` times `matrix`, and `noise`.
    pub fn new(error: &Matrix, matrix: &[Quad], moved: &Matrix, noise: &Matrix) -> Self {
        let (mut regression, mut left, mut link) =
            (Regression::default(), error.clone(), Self::default());
        set_sizes(&mut regression.sizes, error, matrix, noise);
        left.set_rows(moved.rows);
        regression.solve(&mut moved.clone(), &vec![true; error.columns], &mut left, &mut link.gain);
        link.rest.set_triangular(&mut left);
        link
    }

    pub fn write(&self, predicted: &[f64], trail: &mut [f64]) {
        let n = predicted.len();
        trail[n * n..][..n].copy_from_slice(predicted);
        self.gain.write_transposed(&mut trail[n * n + n..][..n * n]);
        self.rest.write_transposed(&mut trail[2 * n * n + n..]);
    }
}

impl GainFilter {
    /// Each slice holds a row and then the next, which has been smoothed; or the last row alone,
    /// at which the filter stands.
    pub(super) fn smooth_row(&self, [means, covariances, costs, trails]: [&mut [f64]; 4]) {
        let (n, geometry) = (self.sizes.0, self.plant.geometry(Line::Transition));
        let ((mean, later), (trail, next)) =
            (means.split_at_mut(n), trails.split_at_mut(trail_len(n)));
        let mut block = Matrix::default();
        if later.is_empty() {
            block.set_triangular(&mut self.design.cases[0].error.clone());
            return block.write_transposed(&mut trail[..n * n]);
        }
        let [smoothed, gain, mut error] =
            [0, n * n + n, 2 * n * n + n].map(|at| Matrix::transpose_of(&next[at..][..n * n], n));
        let mut surprise: Vec<f64> = later.iter().zip(&next[n * n..]).map(|(a, b)| a - b).collect();
        geometry.wrap(&mut surprise);
        let mut change = zeros(1, n);
        add_row_times(&mut change, &surprise, &gain.quads);
        mean.iter_mut().zip(flat(&change)).for_each(|(mean, change)| *mean += change);
        geometry.wrap(mean);
        block.set_product(&smoothed, &gain.quads, n);
        error.absorb(&mut block);
        error.write_transposed(&mut trail[..n * n]);
        block.set_covariance(&error);
        block.write_transposed(&mut covariances[..n * n]);
        block.set_product(&error, &self.designer.output.quads, self.designer.output.columns);
        costs[0] = block.squares();
    }
}
