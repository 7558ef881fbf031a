//! The weighted mean and covariance of a cloud.
//!
//! Each block is summed about its own mean, and the blocks are merged about the cloud's. Nothing
//! is summed about zero, so a cloud far from the origin loses no digits. For an angle the circle is
//! cut opposite the cloud's mean direction, and the moments are those of the unrolled values. A
//! quaternion is likewise given the sign nearest to the cloud's mean rotation.

use fearless_simd::{f64x4, prelude::*};

use crate::columns::{BLOCK, Columns};
use crate::dispatch;
use crate::geometry::Geometry;
use crate::math;
use crate::memory::{self, OutOfMemory};
use crate::parallel::Chunks;
use crate::simd::Level;
use crate::weights::Weights;

#[derive(Clone, Debug, PartialEq)]
pub struct Moments {
    pub mean: Vec<f64>,
    /// Row-major and exactly symmetric.
    pub covariance: Vec<f64>,
}

impl Moments {
    pub(crate) fn zeros(n: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { mean: vec![0.0; n], covariance: memory::filled(0.0, n.saturating_mul(n))? })
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.mean.iter().chain(&self.covariance).all(|value| value.is_finite())
    }
}

/// For each block, its mean and then the lower triangle of its scatter matrix, row by row.
#[derive(Debug)]
pub(crate) struct BlockMoments {
    n: usize,
    values: Vec<f64>,
}

impl BlockMoments {
    pub fn with_capacity(n: usize, capacity: usize) -> Result<Self, OutOfMemory> {
        let values = memory::filled(0.0, Self::width(n).saturating_mul(capacity.div_ceil(BLOCK)))?;
        Ok(Self { n, values })
    }

    fn width(n: usize) -> usize {
        n + n * (n + 1) / 2
    }

    /// One slot for each block of `count` particles.
    pub fn slots(&mut self, count: usize) -> Chunks<'_, f64> {
        let width = Self::width(self.n);
        Chunks::new(&mut self.values[..width * count.div_ceil(BLOCK)], width)
    }

    fn blocks(&self, weights: &Weights) -> impl Iterator<Item = (usize, &[f64])> {
        self.values.chunks(Self::width(self.n)).take(weights.n_blocks()).enumerate()
    }

    pub fn merge(&self, weights: &Weights, out: &mut Moments) {
        let n = self.n;
        let share = |block| weights.factor(block, 1.0) * weights.tally(block).sum;
        // Measured from a block that has weight, identical particles give exactly their own value.
        let origin = self.blocks(weights).find(|&(block, _)| share(block) > 1e-12);
        let origin = origin.map_or(&self.values[..], |(_, slot)| slot);
        out.mean.fill(0.0);
        for (block, slot) in self.blocks(weights) {
            let share = share(block);
            (0..n).for_each(|i| out.mean[i] += share * (slot[i] - origin[i]));
        }
        (0..n).for_each(|i| out.mean[i] += origin[i]);
        out.covariance.fill(0.0);
        for (block, slot) in self.blocks(weights) {
            let (share, factor) = (share(block), weights.factor(block, 1.0));
            let mut scatter = &slot[n..];
            for i in 0..n {
                let lever = share * (slot[i] - out.mean[i]);
                for j in 0..=i {
                    out.covariance[i * n + j] +=
                        factor * scatter[j] + lever * (slot[j] - out.mean[j]);
                }
                scatter = &scatter[i + 1..];
            }
        }
        for i in 0..n {
            (0..i).for_each(|j| out.covariance[j * n + i] = out.covariance[i * n + j]);
        }
    }

    /// After `sum_directions`: the mean direction of each angle, at that angle's place in `out`.
    pub fn merge_directions(&self, weights: &Weights, angles: &[usize], out: &mut [f64]) {
        for (position, &angle) in angles.iter().enumerate() {
            let (mut sine, mut cosine) = (0.0, 0.0);
            for (block, slot) in self.blocks(weights) {
                sine += weights.factor(block, 1.0) * slot[2 * position];
                cosine += weights.factor(block, 1.0) * slot[2 * position + 1];
            }
            out[angle] = sine.atan2(cosine);
        }
    }
}

/// A block's weighted sine and cosine of each angle. They borrow the slot of its moments.
pub(super) fn sum_directions(
    level: Level,
    states: Columns,
    angles: &[usize],
    weights: &[f64],
    scratch: &mut [f64],
    slot: &mut [f64],
) {
    let scratch = &mut scratch[..weights.len()];
    for (&angle, sums) in angles.iter().zip(slot.as_chunks_mut::<2>().0) {
        for (function, sum) in [math::sin, math::cos].into_iter().zip(sums) {
            function(level, states.column(angle), scratch);
            *sum = dispatch!(level, simd => weighted_sum(simd, weights, scratch, 0.0));
        }
    }
}

/// Copies a block to `out`, with each angle measured from its entry in `directions`, and each
/// quaternion on the side of its own.
pub(super) fn unroll<'a>(
    level: Level,
    states: Columns,
    geometry: &Geometry,
    directions: &[f64],
    scratch: &mut [f64],
    out: &'a mut [f64],
) -> Columns<'a> {
    let len = states.rows();
    for (index, column) in out.chunks_mut(BLOCK).take(states.count()).enumerate() {
        if geometry.angles.contains(&index) {
            for (turned, angle) in scratch.iter_mut().zip(states.column(index)) {
                *turned = angle - directions[index];
            }
            math::wrap(level, &scratch[..len], &mut column[..len]);
        } else {
            column[..len].copy_from_slice(states.column(index));
        }
    }
    for &start in &geometry.quaternions {
        let sides = &mut scratch[..len];
        sides.fill(0.0);
        for (index, direction) in directions.iter().enumerate().skip(start).take(4) {
            sides.iter_mut().zip(states.column(index)).for_each(|(side, x)| *side += direction * x);
        }
        for column in out.chunks_mut(BLOCK).skip(start).take(4) {
            column.iter_mut().zip(&*sides).for_each(|(x, side)| *x *= 1f64.copysign(*side));
        }
    }
    Columns::new(out, BLOCK, states.count(), len)
}

