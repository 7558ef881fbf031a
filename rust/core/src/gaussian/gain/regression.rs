//! Least squares between factors, by the modified Gram-Schmidt process.

use std::f64::consts::TAU;

use fearless_simd::{Simd, SimdBase, f64x4};

use super::matrix::Matrix;
use crate::dispatch;
use crate::gaussian::engine::unrolled;
use crate::gaussian::quads::{self, Quad, ZERO, at, flat, flat_mut, width};
use crate::gaussian::{Failure, ROUND_OFF, UNDERFLOW};
use crate::simd::Level;

/// An exact measurement may miss what is already known by this share of the numbers involved.
const AGREEMENT: f64 = 1e-7;

/// On those components of a random vector that are usable and not implied by earlier ones.
#[derive(Clone, Debug, Default)]
pub struct Regression {
    /// Row `j` has the share of each later component that the new part of component `j` explains.
    links: Matrix,
    /// Of each component's new part; 0 if it has none, or is not usable.
    variances: Vec<f64>,
    /// Of the numbers from which each component was computed.
    pub sizes: Vec<f64>,
    /// The logarithm of the density's constant, once `normalise` has set it.
    constant: f64,
}

impl Regression {
    /// Finds the `gain` for which `targets - regressors * gain` is least, and leaves that
    /// difference in `targets`. `regressors` is spoiled. `sizes` must have been set.
    pub fn solve(
        &mut self,
        regressors: &mut Matrix,
        usable: &[bool],
        targets: &mut Matrix,
        gain: &mut Matrix,
    ) {
        let (m, rows) = (regressors.columns, regressors.rows);
        self.links.reset(m, m);
        self.variances.resize(m, 0.0);
        gain.reset(m, targets.columns);
        let Self { links, variances, sizes, .. } = self;
        unrolled!((width(m), width(targets.columns)), [(1, 1), (1, 0)], known => {
            let (simd, (wm, wn)) = known;
            let (own, other) = (&mut regressors.quads[..rows * wm], &mut targets.quads[..rows * wn]);
            for j in 0..m {
                let link = &mut links.quads[j * wm..][..wm];
                let shares = &mut gain.quads[j * wn..][..wn];
                for row in 0..rows * usize::from(usable[j]) {
                    let scale = at(own, wm, row, j);
                    quads::add_scaled(simd, link, scale, &own[row * wm..][..wm]);
                    quads::add_scaled(simd, shares, scale, &other[row * wn..][..wn]);
                }
                variances[j] = flat(link)[j];
                if variances[j] <= (ROUND_OFF * sizes[j]).powi(2) + UNDERFLOW {
                    variances[j] = 0.0;
                    link.fill(ZERO);
                    shares.fill(ZERO);
                    continue;
                }
                divide(simd, link, variances[j]);
                divide(simd, shares, variances[j]);
                for row in 0..rows {
                    let scale = -at(own, wm, row, j);
                    quads::add_scaled(simd, &mut own[row * wm..][..wm], scale, link);
                    quads::add_scaled(simd, &mut other[row * wn..][..wn], scale, shares);
                }
            }
            for j in (1..m).rev().filter(|_| wn > 0) {
                let (earlier, last) = gain.quads.split_at_mut(j * wn);
                for (i, shares) in earlier.chunks_exact_mut(wn).enumerate() {
                    quads::add_scaled(simd, shares, -at(&links.quads, wm, i, j), &last[..wn]);
                }
            }
        });
    }

    /// Prepares for `fit`.
    pub fn normalise(&mut self) {
        let kept = self.variances.iter().filter(|&&variance| variance != 0.0);
        self.constant = kept.fold(0.0, |sum, variance| sum - 0.5 * (TAU * variance).ln());
    }

    /// The Gaussian log-density and the NIS of `values`, which are NaN where not usable.
    ///
    /// They are deviations from `centre`, and are spoiled.
    #[inline(always)]
    pub fn fit(&self, values: &mut [Quad], centre: &[f64]) -> Result<(f64, f64), Failure> {
        let (values, mut nis, mut any) = (&mut flat_mut(values)[..centre.len()], 0.0, false);
        for (j, &variance) in self.variances[..centre.len()].iter().enumerate() {
            let new = values[j];
            any |= !new.is_nan();
            if variance != 0.0 {
                nis += new * (new / variance);
                for (later, link) in values.iter_mut().zip(self.links.row(j)).skip(j + 1) {
                    *later -= new * link;
                }
            } else if new.abs() > AGREEMENT * (self.sizes[j] + centre[j].abs()) {
                return Err(Failure::Contradiction(j));
            }
        }
        Ok((self.constant - 0.5 * nis, if any { nis } else { f64::NAN }))
    }
}

/// Not by way of the reciprocal: under a vague prior, a share of exactly 1 must come out as that.
#[inline(always)]
fn divide<S: Simd>(simd: S, row: &mut [Quad], divisor: f64) {
    row.iter_mut().for_each(|quad| quad.store(quad.load(simd) / f64x4::splat(simd, divisor)));
}

/// The sizes of the numbers that give `factor * matrix` plus `noise`, which has the output's width.
pub fn set_sizes(sizes: &mut Vec<f64>, factor: &Matrix, matrix: &[Quad], noise: &Matrix) {
    let w = width(noise.columns);
    sizes.resize(noise.columns, 0.0);
    sizes.iter_mut().enumerate().for_each(|(j, size)| *size = noise.variance(j));
    for k in 0..factor.columns {
        let (variance, row) = (factor.variance(k), flat(&matrix[k * w..][..w]));
        sizes.iter_mut().zip(row).for_each(|(size, entry)| *size += variance * entry * entry);
    }
    sizes.iter_mut().for_each(|size| *size = size.sqrt());
}
