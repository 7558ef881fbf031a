//! Regularized resampling on its own: a draw from a kernel density estimate of a weighted cloud.

use super::cloud::{Cloud, Surveyor};
use super::engine::Failure;
use super::states;
use super::sweep::{Purpose, Turn, Worker};
use crate::columns::{BLOCK, ColumnsMut};
use crate::geometry::Geometry;
use crate::memory;
use crate::parallel::{self, Chunks};
use crate::resample::{Draw, MAX_PARTICLES, Resampler, Scheme};
use crate::simd::{Level, padded};
use crate::tape::Frame;

/// Keeps these draws apart from those of a filter that is given the same seed.
const TURN: u64 = u64::MAX >> 5;
/// The numbers in a cloud that make another thread worth waking.
const NUMBERS_PER_THREAD: usize = 8_000;

#[derive(Debug)]
pub struct Regularizer<'a> {
    /// As [`super::Programs::jitter`].
    pub jitter: Frame,
    pub geometry: &'a Geometry,
    pub scheme: Scheme,
    pub seed: u64,
    pub threads: usize,
    pub level: Level,
}

impl Regularizer<'_> {
    /// Fills `out` with new particles, one after another. `state(i, j)` is state j of particle i.
    pub fn run(
        mut self,
        state: impl Fn(usize, usize) -> f64 + Sync,
        weights: &[f64],
        out: &mut [f64],
    ) -> Result<(), Failure> {
        let (level, program, count) = (self.level, self.jitter.program(), weights.len());
        let n = program.n_varying();
        let fits = n > 0
            && (program.n_shared(), program.n_outputs()) == (1 + n + n * n, n)
            && self.geometry.fits(n)
            && out.len().is_multiple_of(n)
            && count.max(out.len() / n) <= MAX_PARTICLES;
        if !fits {
            return Err(Failure::Misuse("the jitter, the angles and the cloud do not fit"));
        }
        let threads = self.threads.clamp(1, 1 + out.len().max(n * count) / NUMBERS_PER_THREAD);
        let workers = (0..threads).map(|_| Worker::new(n, [program]));
        let workers = &mut workers.collect::<Result<Vec<_>, _>>()?;

        let mut cloud = Cloud::with_capacity(n, count)?;
        cloud.weights.load(level, threads, weights)?;
        parallel::for_each(workers, cloud.states.overwrite(count)?, |_, block, mut columns| {
            let len = BLOCK.min(count - block * BLOCK);
            for index in 0..n {
                for (lane, value) in columns.column_mut(index)[..len].iter_mut().enumerate() {
                    *value = state(block * BLOCK + lane, index);
                }
            }
            states::pad(&mut columns, len);
        });
        let Cloud { states, weights, moments } = &mut cloud;
        Surveyor::new(level, n, self.geometry, count)?.measure(workers, states, weights, moments);
        if !moments.is_finite() {
            return Err(Failure::InvalidState);
        }
        self.jitter.prepare(&[&[count as f64][..], &moments.mean, &moments.covariance].concat());

        let turn = Turn { seed: self.seed, number: TURN };
        let draw = Draw { level, threads, seed: self.seed, step: turn.step(Purpose::Resampling) };
        let mut ancestors = memory::filled(0, out.len() / n)?;
        Resampler::new(self.scheme, count)?.resample(weights, draw, &mut ancestors);

        parallel::for_each(workers, Chunks::new(out, n * BLOCK), |worker, block, out| {
            let (len, [first, second]) = (out.len() / n, &mut worker.staging);
            let mut parents = ColumnsMut::new(first, BLOCK, n, padded(len));
            let mut children = ColumnsMut::new(second, BLOCK, n, padded(len));
            states::gather(states.columns(), &ancestors[block * BLOCK..][..len], &mut parents);
            let (registers, stream) =
                (&mut worker.registers, &mut turn.stream(Purpose::Jitter, block));
            self.jitter.run(level, registers, stream, parents.view(), &mut children, &mut []);
            for index in 0..n {
                for (child, value) in out.chunks_exact_mut(n).zip(children.view().column(index)) {
                    child[index] = *value;
                }
            }
        });
        Ok(())
    }
}
