//! Adding sources to an upper triangular factor, and taking one away.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use super::UNDERFLOW;
use super::quads::{Quad, at, at_mut, flat, flat_mut, width};
use crate::dispatch;
use crate::simd::Level;

/// Multiplying by entry `j` clears the lanes before `j`.
const FROM_LANE: [Quad; 4] = [
    Quad([1.0, 1.0, 1.0, 1.0]),
    Quad([0.0, 1.0, 1.0, 1.0]),
    Quad([0.0, 0.0, 1.0, 1.0]),
    Quad([0.0, 0.0, 0.0, 1.0]),
];

/// A column's sum of squares in the block may be this many times the square of its diagonal entry.
pub(super) const LOPSIDED: f64 = 1e8;

/// Makes `top' top` into `top' top + block' block`, by Householder reflections.
///
/// `top` is n x n, upper triangular and not negative on its diagonal. Rows have `w` quads; those
/// beyond the first `n` columns ride along, and are all that is left of `block` afterward.
#[inline(always)]
pub fn absorb<S: Simd>(
    simd: S,
    top: &mut [Quad],
    block: &mut [Quad],
    (n, rows, w): (usize, usize, usize),
) {
    let (top, block) = (&mut top[..n * w], &mut block[..rows * w]);
    for j in 0..n {
        let (first, top) = (j / 4, &mut top[j * w..][..w]);
        let ([mut dots], mut added) = dots::<S, 1>(simd, block, w, j, first);
        if <[f64; 4]>::from(added)[0] > LOPSIDED * flat(top)[j].powi(2) + UNDERFLOW {
            lead_with_largest(top, block, j);
            ([dots], added) = self::dots::<S, 1>(simd, block, w, j, first);
        }
        if <[f64; 4]>::from(added)[0] < UNDERFLOW {
            continue;
        }
        let (diagonal, one) = (f64x4::splat(simd, flat(top)[j]), f64x4::splat(simd, 1.0));
        let square = diagonal * diagonal + added;
        let mirror = Mirror {
            diagonal,
            norm: square.sqrt(),
            per_added: -one / added,
            per_square: one / square,
        };
        // Column j defines the reflection, so its own quad changes last.
        let mut q = first + 1;
        macro_rules! tiles {
            ($($size:literal)*) => {$(
                while w - q >= $size {
                    let (dots, _) = self::dots::<S, $size>(simd, block, w, j, q);
                    mirror.reflect(simd, top, block, j, q, dots);
                    q += $size;
                }
            )*};
        }
        tiles!(4 2 1);
        mirror.reflect(simd, top, block, j, first, [dots * FROM_LANE[j % 4].load(simd)]);
    }
}

/// Swaps `top` with the row of `block` that is largest in column `j`: row pivoting.
///
/// A reflection leaves round-off of each row's own size in the rows of the block. From a vague
/// prior's row, that would be more than all that is known of the other states.
#[inline(always)]
fn lead_with_largest(top: &mut [Quad], block: &mut [Quad], j: usize) {
    let w = top.len();
    let (mut largest, mut size) = (0, 0.0);
    for row in 0..block.len() / w {
        let entry = at(block, w, row, j).abs();
        (largest, size) = if entry > size { (row, entry) } else { (largest, size) };
    }
    let row = &mut block[largest * w..][..w];
    let sign = flat(row)[j].signum();
    // The columns before `j` are spent, and hold round-off.
    for (q, (top, quad)) in top.iter_mut().zip(row).enumerate().skip(j / 4) {
        let kept = FROM_LANE[if q == j / 4 { j % 4 } else { 0 }].0;
        let leading = Quad(std::array::from_fn(|lane| quad.0[lane] * (sign * kept[lane])));
        *quad = std::mem::replace(top, leading);
    }
}

/// [`absorb`], for callers whose sizes are not worth unrolling.
pub fn absorb_rows(top: &mut [Quad], block: &mut [Quad], n: usize) {
    let sizes = (n, block.len() / width(n), width(n));
    dispatch!(Level::active(), simd => absorb(simd, top, block, sizes));
}

