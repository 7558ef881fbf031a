//! Observed values in units of their noise, and the update that makes them independent.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use super::members::{dot, scale};
use crate::dispatch;
use crate::gaussian::quads::{self, Quad, ZERO, at, at_mut, flat, width, zeros};
use crate::gaussian::triangular::{absorb, absorb_rows};
use crate::simd::Level;

/// Two rows count as orthogonal once they are this nearly so.
const ORTHOGONAL: f64 = 1e-14;
/// Jacobi's method converges quadratically, and needs about ten.
const SWEEPS: usize = 60;

/// A row for each value: its row of `S`, a quad that begins with its innovation, and then any
/// perturbations. All are divided by `sqrt(N - 1)`.
#[derive(Clone, Debug)]
pub struct Evidence {
    pub rows: Vec<Quad>,
    /// The quads in a row, and in its row of `S`.
    pub len: usize,
    pub w: usize,
    pub count: usize,
    /// Once the rows are separate: the variance of each one's innovation.
    pub values: Vec<f64>,
    spare: Vec<Quad>,
}

impl Evidence {
    pub fn new(count: usize, perturbed: bool) -> Self {
        let w = width(count);
        let len = w + 1 + w * usize::from(perturbed);
        Self { rows: Vec::new(), len, w, count, values: Vec::new(), spare: Vec::new() }
    }

    pub fn is_perturbed(&self) -> bool {
        self.len > self.w + 1
    }

    /// Combines the rows into at most one for each member, whose updates simply add up. Returns the
    /// normalised innovation squared, and `ln det G`.
    pub fn separate(&mut self) -> (f64, f64) {
        let (len, w, count, mut squares) = (self.len, self.w, self.count, 0.0);
        if self.rows.len() > count * len {
            self.spare.clear();
            self.spare.resize(count * len, ZERO);
            let sizes = (count, self.rows.len() / len, len);
            dispatch!(Level::active(), simd => absorb(simd, &mut self.spare, &mut self.rows, sizes));
            squares = self.rows.chunks_exact(len).map(|row| row[w].0[0].powi(2)).sum();
            std::mem::swap(&mut self.rows, &mut self.spare);
        }
        let log_determinant = if self.is_perturbed() { self.whiten() } else { self.diagonalise() };
        for (row, value) in self.rows.chunks_exact(len).zip(&self.values) {
            squares += row[w].0[0].powi(2) / value;
        }
        (squares * (count - 1) as f64, log_determinant)
    }

    /// Divides the rows by a factor of their covariance `I + S S'`, which is all that a gain needs.
    fn whiten(&mut self) -> f64 {
        let (len, size) = (self.len, self.rows.len() / self.len);
        let (across, mut factor) = (width(size), zeros(size, size));
        let mut sources = zeros(self.count, size);
        for (i, row) in self.rows.chunks_exact(len).enumerate() {
            *at_mut(&mut factor, across, i, i) = 1.0;
            for (member, &entry) in flat(row)[..self.count].iter().enumerate() {
                *at_mut(&mut sources, across, member, i) = entry;
            }
        }
        absorb_rows(&mut factor, &mut sources, size);
        dispatch!(Level::active(), simd => for i in 0..size {
            let (earlier, later) = self.rows.split_at_mut(i * len);
            for (j, row) in earlier.chunks_exact(len).enumerate() {
                quads::add_scaled(simd, &mut later[..len], -at(&factor, across, j, i), row);
            }
            scale(simd, &mut later[..len], at(&factor, across, i, i).recip());
        });
        self.values.clear();
        self.values.resize(size, 1.0);
        (0..size).map(|i| 2.0 * at(&factor, across, i, i).ln()).sum()
    }

    /// Rotates the rows, which keeps their noise white, until those of `S` are orthogonal.
    fn diagonalise(&mut self) -> f64 {
        let (sizes, Self { rows, values, .. }) = ((self.len, self.w), self);
        dispatch!(Level::active(), simd => for _ in 0..SWEEPS {
            values.clear();
            for row in rows.chunks_exact(sizes.0) {
                values.push(1.0 + dot(simd, &row[..sizes.1], row));
            }
            if !sweep(simd, rows, values, sizes) {
                break;
            }
        });
        values.iter().map(|value| value.ln()).sum()
    }

    /// Once the rows are separate: updates one state's mean and deviations.
    #[inline(always)]
    pub fn update<S: Simd>(&self, simd: S, mean: &mut f64, own: &mut [Quad], before: &mut [Quad]) {
        let w = self.w;
        quads::copy(before, own, w);
        for (row, &value) in self.rows.chunks_exact(self.len).zip(&self.values) {
            let along = dot(simd, &before[..w], row);
            let gain = along / value;
            *mean += gain * row[w].0[0];
            if self.is_perturbed() {
                quads::add_scaled(simd, own, -gain, row);
                quads::add_scaled(simd, own, gain, &row[w + 1..]);
            } else {
                quads::add_scaled(simd, own, -along / (value + value.sqrt()), row);
            }
        }
    }
}

/// One-sided Jacobi rotations of each pair of rows. Returns whether any was needed.
#[inline(always)]
fn sweep<S: Simd>(
    simd: S,
    rows: &mut [Quad],
    values: &mut [f64],
    (len, w): (usize, usize),
) -> bool {
    let mut rotated = false;
    // Pairs that follow each other seldom share a row, so their roots and quotients overlap.
    for sum in 1..(2 * values.len()).saturating_sub(2) {
        for i in (sum + 1).saturating_sub(values.len())..sum.div_ceil(2) {
            let j = sum - i;
            let (earlier, later) = rows.split_at_mut(j * len);
            let (a, b) = (&mut earlier[i * len..][..len], &mut later[..len]);
            let cross = dot(simd, &a[..w], b);
            if cross * cross <= ORTHOGONAL * ORTHOGONAL * values[i] * values[j] {
                continue;
            }
            let half = 0.5 * (values[j] - values[i]);
            let tangent = cross / (half + (half * half + cross * cross).sqrt().copysign(half));
            let cosine = 1.0 / (1.0 + tangent * tangent).sqrt();
            let sine = f64x4::splat(simd, cosine * tangent);
            for (a, b) in a.iter_mut().zip(b) {
                let (x, y) = (a.load(simd), b.load(simd));
                a.store(y.mul_add(-sine, x * cosine));
                b.store(x.mul_add(sine, y * cosine));
            }
            values[i] = (values[i] - tangent * cross).max(1.0);
            values[j] = (values[j] + tangent * cross).max(1.0);
            rotated = true;
        }
    }
    rotated
}
