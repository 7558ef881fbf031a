//! A Gaussian with any square factor, and its sources.

use crate::gaussian::svd::LeftSvd;
use crate::gaussian::{Belief, Failure, Step};
use crate::geometry::Geometry;
use crate::learning::dense::{dot, multiply, multiply_transposed};

/// A direction with less than this share of the states' standard deviations has only round-off.
const FLAT: f64 = 1e-12;

#[derive(Clone, Debug)]
pub struct Gaussian {
    pub mean: Vec<f64>,
    pub factor: Vec<f64>,
}

/// `a b`, where `a` has `n` columns.
pub fn times(a: &[f64], b: &[f64], n: usize) -> Vec<f64> {
    let mut product = vec![0.0; a.len() / n * (b.len() / n)];
    multiply(&mut product, a, b, b.len() / n);
    product
}

fn transposed(matrix: &[f64], n: usize) -> Vec<f64> {
    (0..n * n).map(|at| matrix[at % n * n + at / n]).collect()
}

/// The lower triangular factor of the sum of two factors' covariances.
pub fn triangular(first: &[f64], second: &[f64], n: usize) -> Vec<f64> {
    let rows: Vec<_> = first.chunks(n).zip(second.chunks(n)).flat_map(<[_; 2]>::from).collect();
    Gaussian::from(&Belief::from_factor(&vec![0.0; n], &rows.concat())).factor
}

/// `from` moved by `change`.
pub fn moved(from: &[f64], mut change: Vec<f64>, geometry: &Geometry) -> Vec<f64> {
    geometry.add(from, &mut change);
    change
}

/// The change that leads to `to`, the short way round.
pub fn change(from: &[f64], to: &[f64], geometry: &Geometry) -> Vec<f64> {
    let mut change = vec![0.0; to.len()];
    geometry.difference(to, from, &mut change);
    change
}

impl From<&Belief> for Gaussian {
    fn from(belief: &Belief) -> Self {
        let mut factor = vec![0.0; belief.n * belief.n];
        belief.write_factor(&mut factor);
        Self { mean: belief.mean().to_vec(), factor }
    }
}

impl Gaussian {
    pub fn belief(&self) -> Belief {
        Belief::from_factor(&self.mean, &self.factor)
    }

    pub fn write(&self, geometry: &Geometry, mean: &mut [f64], covariance: &mut [f64]) {
        let n = self.mean.len();
        mean[..n].copy_from_slice(&self.mean);
        multiply_transposed(&mut covariance[..n * n], &self.factor, &self.factor, n);
        geometry.embed_covariance(&self.mean, covariance);
    }

    /// `A` and `W`: `A A'` is the covariance, and `W A` the identity but for zeros beyond the rank.
    pub fn sources(&self) -> [Vec<f64>; 2] {
        let n = self.mean.len();
        let length = |row| Some(dot(row, row).sqrt()).filter(|&length| length > 0.0).unwrap_or(1.0);
        let scales: Vec<f64> = self.factor.chunks(n).map(length).collect();
        let scaled: Vec<f64> = (0..n * n).map(|at| self.factor[at] / scales[at / n]).collect();
        let LeftSvd { values, vectors } = LeftSvd::new(&scaled, n);
        let [mut spread, mut whiten] = [(); 2].map(|()| vec![0.0; n * n]);
        for (source, &value) in values.iter().enumerate().filter(|pair| *pair.1 > FLAT) {
            for (state, (along, scale)) in vectors[source * n..].iter().zip(&scales).enumerate() {
                // A state that is known exactly must not take on the round-off of the others.
                let along =
                    if scaled[state * n..][..n].iter().any(|&x| x != 0.0) { *along } else { 0.0 };
                spread[state * n + source] = along * value * scale;
                whiten[source * n + state] = along / value / scale;
            }
        }
        [spread, whiten]
    }

    /// Rauch, Tung and Striebel's step back, from the smoothed Gaussian of `row`.
    pub fn smoothed(&self, step: &mut Step, row: &[f64], later: &Self) -> Result<Self, Failure> {
        let (n, mut belief) = (self.mean.len(), self.belief());
        let (factor, mut slope) = (Self::from(&belief).factor, vec![0.0; n * n]);
        step.predict(row, &mut belief, None)?.write_slope(&mut slope);
        let [_, whiten] = Self::from(&belief).sources();
        // How this row's sources and the next one's covary; no entry exceeds 1.
        let link = transposed(&times(&whiten, &slope, n), n);
        let LeftSvd { values, mut vectors } = LeftSvd::new(&link, n);
        for (vector, value) in vectors.chunks_mut(n).zip(values) {
            vector.iter_mut().for_each(|x| *x *= ((1.0 - value) * (1.0 + value)).max(0.0).sqrt());
        }
        let (unexplained, carrier) =
            (times(&factor, &transposed(&vectors, n), n), times(&factor, &link, n));
        let carry = |values: &[f64]| times(&carrier, &times(&whiten, values, n), n);
        let surprise = change(belief.mean(), &later.mean, step.geometry());
        Ok(Self {
            mean: moved(&self.mean, carry(&surprise), step.geometry()),
            factor: triangular(&unexplained, &carry(&later.factor), n),
        })
    }
}
