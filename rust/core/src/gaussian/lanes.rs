//! The linear filter of a few states and one observed value, with a series in each SIMD lane.
//!
//! It repeats the operations of the general step in their order, and so gives the same bits. A
//! series that needs anything rarer, such as pivoting or an error, is left to that step.

#![allow(clippy::needless_range_loop, reason = "the indices address several arrays")]

use std::array::from_fn;
use std::f64::consts::TAU;

use fearless_simd::{Select, Simd, SimdBase, SimdFloat, SimdInto, f64x4};

use super::UNDERFLOW;
use super::belief::Belief;
use super::law::Law;
use super::quads::{ZERO, at};
use super::settled::STILL;
use super::step::Step;
use super::triangular::LOPSIDED;
use crate::engine::{Job, TOGETHER};
use crate::simd::Level;

/// The vectors that are taken in turn, so that one's roots and quotients overlap the other's.
const VECTORS: usize = TOGETHER / 4;

/// A law's offset, its derivatives by each state, and its noise's factor.
struct Matrices<const N: usize> {
    offset: [f64; 4],
    slopes: [[f64; 4]; N],
    noise: [[f64; 4]; N],
}

impl<const N: usize> Matrices<N> {
    #[inline(always)]
    fn of(law: &mut Law, row: &[f64]) -> Self {
        let mut offset = [ZERO];
        law.refresh_exact(row);
        law.write_offset(&mut offset);
        let noise = from_fn(|k| law.linear.noise.get(k).unwrap_or(&ZERO).0);
        Self { offset: offset[0].0, slopes: from_fn(|k| law.jacobian()[k].0), noise }
    }

    /// Output `j` of `values`, of which those before `first` are zero, without the offset.
    #[inline(always)]
    fn times<S: Simd>(&self, simd: S, values: &[f64x4<S>; N], first: usize, j: usize) -> f64x4<S> {
        let mut sum = f64x4::splat(simd, 0.0);
        for k in first..N {
            sum = values[k].mul_add(f64x4::splat(simd, self.slopes[k][j]), sum);
        }
        sum
    }
}

#[derive(Clone, Copy)]
struct Beliefs<S: Simd, const N: usize> {
    mean: [f64x4<S>; N],
    factor: [[f64x4<S>; N]; N],
    /// NaN in a lane that needs the general step, and otherwise 0.
    faults: f64x4<S>,
}

impl<S: Simd, const N: usize> Beliefs<S, N> {
    #[inline(always)]
    fn predict(&mut self, simd: S, law: &Matrices<N>) {
        let [zero, one, nan] =
            [f64x4::splat(simd, 0.0), f64x4::splat(simd, 1.0), f64x4::splat(simd, f64::NAN)];
        let (before, mut block) = (self.mean, [[zero; N]; N]);
        for j in 0..N {
            self.mean[j] = law.times(simd, &before, 0, j) + law.offset[j];
            for i in 0..N {
                block[i][j] = law.times(simd, &self.factor[i], i, j);
            }
        }
        for j in 0..N {
            let mut dots = [zero; N];
            for c in j..N {
                let mut halves = [zero; 2];
                for r in 0..N {
                    halves[r % 2] = block[r][c].mul_add(block[r][j], halves[r % 2]);
                }
                dots[c] = halves[0] + halves[1];
            }
            let (added, diagonal) = (dots[j], f64x4::splat(simd, law.noise[j][j]));
            let most = f64x4::splat(simd, LOPSIDED * law.noise[j][j].powi(2) + UNDERFLOW);
            let is_rare = added.simd_gt(most) | added.simd_lt(f64x4::splat(simd, UNDERFLOW));
            self.faults = is_rare.select(nan, self.faults);
            let square = diagonal * diagonal + added;
            let (norm, per_added, per_square) = (square.sqrt(), -one / added, one / square);
            for c in j..N {
                let old = f64x4::splat(simd, law.noise[j][c]);
                self.factor[j][c] = old.mul_add(diagonal, dots[c]) * per_square * norm;
                let projection = dots[c] * per_added;
                let rest = projection.mul_add(diagonal, old) * per_square;
                let change = (-rest).mul_add(norm, projection);
                for r in 0..if c > j { N } else { 0 } {
                    block[r][c] = change.mul_add(block[r][j], block[r][c]);
                }
            }
        }
    }