/// Fills a block's slot. `total` is the sum of its stored `weights`.
pub(crate) fn sum_block(
    level: Level,
    states: Columns,
    weights: &[f64],
    total: f64,
    slot: &mut [f64],
) {
    let n = states.count();
    let (mean, scatter) = slot.split_at_mut(n);
    let heavy = weights.iter().position(|&weight| weight * BLOCK as f64 >= total).unwrap_or(0);
    let inverse = if total > 0.0 { 1.0 / total } else { 0.0 };
    dispatch!(level, simd => {
        macro_rules! in_one_pass {
            ($n:literal) => {
                sum_small::<_, $n, { $n * ($n + 1) / 2 }>(simd, states, weights, heavy, inverse, mean, scatter)
            };
        }
        match n {
            1 => in_one_pass!(1),
            2 => in_one_pass!(2),
            3 => in_one_pass!(3),
            4 => in_one_pass!(4),
            _ => sum_large(simd, states, weights, heavy, inverse, mean, scatter),
        }
    });
}

#[inline(always)]
fn linear_lanes<S: Simd>(simd: S, stored: &[f64]) -> f64x4<S> {
    f64x4::from_slice(simd, stored).max(0.0)
}

/// One pass, about a particle that has at least the block's average weight. That particle is
/// within 16 standard deviations of the mean, which bounds the cancellation at the end.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant bounds unroll; iterators do not")]
fn sum_small<S: Simd, const N: usize, const PAIRS: usize>(
    simd: S,
    states: Columns,
    weights: &[f64],
    heavy: usize,
    inverse_total: f64,
    mean: &mut [f64],
    scatter: &mut [f64],
) {
    let weights = weights.as_chunks::<4>().0;
    let columns: [_; N] =
        std::array::from_fn(|i| &states.column(i).as_chunks::<4>().0[..weights.len()]);
    let origin: [f64; N] = std::array::from_fn(|i| states.column(i)[heavy]);
    let zero = f64x4::splat(simd, 0.0);
    let (mut firsts, mut seconds) = ([zero; N], [zero; PAIRS]);
    // Sixteen registers cannot hold the sums of four states, so the fourth has a pass of its own.
    macro_rules! sum_rows {
        ($rows:expr) => {
            for (chunk, weight) in weights.iter().enumerate() {
                let weight = linear_lanes(simd, weight);
                let mut offsets = [zero; N];
                for i in 0..N {
                    offsets[i] = f64x4::from_slice(simd, &columns[i][chunk]) - origin[i];
                }
                for i in $rows {
                    let weighted = weight * offsets[i];
                    firsts[i] += weighted;
                    for j in 0..i + 1 {
                        let pair = i * (i + 1) / 2 + j;
                        seconds[pair] = weighted.mul_add(offsets[j], seconds[pair]);
                    }
                }
            }
        };
    }
    sum_rows!(0..N.min(3));
    if N > 3 {
        sum_rows!(3..N);
    }
    let mut sums = [0.0; N];
    for i in 0..N {
        sums[i] = firsts[i].reduce_sum();
        let shift = sums[i] * inverse_total;
        mean[i] = origin[i] + shift;
        for j in 0..i + 1 {
            let pair = i * (i + 1) / 2 + j;
            scatter[pair] = seconds[pair].reduce_sum() - shift * sums[j];
        }
    }
}

/// The means first, then one product at a time about them.
#[inline(always)]
fn sum_large<S: Simd>(
    simd: S,
    states: Columns,
    weights: &[f64],
    heavy: usize,
    inverse_total: f64,
    mean: &mut [f64],
    scatter: &mut [f64],
) {
    let mut weighted = [0.0; BLOCK];
    let weighted = &mut weighted[..weights.len()];
    for i in 0..states.count() {
        let column = states.column(i);
        mean[i] =
            column[heavy] + weighted_sum(simd, weights, column, column[heavy]) * inverse_total;
        for ((weighted, &weight), value) in weighted.iter_mut().zip(weights).zip(column) {
            *weighted = crate::weights::linear(weight) * (value - mean[i]);
        }
        for j in 0..=i {
            let lanes = |factors: &[f64]| f64x4::from_slice(simd, factors);
            scatter[i * (i + 1) / 2 + j] = dot(simd, weighted, lanes, states.column(j), mean[j]);
        }
    }
}

/// The sum of `weight * (value - origin)`.
#[inline(always)]
fn weighted_sum<S: Simd>(simd: S, weights: &[f64], values: &[f64], origin: f64) -> f64 {
    dot(
        simd,
        weights,
        #[inline(always)]
        |stored| linear_lanes(simd, stored),
        values,
        origin,
    )
}

#[inline(always)]
fn dot<S: Simd>(
    simd: S,
    factors: &[f64],
    load: impl Fn(&[f64]) -> f64x4<S>,
    values: &[f64],
    origin: f64,
) -> f64 {
    let mut sums = [f64x4::splat(simd, 0.0); 4];
    for (factors, values) in factors.as_chunks::<16>().0.iter().zip(values.as_chunks::<16>().0) {
        for (part, sum) in sums.iter_mut().enumerate() {
            let offset = f64x4::from_slice(simd, &values[4 * part..][..4]) - origin;
            *sum = load(&factors[4 * part..][..4]).mul_add(offset, *sum);
        }
    }
    ((sums[0] + sums[1]) + (sums[2] + sums[3])).reduce_sum()
}
