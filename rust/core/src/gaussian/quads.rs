//! Matrices as rows of four-number vectors, padded with zeros, and their products.
//!
//! Sizes are arguments and every kernel is inlined, so a caller that knows them gets unrolled code.

use std::ops::Range;

use fearless_simd::{Simd, SimdBase, SimdFloat, SimdInto, f64x4};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(32))]
pub struct Quad(pub [f64; 4]);

pub const ZERO: Quad = Quad([0.0; 4]);

impl Quad {
    #[inline(always)]
    pub fn load<S: Simd>(self, simd: S) -> f64x4<S> {
        self.0.simd_into(simd)
    }

    #[inline(always)]
    pub fn store<S: Simd>(&mut self, vector: f64x4<S>) {
        self.0 = vector.into();
    }
}

/// The quads in a row of `columns` numbers.
#[inline(always)]
pub const fn width(columns: usize) -> usize {
    columns.div_ceil(4)
}

pub fn zeros(rows: usize, columns: usize) -> Vec<Quad> {
    vec![ZERO; rows * width(columns)]
}

#[inline(always)]
pub fn flat(quads: &[Quad]) -> &[f64] {
    // SAFETY: a quad is four f64 without padding, and the borrow is passed on.
    unsafe { std::slice::from_raw_parts(quads.as_ptr().cast(), 4 * quads.len()) }
}

#[inline(always)]
pub fn flat_mut(quads: &mut [Quad]) -> &mut [f64] {
    // SAFETY: as in `flat`.
    unsafe { std::slice::from_raw_parts_mut(quads.as_mut_ptr().cast(), 4 * quads.len()) }
}

/// An entry of a matrix whose rows have `w` quads.
#[inline(always)]
pub fn at(matrix: &[Quad], w: usize, row: usize, column: usize) -> f64 {
    flat(matrix)[4 * w * row + column]
}

#[inline(always)]
pub fn at_mut(matrix: &mut [Quad], w: usize, row: usize, column: usize) -> &mut f64 {
    &mut flat_mut(matrix)[4 * w * row + column]
}

/// Copies `rows` rows of `columns` numbers out of their padding.
#[inline(always)]
pub fn unpad(matrix: &[Quad], rows: usize, columns: usize, out: &mut [f64]) {
    let (w, out) = (width(columns), &mut out[..rows * columns]);
    let matrix = flat(&matrix[..rows * w]);
    for row in 0..rows {
        out[row * columns..][..columns].copy_from_slice(&matrix[4 * w * row..][..columns]);
    }
}

/// Undoes `unpad`; the padding is left as it is.
#[inline(always)]
pub fn pad(values: &[f64], rows: usize, columns: usize, out: &mut [Quad]) {
    let (w, values) = (width(columns), &values[..rows * columns]);
    let out = flat_mut(&mut out[..rows * w]);
    for row in 0..rows {
        out[4 * w * row..][..columns].copy_from_slice(&values[row * columns..][..columns]);
    }
}

#[inline(always)]
pub fn copy(out: &mut [Quad], from: &[Quad], len: usize) {
    out[..len].copy_from_slice(&from[..len]);
}

/// `out += scale * row`.
#[inline(always)]
pub fn add_scaled<S: Simd>(simd: S, out: &mut [Quad], scale: f64, row: &[Quad]) {
    let scale = f64x4::splat(simd, scale);
    for (out, quad) in out.iter_mut().zip(row) {
        out.store(quad.load(simd).mul_add(scale, out.load(simd)));
    }
}

/// The sum of squares down one column.
#[inline(always)]
pub fn column_variance(matrix: &[Quad], w: usize, rows: usize, column: usize) -> f64 {
    (0..rows).map(|row| at(matrix, w, row, column).powi(2)).sum()
}

/// A matrix whose entry (i, k) is at `i * down + k * across`.
#[derive(Clone, Copy)]
struct Strided<'a> {
    values: &'a [f64],
    down: usize,
    across: usize,
}