    /// Returns the prediction, the innovation, its variance, the NIS and its standard deviation.
    #[inline(always)]
    fn update(&mut self, simd: S, law: &Matrices<N>, values: f64x4<S>) -> [f64x4<S>; 5] {
        let (zero, one) = (f64x4::splat(simd, 0.0), f64x4::splat(simd, 1.0));
        let predicted = law.times(simd, &self.mean, 0, 0) + law.offset[0];
        let (innovation, is_seen) = (values - predicted, values.simd_eq(values));
        let (mut slope, mut spread, noise) = ([zero; N], zero, law.noise[0][0] * law.noise[0][0]);
        for k in 0..N {
            slope[k] = law.times(simd, &self.factor[k], k, 0);
            spread = slope[k].mul_add(slope[k], spread);
        }
        let (mut variance, mut std) = (f64x4::splat(simd, noise), f64x4::splat(simd, noise.sqrt()));
        let (mut inverse, mut moves) =
            (f64x4::splat(simd, noise.sqrt() * (1.0 / noise)), [zero; N]);
        for k in (0..N).rev() {
            let (entry, is_used) = (slope[k], is_seen & !slope[k].simd_eq(zero));
            variance += entry * entry;
            let new_std = variance.sqrt();
            let new_inverse = new_std * (one / variance);
            let (keep, take) = (std * new_inverse, -(entry * new_inverse) * inverse);
            for c in k..N {
                let source = self.factor[k][c];
                self.factor[k][c] = is_used.select(moves[c].mul_add(take, source * keep), source);
                moves[c] = source.mul_add(entry, moves[c]);
            }
            (std, inverse) = (new_std, new_inverse);
        }
        let standardised = innovation * inverse;
        let (amount, nis) = (standardised * inverse, standardised * standardised);
        let mut sum = is_seen.select(nis, predicted) + variance;
        for k in 0..N {
            self.mean[k] = is_seen.select(moves[k].mul_add(amount, self.mean[k]), self.mean[k]);
            sum += self.mean[k];
        }
        self.faults += sum * 0.0;
        [predicted, innovation, spread + noise, nis, std]
    }

    /// Keeps the factor of `before` where an observed row has changed it by round-off alone.
    #[inline(always)]
    fn settle(&mut self, simd: S, before: &Self, values: f64x4<S>) {
        let first = self.factor[0][0];
        let mut is_still =
            values.simd_eq(values) & (first - before.factor[0][0]).abs().simd_le(first * STILL);
        let (zero, one) = (f64x4::splat(simd, 0.0), f64x4::splat(simd, 1.0));
        if <[f64; 4]>::from(is_still.select(one, zero)) == [0.0; 4] {
            return;
        }
        for j in 0..N {
            let mut variance = zero;
            for i in 0..j + 1 {
                variance += self.factor[i][j] * self.factor[i][j];
            }
            let limit = variance.sqrt() * STILL;
            for i in 0..j + 1 {
                is_still &= (self.factor[i][j] - before.factor[i][j]).abs().simd_le(limit);
            }
        }
        for i in 0..N {
            for j in i..N {
                self.factor[i][j] = is_still.select(before.factor[i][j], self.factor[i][j]);
            }
        }
    }

    #[inline(always)]
    fn covariance(&mut self, simd: S) -> [[[f64; 4]; N]; N] {
        let mut out = [[[0.0; 4]; N]; N];
        for i in 0..N {
            for j in i..N {
                let mut sum = f64x4::splat(simd, 0.0);
                for k in 0..i + 1 {
                    sum = self.factor[k][i].mul_add(self.factor[k][j], sum);
                }
                self.faults += sum * 0.0;
                (out[i][j], out[j][i]) = (sum.into(), sum.into());
            }
        }
        out
    }
}

impl Step {
    pub(super) fn has_lanes(&self) -> bool {
        let laws = [&self.transition, &self.observation];
        matches!((self.sizes(), Level::active()), ((2..=4, 1), Level::Vector(_)))
            && laws.iter().all(|law| law.is_exact() && law.geometry.is_flat())
    }

    /// Runs up to [`TOGETHER`] series from the prior, and returns which of them it has finished.
    pub(super) fn run_lanes(&mut self, jobs: &mut [Job], row_len: usize) -> [bool; TOGETHER] {
        let Level::Vector(token) = Level::active() else { return [false; TOGETHER] };
        macro_rules! sized {
            ($n:literal) => {
                token.vectorize(
                    #[inline(always)]
                    || self.lanes::<_, $n>(token, jobs, row_len),
                )
            };
        }
        match self.sizes().0 {
            2 => sized!(2),
            3 => sized!(3),
            _ => sized!(4),
        }
    }

