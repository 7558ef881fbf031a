//! From the values that a user gives a model's parameters, to all that its programs read.

use crate::learning::dense::{add_scaled, multiply, multiply_transposed};
use crate::tape::Frame;

/// So many doublings reach the limit for eigenvalues up to about 1 - 1e-11.
const DOUBLINGS: usize = 44;

/// The solution of `P = F P F' + Q` for (n, n) matrices, or None if `F` is not stable.
pub fn stationary_covariance(transition: &[f64], noise: &[f64], n: usize) -> Option<Vec<f64>> {
    let (mut power, mut sum) = (transition.to_vec(), noise.to_vec());
    let (mut half, mut term) = (vec![0.0; n * n], vec![0.0; n * n]);
    for _ in 0..DOUBLINGS {
        multiply(&mut half, &power, &sum, n);
        multiply_transposed(&mut term, &half, &power, n);
        add_scaled(&mut sum, 1.0, &term);
        multiply(&mut half, &power, &power, n);
        std::mem::swap(&mut half, &mut power);
        // Powers shrink so fast by now that the states' units cannot matter.
        if power.iter().all(|entry| entry.abs() < 1e-30) {
            let symmetric = (0..n * n).map(|at| 0.5 * (sum[at] + sum[at % n * n + at / n]));
            return Some(symmetric.collect()).filter(|_| sum.iter().all(|entry| entry.is_finite()));
        }
    }
    None
}

/// A square root of a covariance that may be singular, by Cholesky's method with pivoting.
/// Column j belongs to pivot j, so the diagonal has a 0 only if the covariance is singular.
fn write_factor(mut left: Vec<f64>, n: usize, factor: &mut [f64]) {
    let variances: Vec<f64> = left.iter().step_by(n + 1).copied().collect();
    factor.fill(0.0);
    for _ in 0..n {
        let share = |j: usize| left[j * (n + 1)] / variances[j];
        let open = (0..n).filter(|&j| share(j) > 16.0 * f64::EPSILON);
        let Some(j) = open.max_by(|&a, &b| share(a).total_cmp(&share(b))) else { return };
        let scale = left[j * (n + 1)].sqrt();
        let column: Vec<f64> = left[j * n..][..n].iter().map(|entry| entry / scale).collect();
        for (i, row) in left.chunks_mut(n).enumerate() {
            add_scaled(row, -column[i], &column);
            (factor[i * n + j], row[j]) = (column[i], 0.0);
        }
    }
}

/// Both frames read parameters alone.
#[derive(Clone, Debug)]
pub struct Binder {
    /// Whether each condition on the values holds.
    pub checks: Frame,
    /// The entries of `F` and then of `Q`, if the prior is their stationary law; else no outputs.
    pub stationary: Frame,
}

impl Binder {
    /// The values that `complete` adds: a covariance, and its factor.
    pub fn n_derived(&self) -> usize {
        self.stationary.program().n_outputs()
    }

    /// Fills in the last `n_derived` values. If they are refused, gives the number of the check
    /// that failed; one past the last stands for a transition that is not stable.
    pub fn complete(&mut self, values: &mut [f64]) -> Result<(), usize> {
        self.checks.set_parameters(values);
        if let Some(failed) = self.checks.scalar_outputs().position(|holds| holds != 1.0) {
            return Err(failed);
        }
        let (count, unstable) = (self.n_derived() / 2, self.checks.program().n_outputs());
        if count > 0 {
            self.stationary.set_parameters(values);
            let (matrices, n) = (Vec::from_iter(self.stationary.scalar_outputs()), count.isqrt());
            let covariance = stationary_covariance(&matrices[..count], &matrices[count..], n);
            let covariance = covariance.ok_or(unstable)?;
            let first = values.len() - 2 * count;
            values[first..][..count].copy_from_slice(&covariance);
            write_factor(covariance, n, &mut values[first + count..]);
        }
        Ok(())
    }
}
