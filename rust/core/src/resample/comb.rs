//! Systematic and stratified resampling: one tooth of a comb in each unit of expected offspring.

use fearless_simd::Simd;

use super::{Draw, ROUNDER, Space, lineage};
use crate::columns::BLOCK;
use crate::dispatch;
use crate::parallel::{self, Ranges};
use crate::weights::{Weights, linear};

/// Gives each block the teeth that fall in its share; `teeth_below` counts those below a point.
fn share_out(
    weights: &Weights,
    size: usize,
    space: &mut Space,
    teeth_below: impl Fn(f64) -> usize,
) {
    let (mut total, mut last_with_mass) = (0.0, 0);
    space.bounds[0] = 0;
    for block in 0..weights.n_blocks() {
        let mass = weights.factor(block, size as f64) * weights.tally(block).sum;
        space.totals[block] = total;
        total += mass;
        space.bounds[block + 1] = teeth_below(total).min(size);
        last_with_mass = if mass > 0.0 { block } else { last_with_mass };
    }
    // Rounding may leave the total just short of the last tooth.
    space.bounds[last_with_mass + 1..].fill(size);
}

/// The teeth are at `offset`, `offset + 1`, and so on.
pub(super) fn systematic(
    weights: &Weights,
    draw: Draw,
    offset: f64,
    mut space: Space,
    out: &mut [u32],
) {
    let size = out.len();
    share_out(weights, size, &mut space, |point| {
        let whole = point as usize;
        whole + usize::from(offset < point - whole as f64)
    });
    let Space { bounds, totals } = space;
    let workers = &mut parallel::bare_workers(draw.threads);
    parallel::for_each(workers, Ranges::new(out, bounds), |(), block, out| {
        if !out.is_empty() {
            let gap = (bounds[block] as f64 - totals[block]) + offset;
            let factor = weights.factor(block, size as f64);
            dispatch!(draw.level, simd => {
                comb_block(simd, weights.block(block), factor, gap, block * BLOCK, out)
            });
        }
    });
}

/// The block's first tooth is `gap` past its start. The running sum is in fixed point, where an
/// addition takes one cycle and the count of teeth is a shift.
#[inline(always)]
fn comb_block<S: Simd>(
    simd: S,
    weights: &[f64],
    factor: f64,
    gap: f64,
    first: usize,
    out: &mut [u32],
) {
    let fraction_bits = 50 - (out.len() + 1).ilog2();
    let one = 1u64 << fraction_bits;
    let factor = factor * one as f64;
    let mut shares = [0; BLOCK];
    for (share, &weight) in shares.iter_mut().zip(weights) {
        *share = (linear(weight) * factor + ROUNDER).to_bits() - ROUNDER.to_bits();
    }
    let mut sum = (one - 1).saturating_sub((gap * one as f64) as u64);
    let end_of = |share: u64| {
        sum += share;
        (sum >> fraction_bits) as usize
    };
    lineage::write(simd, first, &shares[..lineage::last_positive(weights)], end_of, out);
}

/// Each tooth has an offset of its own.
pub(super) fn stratified(weights: &Weights, draw: Draw, mut space: Space, out: &mut [u32]) {
    let size = out.len();
    let key = draw.serial_stream().uniform().to_bits();
    let teeth_below = |point: f64| {
        let whole = point as i64;
        (whole + i64::from(offset_of_tooth(key, whole as u64) < point - whole as f64)) as usize
    };
    share_out(weights, size, &mut space, teeth_below);
    let Space { bounds, totals } = space;
    let workers = &mut parallel::bare_workers(draw.threads);
    parallel::for_each(workers, Ranges::new(out, bounds), |(), block, out| {
        let factor = weights.factor(block, size as f64);
        let mut sum = 0.0;
        let end_of = |weight: f64| {
            sum += linear(weight) * factor;
            teeth_below(totals[block] + sum) - bounds[block]
        };
        let stored = weights.block(block);
        let items = &stored[..lineage::last_positive(stored)];
        dispatch!(draw.level, simd => lineage::write(simd, block * BLOCK, items, end_of, out));
    });
}

/// Two blocks may both need a tooth, so its offset is a function of its number: SplitMix64's
/// output at that place in the sequence.
#[inline(always)]
fn offset_of_tooth(key: u64, tooth: u64) -> f64 {
    use rand_xoshiro::rand_core::{Rng, SeedableRng};
    const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;
    let state = key.wrapping_add(tooth.wrapping_mul(INCREMENT));
    let bits = rand_xoshiro::SplitMix64::seed_from_u64(state).next_u64();
    (bits >> 11) as i64 as f64 / (1u64 << 53) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::Level;

    fn comb(level: Level, plain: &[f64], offset: f64, size: usize) -> Vec<u32> {
        let mut weights = Weights::with_capacity(plain.len()).unwrap();
        weights.load(level, 1, plain).unwrap();
        let blocks = weights.n_blocks();
        let space = Space { bounds: &mut vec![0; blocks + 1], totals: &mut vec![0.0; blocks] };
        let mut out = vec![u32::MAX; size];
        systematic(&weights, Draw { level, threads: 2, seed: 0, step: 0 }, offset, space, &mut out);
        out
    }

    #[test]
    fn extreme_offsets_never_pick_a_zero_weight() {
        let plain = [&[0.0][..], &[0.1; 10], &[0.0]].concat();
        for level in Level::available() {
            for offset in [0.0, 1.0 - f64::EPSILON / 2.0] {
                assert!(comb(level, &plain, offset, 10).into_iter().eq(1..=10));
                assert!(comb(level, &plain[1..], offset, 11).iter().all(|&index| index < 10));
            }
        }
    }

    #[test]
    fn agrees_with_a_search_of_the_cumulative_sum() {
        let mut stream = crate::random::Stream::new(1, 0, 0);
        for (count, size, power) in [(1, 5, 1), (300, 7, 3), (1000, 1000, 1), (2049, 9001, 400)] {
            let plain: Vec<f64> = (0..count).map(|_| stream.uniform().powi(power)).collect();
            let add = |sum: &mut f64, weight: &f64| {
                *sum += weight;
                Some(*sum)
            };
            let sums: Vec<f64> = plain.iter().scan(0.0, add).collect();
            let offset = stream.uniform();
            let tooth = |j: usize| (j as f64 + offset) / size as f64 * sums[count - 1];
            let expected = (0..size).map(|j| sums.partition_point(|&sum| sum <= tooth(j)) as u32);
            for level in Level::available() {
                assert!(comb(level, &plain, offset, size).into_iter().eq(expected.clone()));
            }
        }
    }
}