    #[inline(always)]
    fn lanes<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        jobs: &mut [Job],
        row_len: usize,
    ) -> [bool; TOGETHER] {
        let longest = jobs.iter().map(|job| job.rows).max_by_key(|rows| rows.len()).unwrap_or(&[]);
        let mut prior = Belief::new(N);
        // The lanes share their matrices, so their rows must agree in whatever those read.
        let reads = [&self.initial, &self.transition, &self.observation].map(Law::reads).concat();
        let agrees = |job: &Job| {
            let pairs = job.rows.chunks_exact(row_len).zip(longest.chunks_exact(row_len));
            let same =
                |(a, b): (&[f64], &[f64])| reads.iter().all(|&i| a[i].to_bits() == b[i].to_bits());
            reads.is_empty() || pairs.into_iter().all(same)
        };
        let mut done: [bool; TOGETHER] = from_fn(|lane| jobs.get(lane).is_some_and(agrees));
        let count = done.iter().filter(|&&it| it).count();
        if count < 3 || longest.is_empty() || self.start(&longest[..row_len], &mut prior).is_err() {
            return [false; TOGETHER];
        }
        let zero = f64x4::splat(simd, 0.0);
        let mut start = Beliefs { mean: [zero; N], factor: [[zero; N]; N], faults: zero };
        for i in 0..N {
            start.mean[i] = f64x4::splat(simd, prior.mean()[i]);
            for j in i..N {
                start.factor[i][j] = f64x4::splat(simd, at(&prior.factor, 1, i, j));
            }
        }
        let rows: [&[f64]; TOGETHER] = from_fn(|lane| jobs.get(lane).map_or(&[][..], |it| it.rows));
        let mut outputs: Vec<_> = (jobs.iter_mut())
            .map(|Job { log_likelihoods, table, .. }| {
                let len = log_likelihoods.len();
                (&mut **log_likelihoods, table.as_mut().map(|it| it.entries(0, len).take::<7>()))
            })
            .collect();
        let (mut all, log_tau) = ([start; VECTORS], TAU.ln());
        for (index, row) in longest.chunks_exact(row_len).enumerate() {
            let before = all;
            if index > 0 {
                let moving = Matrices::of(&mut self.transition, row);
                for beliefs in &mut all {
                    beliefs.predict(simd, &moving);
                }
            }
            let seeing = Matrices::of(&mut self.observation, row);
            let mut fits = [[zero; 5]; VECTORS];
            for (v, beliefs) in all.iter_mut().enumerate() {
                let value =
                    |lane: usize| rows[4 * v + lane].get((index + 1) * row_len - 1).copied();
                let values: [f64; 4] = from_fn(|lane| value(lane).unwrap_or(f64::NAN));
                fits[v] = beliefs.update(simd, &seeing, values.simd_into(simd));
                if index > 0 {
                    beliefs.settle(simd, &before[v], values.simd_into(simd));
                }
            }
            for (v, outputs) in outputs.chunks_mut(4).enumerate() {
                let covariance = all[v].covariance(simd);
                let mean = all[v].mean.map(<[f64; 4]>::from);
                let [predicted, innovation, spread, nis, std] = fits[v].map(<[f64; 4]>::from);
                for (lane, (scores, details)) in (0..4).zip(outputs) {
                    let Some(score) = scores.get_mut(index) else { continue };
                    let is_seen = !innovation[lane].is_nan();
                    *score =
                        if is_seen { -(0.5 * (nis[lane] + log_tau) + std[lane].ln()) } else { 0.0 };
                    let Some([means, covariances, numbers @ ..]) = details else { continue };
                    let means = &mut means[index * N..][..N];
                    let covariances = &mut covariances[index * N * N..][..N * N];
                    for i in 0..N {
                        means[i] = mean[i][lane];
                        for j in 0..N {
                            covariances[i * N + j] = covariance[i][j][lane];
                        }
                    }
                    let own = [predicted[lane], innovation[lane], spread[lane], nis[lane], 0.0];
                    for field in 0..5 {
                        numbers[field][index] = own[field];
                    }
                }
                let faults: [f64; 4] = all[v].faults.into();
                (0..4).for_each(|lane| done[4 * v + lane] &= faults[lane] == 0.0);
            }
            if self.observation.linear.singular || !done.contains(&true) {
                return [false; TOGETHER];
            }
        }
        done
    }
}
