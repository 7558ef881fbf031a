//! A matrix that knows its shape, over the kernels of the Gaussian step.
//!
//! Each operation is compiled once for a few small widths and once for any, so the filters above
//! it are plain code. A matrix keeps its memory when its shape changes.

use crate::dispatch;
use crate::gaussian::engine::unrolled;
use crate::gaussian::quads::{self, Quad, ZERO, flat, flat_mut, width};
use crate::gaussian::triangular::absorb;
use crate::simd::Level;

/// A change below this share of a column's length is round-off.
const STILL: f64 = 8.0 * f64::EPSILON;

#[derive(Clone, Debug, Default)]
pub struct Matrix {
    pub rows: usize,
    pub columns: usize,
    pub quads: Vec<Quad>,
}

impl Matrix {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { rows, columns, quads: quads::zeros(rows, columns) }
    }

    /// The transpose of `values`, which has `count` rows in C order.
    pub fn transpose_of(values: &[f64], count: usize) -> Self {
        let quads = crate::gaussian::belief::sources(values, count);
        Self { rows: values.len() / count, columns: count, quads }
    }

    /// Undoes [`Self::transpose_of`].
    #[inline]
    pub fn write_transposed(&self, out: &mut [f64]) {
        for (column, out) in out.chunks_exact_mut(self.rows).enumerate() {
            out.iter_mut().enumerate().for_each(|(row, out)| *out = self.at(row, column));
        }
    }

    #[inline(always)]
    pub fn at(&self, row: usize, column: usize) -> f64 {
        quads::at(&self.quads, width(self.columns), row, column)
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[f64] {
        &flat(&self.quads)[4 * width(self.columns) * row..][..self.columns]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut flat_mut(&mut self.quads)[4 * width(self.columns) * row..][..self.columns]
    }

    /// Becomes a matrix of zeros.
    #[inline(always)]
    pub fn reset(&mut self, rows: usize, columns: usize) {
        self.columns = columns;
        self.set_rows(rows);
        match &mut self.quads[..] {
            [] => {}
            [first] => *first = ZERO,
            [first, second] => (*first, *second) = (ZERO, ZERO),
            all => all.fill(ZERO),
        }
    }

    /// Drops the last rows, or adds rows of zeros.
    #[inline(always)]
    pub fn set_rows(&mut self, rows: usize) {
        self.rows = rows;
        self.quads.resize(rows * width(self.columns), ZERO);
    }

    #[inline(always)]
    pub fn copy_from(&mut self, other: &Self) {
        (self.rows, self.columns) = (other.rows, other.columns);
        self.quads.clone_from(&other.quads);
    }

    #[inline(always)]
    pub fn append(&mut self, rows: &[Quad]) {
        self.quads.extend_from_slice(rows);
        let w = width(self.columns);
        self.rows += if w == 1 { rows.len() } else { rows.len() / w };
    }

    /// Multiplies the rows from `first` on.
    pub fn scale(&mut self, first: usize, factor: f64) {
        let values = flat_mut(&mut self.quads[first * width(self.columns)..]);
        values.iter_mut().for_each(|value| *value *= factor);
    }

    /// Adds `other` to the rows from `first` on.
    pub fn add(&mut self, first: usize, other: &Self) {
        let values = flat_mut(&mut self.quads[first * width(self.columns)..]);
        values.iter_mut().zip(flat(&other.quads)).for_each(|(value, added)| *value += added);
    }

    /// Adds `sign * left * right` to the rows from `first` on. `right` is as wide as this matrix.
    #[inline(always)]
    pub fn add_product(&mut self, first: usize, sign: f64, left: &Self, right: &[Quad]) {
        let w = width(self.columns);
        add_product(&mut self.quads[first * w..], w, sign, left, right);
    }

    /// Becomes `left * right`, where `right` has so many `columns`.
    pub fn set_product(&mut self, left: &Self, right: &[Quad], columns: usize) {
        if columns > 4 || left.columns > 4 {
            self.reset(left.rows, columns);
            return self.add_product(0, 1.0, left, right);
        }
        // A product this small takes less time than choosing an instruction set does.
        (self.rows, self.columns) = (left.rows, columns);
        self.quads.resize(left.rows, ZERO);
        for (out, scales) in self.quads.iter_mut().zip(&left.quads) {
            let mut sum = [0.0; 4];
            for (scale, right) in scales.0.iter().zip(right) {
                sum = std::array::from_fn(|lane| sum[lane] + scale * right.0[lane]);
            }
            out.0 = sum;
        }
    }

    /// Takes the sources of `block`, which is spoiled, into this upper triangular factor.
    pub fn absorb(&mut self, block: &mut Self) {
        unrolled!(self.columns, [1, 2, 4], known => {
            let (simd, n) = known;
            absorb(simd, &mut self.quads, &mut block.quads, (n, block.rows, width(n)))
        })
    }

    /// Becomes the upper triangular factor of `block`, which is spoiled.
    #[inline(always)]
    pub fn set_triangular(&mut self, block: &mut Self) {
        self.reset(block.columns, block.columns);
        self.absorb(block);
    }

    /// Becomes the covariance of a factor.
    pub fn set_covariance(&mut self, factor: &Self) {
        self.reset(factor.columns, factor.columns);
        unrolled!(factor.columns, [1, 2, 4], known => {
            quads::add_gram(known.0, &mut self.quads, &factor.quads, (factor.rows, known.1), false)
        })
    }

    /// Divides `rows` by Cholesky's factor of the identity less this matrix, which is spoiled.
    ///
    /// Returns false if that difference is not positive definite.
    pub fn eliminate_from_identity(&mut self, rows: &mut Self) -> bool {
        let (count, w, wide) = (self.rows, width(self.columns), width(rows.columns));
        unrolled!((w, wide), [(1, 1)], known => {
            let (simd, (w, wide)) = known;
            for j in 0..count {
                let (own, later) = self.quads[j * w..].split_at_mut(w);
                let (row, later_rows) = rows.quads[j * wide..].split_at_mut(wide);
                let pivot = 1.0 - flat(own)[j];
                if pivot.is_nan() || pivot <= 0.0 {
                    return false;
                }
                let inverse = 1.0 / pivot;
                for i in 0..count - j - 1 {
                    // Only the upper triangle is read.
                    let (share, first) = (flat(own)[j + 1 + i] * inverse, (j + 1 + i) / 4);
                    quads::add_scaled(simd, &mut later[i * w..][first..w], share, &own[first..]);
                    quads::add_scaled(simd, &mut later_rows[i * wide..][..wide], share, row);
                }
                let scale = inverse.sqrt();
                flat_mut(row).iter_mut().for_each(|value| *value *= scale);
            }
            true
        })
    }

    /// Of one component of a factor.
    #[inline(always)]
    pub fn variance(&self, column: usize) -> f64 {
        quads::column_variance(&self.quads, width(self.columns), self.rows, column)
    }

    /// The sum of all the variances.
    #[inline]
    pub fn squares(&self) -> f64 {
        let mut sums = [0.0; 4];
        for quad in &self.quads {
            sums = std::array::from_fn(|lane| sums[lane] + quad.0[lane] * quad.0[lane]);
        }
        (sums[0] + sums[1]) + (sums[2] + sums[3])
    }

    #[inline]
    pub fn is_within_round_off(&self, other: &Self) -> bool {
        self.rows == other.rows
            && (0..self.columns).all(|j| {
                let limit = STILL * STILL * self.variance(j);
                (0..self.rows).all(|i| (self.at(i, j) - other.at(i, j)).powi(2) <= limit)
            })
    }
}

fn add_product(out: &mut [Quad], w: usize, sign: f64, left: &Matrix, right: &[Quad]) {
    if w > 1 || left.columns > 4 {
        let sizes = (left.rows, left.columns, w);
        return dispatch!(Level::active(), simd => {
            quads::add_signed_product(simd, out, sign, &left.quads, right, sizes)
        });
    }
    unrolled!(left.columns, [1, 2, 4], known => {
        let (simd, inner) = known;
        for (out, scales) in out.iter_mut().zip(&left.quads) {
            let mut sum = [*out];
            for (scale, right) in scales.0.iter().zip(&right[..inner]) {
                quads::add_scaled(simd, &mut sum, sign * scale, std::slice::from_ref(right));
            }
            *out = sum[0];
        }
    })
}
