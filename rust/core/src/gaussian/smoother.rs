//! The Rauch-Tung-Striebel smoother, run on the filter's sources instead of on its states.
//!
//! Given all the rows, the last row's sources are still standard normal. Each link carries their
//! mean and factor one row back, and that row's filtered belief turns them into states.

use fearless_simd::Simd;

use super::belief::Belief;
use super::condition::Link;
use super::engine::unrolled;
use super::quads::{self, Quad, ZERO, at_mut, flat, width, zeros};
use super::triangular::absorb;
use crate::dispatch;
use crate::geometry::Geometry;
use crate::simd::Level;

/// Stores one row's factor and link.
#[inline(always)]
pub(super) fn write_trail(trail: &mut [f64], index: usize, n: usize, belief: &Belief, link: &Link) {
    let out = &mut trail[index * Smoother::trail_len(n)..][..Smoother::trail_len(n)];
    quads::unpad(&belief.factor, n, n, out);
    quads::unpad(&link.gain, n, n, &mut out[n * n..]);
    quads::unpad(&link.rest, n, n, &mut out[2 * n * n..]);
    quads::unpad(&link.shift, 1, n, &mut out[3 * n * n..]);
}

#[derive(Debug)]
pub struct Smoother {
    geometry: Geometry,
    /// Of the row that comes next, given all rows.
    sources: Belief,
    state: Belief,
    matrix: Vec<Quad>,
    block: Vec<Quad>,
}

impl Smoother {
    /// The numbers that the filter keeps for each row.
    pub const fn trail_len(n: usize) -> usize {
        (3 * n + 1) * n
    }

    /// It stands at the last row.
    pub fn new(n: usize, geometry: Geometry) -> Self {
        let mut sources = Belief::new(n);
        (0..n).for_each(|k| *at_mut(&mut sources.factor, width(n), k, k) = 1.0);
        Self {
            geometry,
            sources,
            state: Belief::new(n),
            matrix: zeros(n, n),
            block: zeros(2 * n, n),
        }
    }

    /// Goes back through the rows that precede those it has done, and smooths `mean` in place.
    pub fn run(&mut self, trail: &[f64], mean: &mut [f64], covariance: &mut [f64]) {
        let n = self.state.n;
        let rows = mean.chunks_exact_mut(n).zip(covariance.chunks_exact_mut(n * n));
        let rows = rows.zip(trail.chunks_exact(Self::trail_len(n))).rev();
        unrolled!(n, [2, 4], known => for ((mean, covariance), trail) in rows {
            self.take(known.0, known.1, trail, mean, covariance);
        });
    }

    #[inline(always)]
    fn take<S: Simd>(
        &mut self,
        simd: S,
        n: usize,
        trail: &[f64],
        mean: &mut [f64],
        cov: &mut [f64],
    ) {
        let Self { sources, state, matrix, block, .. } = self;
        let w = width(n);
        quads::pad(mean, 1, n, &mut state.mean);
        quads::pad(trail, n, n, matrix);
        quads::add_row_times(simd, &mut state.mean, flat(&sources.mean), matrix, (n, w));
        quads::upper_times(simd, &mut state.factor, &sources.factor, matrix, (n, w));
        self.geometry.retract(mean, quads::flat_mut(&mut state.mean));
        state.wrap(&self.geometry);
        quads::unpad(&state.mean, 1, n, mean);
        matrix[..n * w].fill(ZERO);
        quads::add_gram(simd, matrix, &state.factor, (n, n), true);
        quads::unpad(matrix, n, n, cov);
        self.geometry.embed_covariance(mean, cov);

        quads::pad(&trail[n * n..], n, n, matrix);
        quads::pad(&trail[2 * n * n..], n, n, &mut block[n * w..]);
        quads::pad(&trail[3 * n * n..], 1, n, &mut state.mean);
        quads::add_row_times(simd, &mut state.mean, flat(&sources.mean), matrix, (n, w));
        quads::copy(&mut sources.mean, &state.mean, w);
        quads::upper_times(simd, block, &sources.factor, matrix, (n, w));
        sources.factor[..n * w].fill(ZERO);
        absorb(simd, &mut sources.factor, block, (n, 2 * n, w));
    }
}
