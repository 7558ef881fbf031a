//! Quantiles of masses on a grid, to far less than a cell.

use std::f64::consts::{FRAC_1_SQRT_2, PI, TAU};

use super::cells::Grid;
use super::logs::cumulative;

impl Grid {
    /// Writes each state's quantile, for one level after the other. An angle's surround its mean.
    pub fn quantiles(&self, masses: &[f64], mean: &[f64], levels: &[f64], out: &mut [f64]) {
        for (index, axis) in self.axes.iter().enumerate() {
            let (mut shares, mut low, step) =
                (self.marginal(masses, index), axis.low, axis.spacing());
            if axis.is_closed() {
                let first = ((mean[index] - PI - low) / step).round_ties_even();
                shares.rotate_left(first.rem_euclid(axis.count as f64) as usize);
                low += first * step;
            }
            if axis.is_angle {
                let middle = low + step * axis.count as f64 / 2.0;
                low += TAU * ((mean[index] - middle) / TAU).round_ties_even();
            }
            let below = distribution(&shares);
            for (out, &level) in out[index..].iter_mut().step_by(self.axes.len()).zip(levels) {
                *out = low + step * cells_below(&below, level);
            }
        }
    }
}

/// The distribution function at the cells' edges.
fn distribution(shares: &[f64]) -> Vec<f64> {
    let mut below = cumulative(shares);
    // The midpoint rule's first correction (Euler and Maclaurin), where the density is smooth.
    for (below, pair) in below[1..].iter_mut().zip(shares.windows(2)) {
        if pair[0].min(pair[1]) > 0.05 * pair[0].max(pair[1]) {
            *below += (pair[1] - pair[0]) / 24.0;
        }
    }
    let (total, mut highest) = (below[shares.len()], 0.0_f64);
    for below in &mut below {
        highest = highest.max(*below / total);
        *below = highest;
    }
    below
}

/// Where the distribution function reaches a level, in cells.
fn cells_below(below: &[f64], level: f64) -> f64 {
    let cell = below.partition_point(|&share| share < level || share == 0.0) - 1;
    let mut marks = [below[cell], level, below[cell + 1]];
    // On this scale a Gaussian's distribution function is a straight line.
    if marks[0] > 1e-12 && marks[2] < 1.0 - 1e-12 && marks[2] - marks[0] > 1e-13 {
        marks = marks.map(probit);
    }
    cell as f64 + (marks[1] - marks[0]) / (marks[2] - marks[0])
}

/// The standard normal quantile, by Newton's method on the logarithm of the nearer tail.
fn probit(level: f64) -> f64 {
    let tail = level.min(1.0 - level);
    let mut z = (-2.0 * (2.0 * tail).ln()).sqrt();
    for _ in 0..6 {
        let beyond = 0.5 * libm::erfc(z * FRAC_1_SQRT_2);
        z += (beyond / tail).ln() * beyond * TAU.sqrt() * (0.5 * z * z).exp();
    }
    z.copysign(level - 0.5)
}
