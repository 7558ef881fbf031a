//! The moments of a mixture of Gaussians.

use super::Trouble;
use crate::gaussian::{Belief, Failure};
use crate::geometry::Geometry;

pub fn factor_of(belief: &Belief) -> Vec<f64> {
    let mut factor = vec![0.0; belief.mean().len().pow(2)];
    belief.write_factor(&mut factor);
    factor
}

pub fn trouble(failure: Failure, mode: usize, belief: &Belief) -> Trouble {
    Trouble { failure, mode, mean: belief.mean().to_vec(), factor: factor_of(belief) }
}

/// The mean of `points`, whose `shares` sum to 1, and each point's offset from it, in rows.
///
/// Both are taken about the heaviest point, which keeps their digits and tells angles their turn.
pub fn centre<'a>(
    shares: &[f64],
    point: impl Fn(usize) -> &'a [f64],
    geometry: &Geometry,
) -> (Vec<f64>, Vec<f64>) {
    let heaviest = (0..shares.len()).max_by(|&a, &b| shares[a].total_cmp(&shares[b]));
    let anchor = point(heaviest.expect("a mixture has a component"));
    let n = anchor.len();
    let (mut shift, mut offsets) = (vec![0.0; n], vec![0.0; n * shares.len()]);
    for (index, &share) in shares.iter().enumerate() {
        geometry.difference(point(index), anchor, &mut offsets[index * n..]);
        super::dense::add_scaled(&mut shift, share, &offsets[index * n..]);
    }
    offsets.chunks_exact_mut(n).for_each(|offset| super::dense::add_scaled(offset, -1.0, &shift));
    geometry.add(anchor, &mut shift);
    (shift, offsets)
}

/// Adds `share * (covariance + offset offset')` to `out`.
pub fn add_spread(out: &mut [f64], share: f64, covariance: &[f64], offset: &[f64]) {
    let rows = out.chunks_exact_mut(offset.len()).zip(covariance.chunks_exact(offset.len()));
    for ((out, covariance), a) in rows.zip(offset) {
        for ((out, covariance), b) in out.iter_mut().zip(covariance).zip(offset) {
            *out += share * (covariance + a * b);
        }
    }
}

/// The Gaussian with the mixture's mean and covariance. `shares` sum to 1.
pub fn merge<'a>(
    shares: &[f64],
    part: impl Fn(usize) -> &'a Belief,
    geometry: &Geometry,
) -> Belief {
    if shares.len() == 1 {
        return part(0).clone();
    }
    let (mean, offsets) = centre(shares, |index| part(index).mean(), geometry);
    let n = mean.len();
    let (mut own, mut joint) = (vec![0.0; n * n], vec![0.0; n * (n + 1) * shares.len()]);
    for (index, share) in shares.iter().enumerate() {
        part(index).write_factor(&mut own);
        let root = share.sqrt();
        for (i, row) in joint.chunks_exact_mut((n + 1) * shares.len()).enumerate() {
            let row = &mut row[index * (n + 1)..][..n + 1];
            super::dense::add_scaled(row, root, &own[i * n..][..n]);
            row[n] = root * offsets[index * n + i];
        }
    }
    Belief::from_factor(&mean, &joint)
}

/// Writes the mixture's mean, its covariance and each mode's probability.
pub fn describe<'a>(
    shares: &[f64],
    part: impl Fn(usize) -> (usize, &'a Belief),
    geometry: &Geometry,
    out: &mut [f64],
) {
    let (mean, offsets) = centre(shares, |index| part(index).1.mean(), geometry);
    let n = mean.len();
    out.fill(0.0);
    out[..n].copy_from_slice(&mean);
    let ((covariance, modes), mut own) = (out[n..].split_at_mut(n * n), vec![0.0; n * n]);
    for (index, &share) in shares.iter().enumerate() {
        let (mode, belief) = part(index);
        belief.write_covariance(&mut own);
        add_spread(covariance, share, &own, &offsets[index * n..][..n]);
        modes[mode] += share;
    }
    geometry.embed_covariance(&mean, covariance);
}

/// Turns log-weights into shares that sum to 1, and returns the logarithm of their total.
pub fn normalise(weights: &mut [f64]) -> f64 {
    let peak = weights.iter().fold(f64::NEG_INFINITY, |peak, &weight| peak.max(weight));
    weights.iter_mut().for_each(|weight| *weight = (*weight - peak).exp());
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    peak + total.ln()
}
