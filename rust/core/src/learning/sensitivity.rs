//! How the filter's predictions and their errors depend on each entry of the noises' covariances.
//!
//! Whatever gains were used, the innovation's true covariance is linear in those entries, and to
//! first order so is the best prediction. Each row therefore gives a few linear equations for them.

use std::f64::consts::FRAC_1_SQRT_2;

use super::dense::{add_scaled, dot, multiply, multiply_transposed};

/// An update, in units in which the innovation has unit covariance. Unused values have zero rows.
pub struct Whitened<'a> {
    /// (m, n).
    pub sensor: &'a [f64],
    /// (n, m).
    pub gain: &'a [f64],
    pub innovation: &'a [f64],
    /// How many times too small the filter's variances evidently are; at least 1.
    pub shortfall: f64,
}

#[derive(Clone, Debug)]
pub struct Sensitivities {
    n: usize,
    m: usize,
    /// For each direction, the derivative of the mean (n) and then of the covariance (n, n).
    pub numbers: Vec<f64>,
    scratch: Vec<f64>,
}

impl Sensitivities {
    pub fn new(n: usize, m: usize, directions: usize) -> Self {
        let scratch = vec![0.0; n * (n + 1) + 2 * n * m];
        Self { n, m, numbers: vec![0.0; directions * n * (1 + n)], scratch }
    }

    /// `add_noise(direction, covariance)` adds the derivative of the transition's noise.
    pub fn predict(&mut self, transition: &[f64], add_noise: impl Fn(usize, &mut [f64])) {
        let n = self.n;
        let (moved, rest) = self.scratch.split_at_mut(n);
        let half = &mut rest[..n * n];
        for (direction, numbers) in self.numbers.chunks_exact_mut(n * (1 + n)).enumerate() {
            let (mean, covariance) = numbers.split_at_mut(n);
            multiply_transposed(moved, transition, mean, n);
            mean.copy_from_slice(moved);
            // Multiplying from the left skips the transition's zeros, which are most of it.
            multiply(half, transition, covariance, n);
            (0..n).for_each(|i| (0..i).for_each(|j| half.swap(i * n + j, j * n + i)));
            multiply(covariance, transition, half, n);
            add_noise(direction, covariance);
        }
    }

    /// Writes m + m * m coefficients for each direction: those of the innovation and of its square,
    /// scaled so that the equations' errors have unit variance.
    pub fn update(
        &mut self,
        update: &Whitened,
        add_noise: impl Fn(usize, &mut [f64]),
        coefficients: &mut [f64],
    ) {
        let (n, m) = (self.n, self.m);
        let (cross, rest) = self.scratch.split_at_mut(n * m);
        let gain_change = &mut rest[..n * m];
        let trust = 1.0 / update.shortfall;
        let (of_mean, of_square) = (trust.sqrt(), trust * FRAC_1_SQRT_2);
        let directions = self.numbers.chunks_exact_mut(n * (1 + n));
        for (direction, (numbers, out)) in
            directions.zip(coefficients.chunks_exact_mut(m * (1 + m))).enumerate()
        {
            let ((mean, covariance), (predicted, spread)) =
                (numbers.split_at_mut(n), out.split_at_mut(m));
            multiply_transposed(predicted, update.sensor, mean, n);
            multiply_transposed(cross, covariance, update.sensor, n);
            multiply(spread, update.sensor, cross, m);
            add_noise(direction, spread);
            multiply_transposed(gain_change, update.gain, spread, m);
            gain_change
                .iter_mut()
                .zip(&*cross)
                .for_each(|(change, cross)| *change = cross - *change);
            let rows = gain_change.chunks_exact(m).zip(update.gain.chunks_exact(m));
            for (i, (change, gain)) in rows.enumerate() {
                mean[i] += trust * dot(change, update.innovation) - dot(gain, predicted);
                for j in 0..=i {
                    let taken = dot(gain, &cross[j * m..]) + dot(change, &update.gain[j * m..]);
                    covariance[i * n + j] -= taken;
                    covariance[j * n + i] = covariance[i * n + j];
                }
            }
            predicted.iter_mut().for_each(|value| *value *= of_mean);
            spread.iter_mut().for_each(|value| *value *= of_square);
        }
    }
}

/// Adds what was observed, less what the filter expected, to the coefficients of its own noises.
pub fn add_observed(own: &mut [f64], update: &Whitened, used: impl Fn(usize) -> bool) {
    let (m, trust) = (update.innovation.len(), 1.0 / update.shortfall);
    let (predicted, spread) = own.split_at_mut(m);
    add_scaled(predicted, trust.sqrt(), update.innovation);
    for (i, row) in spread.chunks_exact_mut(m).enumerate().filter(|(i, _)| used(*i)) {
        add_scaled(row, trust * FRAC_1_SQRT_2 * update.innovation[i], update.innovation);
        row[i] -= trust * FRAC_1_SQRT_2;
    }
}
