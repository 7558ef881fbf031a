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
        let [dots] = dots::<S, 1>(simd, block, w, j, first);
        let (diagonal, added) = (flat(top)[j], <[f64; 4]>::from(dots)[j % 4]);
        if added < UNDERFLOW {
            continue;
        }
        let norm = (diagonal * diagonal + added).sqrt();
        let mirror = Mirror { diagonal, to_top: 1.0 / norm, to_block: -1.0 / (diagonal + norm) };
        // Column j defines the reflection, so its own quad changes last.
        let mut q = first + 1;
        macro_rules! tiles {
            ($($size:literal)*) => {$(
                while q + $size <= w {
                    let dots = self::dots::<S, $size>(simd, block, w, j, q);
                    mirror.reflect(simd, top, block, j, q, dots);
                    q += $size;
                }
            )*};
        }
        tiles!(4 2 1);
        mirror.reflect(simd, top, block, j, first, [dots * FROM_LANE[j % 4].load(simd)]);
    }
}

/// [`absorb`], for callers whose sizes are not worth unrolling.
pub fn absorb_rows(top: &mut [Quad], block: &mut [Quad], n: usize) {
    let sizes = (n, block.len() / width(n), width(n));
    dispatch!(Level::active(), simd => absorb(simd, top, block, sizes));
}

/// The products of column `j` with the columns of `C` quads.
#[inline(always)]
fn dots<S: Simd, const C: usize>(
    simd: S,
    block: &[Quad],
    w: usize,
    j: usize,
    q: usize,
) -> [f64x4<S>; C] {
    // Even and odd rows apart, to halve the chain of additions.
    let [mut even, mut odd] = [[f64x4::splat(simd, 0.0); C]; 2];
    macro_rules! add {
        ($sums:ident, $row:expr) => {
            let scale = f64x4::splat(simd, flat($row)[j]);
            for (sum, quad) in $sums.iter_mut().zip(&$row[q..][..C]) {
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
    for (even, odd) in even.iter_mut().zip(odd) {
        *even += odd;
    }
    even
}

struct Mirror {
    diagonal: f64,
    to_top: f64,
    to_block: f64,
}

impl Mirror {
    #[inline(always)]
    fn reflect<S: Simd, const C: usize>(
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
            let new = old.mul_add(f64x4::splat(simd, self.diagonal), *dot) * self.to_top;
            quad.store(new);
            *dot = (old + new) * self.to_block;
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
