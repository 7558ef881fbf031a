//! Sums of Gaussian kernels, over every point: nothing is binned or cut off.

use super::sample::{Sample, dot};
use crate::columns::BLOCK;
use crate::dispatch;
use crate::math;
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::simd::padded;

/// The places that are served by one pass over the points, while each block is in the cache.
const GROUP: usize = 4;

impl Sample<'_> {
    /// At each of `places`, which are rows of states, the sum of `weight * exp(-z'z / 2)`, where
    /// `z` is a point's offset from the place in `bandwidths`.
    ///
    /// With `slopes`, each sum is followed by those of the same terms times `z` and times `z z'`.
    pub fn kernel_sums(
        &self,
        places: &[f64],
        bandwidths: &[f64],
        slopes: bool,
    ) -> Result<Vec<f64>, OutOfMemory> {
        let n = self.columns.len();
        let (count, width) = (places.len() / n, if slopes { 1 + n + n * n } else { 1 });
        let mut out = memory::filled(0.0, count.saturating_mul(width))?;
        let threads = self.threads_for(self.len().saturating_mul(count));
        let workers = (0..threads).map(|_| memory::Buffer::zeros((n + 2) * BLOCK));
        let mut workers = workers.collect::<Result<Vec<_>, _>>()?;
        let groups = Chunks::new(&mut out, GROUP * width);
        parallel::for_each(&mut workers, groups, |scratch, group, out| {
            let places = places[group * GROUP * n..].chunks(n);
            dispatch!(self.level, _ => for start in (0..self.len()).step_by(BLOCK) {
                for (place, sums) in places.clone().zip(out.chunks_mut(width)) {
                    self.add_kernels(start, place, bandwidths, scratch, sums);
                }
            });
        });
        Ok(out)
    }

    #[inline(always)]
    fn add_kernels(
        &self,
        start: usize,
        place: &[f64],
        bandwidths: &[f64],
        scratch: &mut [f64],
        sums: &mut [f64],
    ) {
        let weights = &self.weights[start..self.len().min(start + BLOCK)];
        let (n, len, lanes) = (place.len(), weights.len(), padded(weights.len()));
        let (exponents, rest) = scratch.split_at_mut(BLOCK);
        let (terms, offsets) = rest.split_at_mut(BLOCK);
        exponents.fill(0.0);
        for (state, z) in offsets.chunks_mut(BLOCK).enumerate() {
            self.offsets(state, start, place[state], z);
            let scale = bandwidths[state].recip();
            for (exponent, z) in exponents.iter_mut().zip(&mut z[..len]) {
                *z *= scale;
                *exponent -= 0.5 * *z * *z;
            }
        }
        exp_or_zero(self.level, &mut exponents[..lanes], &mut terms[..lanes]);
        sums[0] += dot(weights, terms);
        for i in 0..if sums.len() > 1 { n } else { 0 } {
            let (levers, z) = (&mut exponents[..len], &offsets[i * BLOCK..][..len]);
            for (((lever, weight), term), z) in levers.iter_mut().zip(weights).zip(&*terms).zip(z) {
                *lever = weight * term * z;
            }
            sums[1 + i] += dot(levers, &[1.0; BLOCK]);
            for j in 0..n {
                sums[1 + n + i * n + j] += dot(levers, &offsets[j * BLOCK..]);
            }
        }
    }
}

/// `exp`, with 0 for what would come near underflow, where arithmetic is many times slower.
#[inline(always)]
pub(crate) fn exp_or_zero(level: crate::simd::Level, exponents: &mut [f64], out: &mut [f64]) {
    const LEAST: f64 = -600.0;
    for exponent in exponents.iter_mut() {
        *exponent = if *exponent < LEAST { LEAST } else { *exponent };
    }
    math::exp(level, exponents, out);
    for (out, exponent) in out.iter_mut().zip(exponents) {
        *out = if *exponent == LEAST { 0.0 } else { *out };
    }
}
