//! Clouds of weighted poses.

use super::Pose;
use crate::math::{self, wrap_scalar};
use crate::random::Stream;
use crate::simd::Level;

const BATCH: usize = 256;

/// Takes each pose through `step`, as the robot sees it, and adds noise of these deviations.
pub fn advance(poses: &mut [Pose], step: Pose, stds: [f64; 3], stream: &mut Stream) {
    let level = Level::active();
    let ([mut headings, mut sin, mut cos], mut noise) = ([[0.0; BATCH]; 3], [[0.0; 3]; BATCH]);
    for poses in poses.chunks_mut(BATCH) {
        headings.iter_mut().zip(&*poses).for_each(|(heading, pose)| *heading = pose[2]);
        math::sin_cos(level, &headings, &mut sin, &mut cos);
        stream.fill_normal(level, noise.as_flattened_mut());
        for (i, [x, y, heading]) in poses.iter_mut().enumerate() {
            let [ahead, left, turn] = [0, 1, 2].map(|k| step[k] + stds[k] * noise[i][k]);
            *x += cos[i] * ahead - sin[i] * left;
            *y += sin[i] * ahead + cos[i] * left;
            *heading = wrap_scalar(*heading + turn);
        }
    }
}

/// Turns finite log-weights into weights that sum to 1.
pub fn normalize(weights: &mut [f64]) {
    let highest = weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    weights.iter_mut().for_each(|weight| *weight = (*weight - highest).max(-600.0).exp());
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
}

/// The mean and covariance of one cloud, whose weights sum to 1.
pub fn moments(poses: &[Pose], weights: &[f64]) -> (Pose, [[f64; 3]; 3]) {
    // Offsets from the heaviest pose keep their digits far from the origin, and across the cut.
    let heaviest = (0..poses.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b]));
    let centre = poses[heaviest.expect("a cloud is not empty")];
    let (mut mean, mut cov) = ([0.0; 3], [[0.0; 3]; 3]);
    for (pose, weight) in poses.iter().zip(weights) {
        let offset = [pose[0] - centre[0], pose[1] - centre[1], wrap_scalar(pose[2] - centre[2])];
        for i in 0..3 {
            mean[i] += weight * offset[i];
            (0..3).for_each(|j| cov[i][j] += weight * (offset[i] * offset[j]));
        }
    }
    for i in 0..3 {
        (0..3).for_each(|j| cov[i][j] -= mean[i] * mean[j]);
        cov[i][i] = cov[i][i].max(0.0);
    }
    ([centre[0] + mean[0], centre[1] + mean[1], wrap_scalar(centre[2] + mean[2])], cov)
}

/// Systematic resampling of one cloud, whose weights sum to 1, to any size.
pub fn resample(poses: &[Pose], weights: &[f64], stream: &mut Stream, out: &mut [Pose]) {
    let (offset, count) = (stream.uniform(), out.len() as f64);
    let (mut source, mut passed) = (0, weights[0]);
    for (place, out) in out.iter_mut().enumerate() {
        while passed * count < place as f64 + offset && source + 1 < poses.len() {
            source += 1;
            passed += weights[source];
        }
        *out = poses[source];
    }
}

/// For each pose, the first that lies within `distance` and `turn` of it and is not itself owned.
pub fn owners(poses: &[Pose], distance: f64, turn: f64) -> Vec<usize> {
    let mut free: Vec<usize> = Vec::new();
    let owner = |(index, pose): (usize, &Pose)| {
        let near = free.iter().copied().find(|&other| {
            let [dx, dy, angle] = [0, 1, 2].map(|i| pose[i] - poses[other][i]);
            dx * dx + dy * dy < distance * distance && wrap_scalar(angle).abs() < turn
        });
        near.unwrap_or_else(|| {
            free.push(index);
            index
        })
    };
    poses.iter().enumerate().map(owner).collect()
}
