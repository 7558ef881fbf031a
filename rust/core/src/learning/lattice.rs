//! Smoothing along the lines by which each row's hypotheses descend from the last row's.
//!
//! Each line gets a Rauch-Tung-Striebel step, and a hypothesis collects what its children send
//! back. That is exact while nothing has been merged. The parents of a merger are weighed by how
//! well they predict its smoothed mean, as in Barber's expectation correction.

use super::dense::{add_scaled, dot};
use super::mixture::{describe, factor_of, merge, normalise};
use crate::gaussian::{Belief, Noise, Step};

/// A standard deviation below this share of what it was before elimination is round-off.
const ROUND_OFF: f64 = 1e-13;

/// One hypothesis of one row.
#[derive(Clone, Debug)]
pub struct Node {
    pub mode: usize,
    pub log_weight: f64,
    pub belief: Belief,
    /// Places in the row before, each with its share of this hypothesis.
    pub parents: Vec<(usize, f64)>,
    /// The factor of noise that the transition to here had beyond the step's own; or empty.
    pub noise: Vec<f64>,
}

#[derive(Default)]
pub struct Lattice {
    /// Filtered, but for the last row's, which are smoothed.
    pub rows: Vec<Vec<Node>>,
}

impl Lattice {
    /// Describes the last row, which is `row`, and replaces it by the smoothed row before it.
    pub fn step_back(&mut self, steps: &mut [Step], row: &[f64], out: &mut [f64]) {
        let children = self.rows.pop().expect("the caller counts the rows");
        let geometry = steps[0].geometry().clone();
        let shares: Vec<f64> = children.iter().map(|child| child.log_weight.exp()).collect();
        describe(&shares, |index| (children[index].mode, &children[index].belief), &geometry, out);
        let Some(parents) = self.rows.last_mut() else { return };
        let mut sent = vec![(Vec::new(), Vec::new()); parents.len()];
        for (child, weight) in children.iter().zip(shares) {
            let (mut lines, mut scores) = (Vec::new(), Vec::new());
            for &(place, share) in child.parents.iter().filter(|(_, share)| weight * share > 0.0) {
                let (belief, fit) =
                    retrace(&mut steps[child.mode], row, &parents[place].belief, child);
                lines.push((place, belief));
                scores.push(share.ln() + fit.max(f64::MIN));
            }
            normalise(&mut scores);
            for ((place, belief), share) in lines.into_iter().zip(scores) {
                sent[place].0.push(weight * share);
                sent[place].1.push(belief);
            }
        }
        for (parent, (mut shares, beliefs)) in parents.iter_mut().zip(sent) {
            let total: f64 = shares.iter().sum();
            parent.log_weight = total.ln();
            if total > 0.0 {
                shares.iter_mut().for_each(|share| *share /= total);
                parent.belief = merge(&shares, |index| &beliefs[index], &geometry);
            }
        }
    }
}

/// `filtered`, given that the state it moves to is distributed as `child` says; and the
/// log-density of the child's mean, but for a constant.
fn retrace(step: &mut Step, row: &[f64], filtered: &Belief, child: &Node) -> (Belief, f64) {
    let n = filtered.mean().len();
    let (zeros, mut slope, mut noise) = (vec![0.0; n], vec![0.0; n * n], vec![0.0; n * n]);
    let added = (!child.noise.is_empty()).then_some(Noise { mean: &zeros, factor: &child.noise });
    let linear = step.transition_at(row, filtered, added);
    linear.write_slope(&mut slope);
    linear.write_noise(&mut noise);
    let (predicted, mut surprise) = (linear.mean().to_vec(), vec![0.0; n]);
    step.geometry().difference(child.belief.mean(), &predicted, &mut surprise);
    // A parent that was only ever moved as part of a merger may lie where the transition fails.
    if !surprise.iter().chain(&slope).chain(&noise).all(|value| value.is_finite()) {
        return (filtered.clone(), f64::MIN);
    }

    // A row is one component in the 2n sources of the step, and then minus what is known of it: a
    // factor and a mean. Gram-Schmidt takes the later state's rows out of the earlier state's, and
    // what is known of them comes along.
    let (width, own, later) = (3 * n + 1, factor_of(filtered), factor_of(&child.belief));
    let mut rows = vec![0.0; 2 * n * width];
    for i in 0..n {
        let (row, part) = (&mut rows[i * width..][..width], i * n..(i + 1) * n);
        row[..n].copy_from_slice(&slope[part.clone()]);
        row[n..2 * n].copy_from_slice(&noise[part.clone()]);
        row[2 * n..3 * n].copy_from_slice(&later[part.clone()]);
        row[3 * n] = -surprise[i];
        rows[(n + i) * width..][..n].copy_from_slice(&own[part]);
    }
    let sizes: Vec<f64> = rows.chunks_exact(width).map(|row| dot(&row[..2 * n], row)).collect();
    let mut fit = 0.0;
    for (i, size) in sizes[..n].iter().enumerate() {
        let (pivot, rest) = rows[i * width..].split_at_mut(width);
        let variance = dot(&pivot[..2 * n], pivot);
        if variance > ROUND_OFF * ROUND_OFF * size && variance.is_normal() {
            fit -= 0.5 * (variance.ln() + pivot[3 * n] * pivot[3 * n] / variance);
            for row in rest.chunks_exact_mut(width) {
                add_scaled(row, -dot(&pivot[..2 * n], row) / variance, pivot);
            }
        }
    }
    let (mut mean, mut factor) = (zeros, Vec::with_capacity(3 * n * n));
    for (mean, row) in mean.iter_mut().zip(rows[n * width..].chunks_exact(width)) {
        *mean = row[3 * n];
        factor.extend(&row[..3 * n]);
    }
    step.geometry().add(filtered.mean(), &mut mean);
    (Belief::from_factor(&mean, &factor), fit)
}
