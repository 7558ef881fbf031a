//! Weighted points, and their moments.

use crate::columns::BLOCK;
use crate::math;
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::particle::Moments;
use crate::simd::{Level, padded};

/// The points that one thread takes at a time. Sums are made by part and added in order.
pub(super) const PART: usize = 16 * BLOCK;

/// At least one point, with weights that are not negative and not all zero. They need not sum to 1.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    /// One for each state, as long as `weights`.
    pub columns: &'a [&'a [f64]],
    pub weights: &'a [f64],
    pub angles: &'a [usize],
    pub level: Level,
    pub threads: usize,
}

/// Eight running sums, which the compiler keeps in vectors.
#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        (0..8).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

impl Sample<'_> {
    pub(super) fn len(&self) -> usize {
        self.weights.len()
    }

    /// Threads for a job that is worth one for each `PART` of `points`.
    pub(super) fn threads_for(&self, points: usize) -> usize {
        self.threads.min(points / PART).max(1)
    }

    /// A block of one state, measured from `origin`: the short way round, if it is an angle.
    #[inline(always)]
    pub(super) fn offsets(&self, state: usize, start: usize, origin: f64, out: &mut [f64]) {
        let values = &self.columns[state][start..self.len().min(start + BLOCK)];
        let subtract = |out: &mut [f64]| {
            out.iter_mut().zip(values).for_each(|(out, value)| *out = value - origin);
        };
        if self.angles.contains(&state) {
            let (mut turned, lanes) = ([0.0; BLOCK], padded(values.len()));
            subtract(&mut turned);
            math::wrap(self.level, &turned[..lanes], &mut out[..lanes]);
        } else {
            subtract(out);
        }
    }

    /// Adds up `width` sums, to which `add(start, weights, scratch, sums)` adds one block's share.
    fn total(
        &self,
        width: usize,
        add: impl Fn(usize, &[f64], &mut [f64], &mut [f64]) + Sync,
    ) -> Result<Vec<f64>, OutOfMemory> {
        let mut parts = memory::filled(0.0, width.saturating_mul(self.len().div_ceil(PART)))?;
        let scratch = |_| memory::filled(0.0, (self.columns.len() + 2) * BLOCK);
        let workers = (0..self.threads_for(self.len())).map(scratch);
        let mut workers = workers.collect::<Result<Vec<_>, _>>()?;
        parallel::for_each(&mut workers, Chunks::new(&mut parts, width), |scratch, part, sums| {
            for start in (part * PART..self.len().min((part + 1) * PART)).step_by(BLOCK) {
                add(start, &self.weights[start..self.len().min(start + BLOCK)], scratch, sums);
            }
        });
        Ok((0..width).map(|index| parts.iter().skip(index).step_by(width).sum()).collect())
    }

    fn direction(&self, angle: usize) -> Result<f64, OutOfMemory> {
        let sums = self.total(2, |start, weights, scratch, sums| {
            let (len, lanes) = (weights.len(), padded(weights.len()));
            let (values, rest) = scratch.split_at_mut(BLOCK);
            let (sines, cosines) = rest.split_at_mut(BLOCK);
            values[..len].copy_from_slice(&self.columns[angle][start..][..len]);
            math::sin_cos(self.level, &values[..lanes], &mut sines[..lanes], &mut cosines[..lanes]);
            sums[0] += dot(weights, sines);
            sums[1] += dot(weights, cosines);
        })?;
        Ok(sums[0].atan2(sums[1]))
    }

    /// As the engine takes them: an angle's circle is cut opposite its mean direction.
    pub fn moments(&self) -> Result<Moments, OutOfMemory> {
        let n = self.columns.len();
        let heaviest = (0..self.len())
            .fold(0, |best, i| if self.weights[i] > self.weights[best] { i } else { best });
        let mut origin: Vec<f64> = self.columns.iter().map(|column| column[heaviest]).collect();
        // Measured from one of the points, a state that they all share has no variance at all.
        let mut anchor = vec![0.0; n];
        for &angle in self.angles {
            let direction = self.direction(angle)?;
            anchor[angle] = math::wrap_scalar(origin[angle] - direction);
            origin[angle] = direction;
        }
        let centred = |start, shift: &[f64], scratch: &mut [f64]| {
            for (state, out) in scratch.chunks_mut(BLOCK).take(n).enumerate() {
                self.offsets(state, start, origin[state], out);
                out.iter_mut().for_each(|offset| *offset -= shift[state]);
            }
        };
        let first = self.total(n + 1, |start, weights, scratch, sums| {
            centred(start, &anchor, scratch);
            (0..n).for_each(|i| sums[i] += dot(weights, &scratch[i * BLOCK..]));
            sums[n] += dot(weights, &[1.0; BLOCK]);
        })?;
        let shift: Vec<f64> = (0..n).map(|i| anchor[i] + first[i] / first[n]).collect();
        let scatter = self.total(n * n, |start, weights, scratch, sums| {
            centred(start, &shift, scratch);
            let (offsets, levers) = scratch.split_at_mut(n * BLOCK);
            let levers = &mut levers[..weights.len()];
            for i in 0..n {
                for ((lever, weight), x) in
                    levers.iter_mut().zip(weights).zip(&offsets[i * BLOCK..])
                {
                    *lever = weight * x;
                }
                (0..=i).for_each(|j| sums[i * n + j] += dot(levers, &offsets[j * BLOCK..]));
            }
        })?;
        let mut mean: Vec<f64> = origin.iter().zip(&shift).map(|(a, b)| a + b).collect();
        self.angles.iter().for_each(|&angle| mean[angle] = math::wrap_scalar(mean[angle]));
        let entry = |i: usize, j: usize| scatter[i.max(j) * n + i.min(j)] / first[n];
        Ok(Moments { mean, covariance: (0..n * n).map(|at| entry(at / n, at % n)).collect() })
    }
}