/// `out[i] += sum of left(i, k) * right[k]`, for `rows` rows of `w` quads.
///
/// `span(rows, end)` gives the `k` that matter to those rows, in the columns before `end`.
#[inline(always)]
fn add_product<S: Simd>(
    simd: S,
    out: &mut [Quad],
    (rows, w): (usize, usize),
    left: Strided,
    right: &[Quad],
    span: impl Fn(Range<usize>, usize) -> Range<usize>,
) {
    macro_rules! band {
        ($height:literal, $row:expr) => {
            for q in (0..w / 2).map(|pair| 2 * pair) {
                let span = span($row..$row + $height, 4 * (q + 2));
                tile::<S, $height, 2>(simd, out, w, ($row, q), left, right, span);
            }
            if w % 2 == 1 {
                let span = span($row..$row + $height, 4 * w);
                tile::<S, $height, 1>(simd, out, w, ($row, w - 1), left, right, span);
            }
        };
    }
    for band in 0..rows / 4 {
        band!(4, 4 * band);
    }
    for row in rows / 4 * 4..rows {
        band!(1, row);
    }
}

/// `R` rows of `C` quads, summed in registers.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "the indices address several arrays")]
fn tile<S: Simd, const R: usize, const C: usize>(
    simd: S,
    out: &mut [Quad],
    w: usize,
    (row, q): (usize, usize),
    left: Strided,
    right: &[Quad],
    span: Range<usize>,
) {
    let mut sums = [[f64x4::splat(simd, 0.0); C]; R];
    let Some(last) = span.clone().next_back() else { return };
    let place = |r: usize, k: usize| (row + r) * left.down + k * left.across;
    assert!(last * w + q + C <= right.len() && place(R - 1, last) < left.values.len());
    for k in span {
        // SAFETY: the index grows with k, and the last was checked. Checking each costs a third.
        let quads = unsafe { right.get_unchecked(k * w + q..k * w + q + C) };
        for r in 0..R {
            // SAFETY: likewise, with r too.
            let scale = f64x4::splat(simd, unsafe { *left.values.get_unchecked(place(r, k)) });
            for c in 0..C {
                sums[r][c] = quads[c].load(simd).mul_add(scale, sums[r][c]);
            }
        }
    }
    for r in 0..R {
        for (out, sum) in out[(row + r) * w + q..][..C].iter_mut().zip(sums[r]) {
            out.store(out.load(simd) + sum);
        }
    }
}

/// `out += vector * matrix`, for a matrix of `n` rows of `w` quads.
#[inline(always)]
pub fn add_row_times<S: Simd>(
    simd: S,
    out: &mut [Quad],
    vector: &[f64],
    matrix: &[Quad],
    (n, w): (usize, usize),
) {
    let left = Strided { values: &vector[..n], down: 0, across: 1 };
    add_product(simd, &mut out[..w], (1, w), left, &matrix[..n * w], |_, _| 0..n);
}

/// `out += sign * left * right`, where `left` is rows x inner and `sign` is 1 or -1.
#[inline(always)]
pub fn add_signed_product<S: Simd>(
    simd: S,
    out: &mut [Quad],
    sign: f64,
    left: &[Quad],
    right: &[Quad],
    (rows, inner, w): (usize, usize, usize),
) {
    let out = &mut out[..rows * w];
    let turn = |out: &mut [Quad]| {
        if sign < 0.0 {
            flat_mut(out).iter_mut().for_each(|value| *value = -*value)
        }
    };
    let left = Strided { values: flat(left), down: 4 * width(inner), across: 1 };
    turn(out);
    add_product(simd, out, (rows, w), left, &right[..inner * w], |_, _| 0..inner);
    turn(out);
}

/// `out = upper * matrix`, where `upper` is n x n and upper triangular.
#[inline(always)]
pub fn upper_times<S: Simd>(
    simd: S,
    out: &mut [Quad],
    upper: &[Quad],
    matrix: &[Quad],
    (n, w): (usize, usize),
) {
    let (out, upper) = (&mut out[..n * w], &upper[..n * width(n)]);
    out.fill(ZERO);
    let left = Strided { values: flat(upper), down: 4 * width(n), across: 1 };
    add_product(simd, out, (n, w), left, &matrix[..n * w], |rows, _| rows.start..n);
}

/// `out += matrix' * matrix`, which is symmetric to the last bit.
#[inline(always)]
pub fn add_gram<S: Simd>(
    simd: S,
    out: &mut [Quad],
    matrix: &[Quad],
    (rows, columns): (usize, usize),
    upper: bool,
) {
    let w = width(columns);
    let (out, matrix) = (&mut out[..columns * w], &matrix[..rows * w]);
    let span = |band: Range<usize>, end: usize| 0..if upper { band.end.min(end) } else { rows };
    let left = Strided { values: flat(matrix), down: 1, across: 4 * w };
    add_product(simd, out, (columns, w), left, matrix, span);
}