/// The products of column `j` with the columns of `C` quads, and in every lane with itself.
#[inline(always)]
fn dots<S: Simd, const C: usize>(
    simd: S,
    block: &[Quad],
    w: usize,
    j: usize,
    q: usize,
) -> ([f64x4<S>; C], f64x4<S>) {
    // Even and odd rows apart, to halve the chain of additions.
    let [mut even, mut odd] = [([f64x4::splat(simd, 0.0); C], f64x4::splat(simd, 0.0)); 2];
    macro_rules! add {
        ($sums:ident, $row:expr) => {
            let scale = f64x4::splat(simd, flat($row)[j]);
            $sums.1 = scale.mul_add(scale, $sums.1);
            for (sum, quad) in $sums.0.iter_mut().zip(&$row[q..][..C]) {
                *sum = quad.load(simd).mul_add(scale, *sum);
            }
        };
    }
    let mut rest = block;
    while let Some((pair, later)) = rest.split_at_checked(2 * w) {
        add!(even, &pair[..w]);
        add!(odd, &pair[w..]);
        rest = later;
    }
    if !rest.is_empty() {
        add!(even, rest);
    }
    for (even, odd) in even.0.iter_mut().zip(odd.0) {
        *even += odd;
    }
    (even.0, even.1 + odd.1)
}

/// A small filter spends its time waiting for roots and quotients, so none here waits for another.
struct Mirror<S: Simd> {
    diagonal: f64x4<S>,
    norm: f64x4<S>,
    /// Minus one over the column's sum of squares in the block.
    per_added: f64x4<S>,
    per_square: f64x4<S>,
}

impl<S: Simd> Mirror<S> {
    #[inline(always)]
    fn reflect<const C: usize>(
        &self,
        simd: S,
        top: &mut [Quad],
        mut block: &mut [Quad],
        j: usize,
        q: usize,
        mut dots: [f64x4<S>; C],
    ) {
        for (dot, quad) in dots.iter_mut().zip(&mut top[q..][..C]) {
            let old = quad.load(simd);
            quad.store(old.mul_add(self.diagonal, *dot) * self.per_square * self.norm);
            // This is -(old + new) / (diagonal + norm).
            let projection = *dot * self.per_added;
            let rest = projection.mul_add(self.diagonal, old) * self.per_square;
            *dot = (-rest).mul_add(self.norm, projection);
        }
        while let Some((row, later)) = block.split_at_mut_checked(top.len()) {
            let scale = f64x4::splat(simd, flat(row)[j]);
            for (change, quad) in dots.iter().zip(&mut row[q..][..C]) {
                quad.store(change.mul_add(scale, quad.load(simd)));
            }
            block = later;
        }
    }
}

/// Makes `top' top` into `top' top - row' row`, by hyperbolic rotations.
///
/// Returns false, with both arguments spoiled, if that is not positive definite where it changes.
pub fn downdate(top: &mut [Quad], row: &mut [Quad], n: usize) -> bool {
    let (w, row) = (width(n), flat_mut(row));
    for j in 0..n {
        if row[j] == 0.0 {
            continue;
        }
        let sine = row[j] / at(top, w, j, j);
        if sine.abs() >= 1.0 {
            return false;
        }
        let cosine = ((1.0 - sine) * (1.0 + sine)).sqrt();
        for (k, value) in row.iter_mut().enumerate().take(n).skip(j) {
            let entry = at_mut(top, w, j, k);
            *entry = (*entry - sine * *value) / cosine;
            *value = cosine * *value - sine * *entry;
        }
    }
    true
}

/// Whether `n` rows can serve as the `top` of [`absorb`].
pub fn is_triangular(matrix: &[Quad], n: usize) -> bool {
    let w = width(n);
    matrix.len() == n * w
        && (0..n).all(|i| at(matrix, w, i, i) >= 0.0 && (0..i).all(|j| at(matrix, w, i, j) == 0.0))
}

/// Sets `top` to a triangular factor of `block' block`, which spoils `block`.
pub fn triangularise(top: &mut [Quad], block: &mut [Quad], n: usize) {
    if is_triangular(block, n) {
        top.copy_from_slice(block);
    } else {
        top.fill(Quad::default());
        absorb_rows(top, block, n);
    }
}
