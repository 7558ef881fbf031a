//! A Gaussian in square-root form.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use super::quads::{self, Quad, at, at_mut, flat, flat_mut, width, zeros};
use super::triangular::triangularise;
use crate::geometry::Geometry;

/// The mean, and an upper triangular `U` whose `U' U` is the covariance of the offsets from it.
#[derive(Clone, Debug)]
pub struct Belief {
    pub(super) n: usize,
    pub(super) mean: Vec<Quad>,
    pub(super) factor: Vec<Quad>,
}

impl Belief {
    /// All of its mass is at the origin.
    pub fn new(n: usize) -> Self {
        Self { n, mean: zeros(1, n), factor: zeros(n, n) }
    }

    /// `factor` is any `L` with `n` rows, in C order, whose `L L'` is the covariance.
    ///
    /// What [`Belief::write_factor`] wrote comes back bit for bit.
    pub fn from_factor(mean: &[f64], factor: &[f64]) -> Self {
        let mut belief = Self::new(mean.len());
        belief.mean_mut().copy_from_slice(mean);
        triangularise(&mut belief.factor, &mut sources(factor, belief.n), belief.n);
        belief
    }

    pub fn mean(&self) -> &[f64] {
        &flat(&self.mean)[..self.n]
    }

    pub fn mean_mut(&mut self) -> &mut [f64] {
        &mut flat_mut(&mut self.mean)[..self.n]
    }

    /// The lower triangular `L = U'`, in C order.
    pub fn write_factor(&self, out: &mut [f64]) {
        write_transposed(&self.factor, self.n, self.n, out);
    }

    pub fn write_covariance(&self, out: &mut [f64]) {
        let (n, mut product) = (self.n, zeros(self.n, self.n));
        crate::dispatch!(crate::simd::Level::active(), simd => {
            quads::add_gram(simd, &mut product, &self.factor, (n, n), true)
        });
        quads::unpad(&product, n, n, out);
    }

    #[inline(always)]
    pub(super) fn copy_from(&mut self, other: &Self, n: usize) {
        quads::copy(&mut self.mean, &other.mean, width(n));
        quads::copy(&mut self.factor, &other.factor, n * width(n));
    }

    #[inline(always)]
    pub(super) fn wrap(&mut self, geometry: &Geometry) {
        geometry.wrap(flat_mut(&mut self.mean));
    }

    /// Whether the mean and the covariance are finite.
    #[inline(always)]
    pub(super) fn is_finite<S: Simd>(&self, simd: S, n: usize) -> bool {
        self.is_finite_in(simd, n, n)
    }

    /// As `is_finite`, looking at so many rows of the factor.
    #[inline(always)]
    pub(super) fn is_finite_in<S: Simd>(&self, simd: S, n: usize, rows: usize) -> bool {
        let mut sum = f64x4::splat(simd, 0.0);
        for quad in &self.factor[..rows * width(n)] {
            sum += quad.load(simd) * quad.load(simd);
        }
        for quad in &self.mean[..width(n)] {
            sum = quad.load(simd).mul_add(f64x4::splat(simd, 0.0), sum);
        }
        let [a, b, c, d]: [f64; 4] = (sum * 0.0).into();
        (a + b) + (c + d) == 0.0
    }
}

/// The columns of a factor with `n` rows in C order, each as a row.
pub(super) fn sources(factor: &[f64], n: usize) -> Vec<Quad> {
    let count = factor.len() / n;
    let mut rows = zeros(count, n);
    for (index, &value) in factor.iter().enumerate() {
        *at_mut(&mut rows, width(n), index % count, index / count) = value;
    }
    rows
}

/// Undoes [`sources`].
pub(super) fn write_transposed(rows: &[Quad], count: usize, n: usize, out: &mut [f64]) {
    for (index, value) in out[..count * n].iter_mut().enumerate() {
        *value = at(rows, width(n), index % count, index / count);
    }
}
