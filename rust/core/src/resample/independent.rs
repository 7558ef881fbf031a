//! Multinomial and residual resampling: independent draws, for all offspring or for those that
//! the whole parts of the expected counts leave over.

use std::hint::select_unpredictable;

use rand_distr::{Binomial, Distribution};
use rand_xoshiro::{SplitMix64, rand_core::SeedableRng};

use super::{Draw, ROUNDER, Space, lineage};
use crate::columns::BLOCK;
use crate::dispatch;
use crate::parallel::{self, Chunks, Ranges};
use crate::simd::padded;
use crate::weights::{Weights, linear};

const _: () = assert!(BLOCK == 1 << u8::BITS, "a place in a block is a byte");

pub(super) fn multinomial(weights: &Weights, draw: Draw, space: Space, out: &mut [u32]) {
    resample(weights, draw, space, out, |expected| (0.0, expected));
}

pub(super) fn residual(weights: &Weights, draw: Draw, space: Space, out: &mut [u32]) {
    resample(weights, draw, space, out, |expected| {
        // A count that is whole but for rounding must not lose its last sure offspring.
        let sure = (expected * (1.0 + 8.0 * f64::EPSILON)).floor();
        (sure, linear(expected - sure))
    });
}

/// `divide` parts an expected count into sure offspring and a stake in the draws.
fn resample(
    weights: &Weights,
    draw: Draw,
    Space { bounds, totals }: Space,
    out: &mut [u32],
    divide: impl Fn(f64) -> (f64, f64) + Sync,
) {
    let size = out.len();
    let workers = &mut parallel::bare_workers(draw.threads);
    let sums = (Chunks::new(&mut bounds[1..], 1), Chunks::new(totals, 1));
    parallel::for_each(workers, sums, |(), block, (sure, stake)| {
        let factor = weights.factor(block, size as f64);
        let (mut sures, mut stakes) = ([0.0; 8], [0.0; 8]);
        dispatch!(draw.level, _ => for chunk in weights.block(block).as_chunks::<8>().0 {
            for lane in 0..8 {
                let (sure, stake) = divide(linear(chunk[lane]) * factor);
                sures[lane] += sure;
                stakes[lane] += stake;
            }
        });
        (sure[0], stake[0]) = (sures.iter().sum::<f64>() as usize, stakes.iter().sum());
    });
    share_out(draw, size, bounds, totals);
    parallel::for_each(workers, Ranges::new(out, bounds), |(), block, out| {
        if out.is_empty() {
            return;
        }
        let (stored, factor) = (weights.block(block), weights.factor(block, size as f64));
        dispatch!(draw.level, simd => {
            let (mut counts, mut stakes) = ([0; BLOCK], [0.0; BLOCK]);
            for ((count, stake), &weight) in counts.iter_mut().zip(&mut stakes).zip(stored) {
                let (sure, rest) = divide(linear(weight) * factor);
                (*count, *stake) = ((sure + ROUNDER).to_bits() as u32, rest);
            }
            let draws = out.len() - counts.iter().sum::<u32>() as usize;
            draw_in_block(draw, block, draws, &mut stakes, &mut counts);
            let mut end = 0;
            let end_of = |count: u32| {
                end += count as usize;
                end
            };
            lineage::write(simd, block * BLOCK, &counts[..BLOCK - 1], end_of, out);
        });
    });
}

/// On entry `bounds[1..]` has each block's sure offspring. The draws are dealt to the blocks by
/// conditional binomials, which is exactly multinomial.
fn share_out(draw: Draw, size: usize, bounds: &mut [usize], stakes: &mut [f64]) {
    let mut later = 0.0;
    for stake in stakes.iter_mut().rev() {
        later += *stake;
        *stake = if later > 0.0 { *stake / later } else { 0.0 };
    }
    let mut draws = size - bounds[1..].iter().sum::<usize>();
    let mut stream = draw.serial_stream();
    bounds[0] = 0;
    for (block, &chance) in stakes.iter().enumerate() {
        let generator = &mut SplitMix64::seed_from_u64(stream.uniform().to_bits());
        let won =
            Binomial::new(draws as u64, chance).map_or(0, |law| law.sample(generator)) as usize;
        draws -= won;
        bounds[block + 1] += bounds[block] + won;
    }
    assert_eq!(draws, 0, "the last block with a stake takes every draw that is left");
}

#[inline(always)]
fn draw_in_block(
    draw: Draw,
    block: usize,
    mut draws: usize,
    stakes: &mut [f64; BLOCK],
    counts: &mut [u32; BLOCK],
) {
    let last = lineage::last_positive(stakes);
    let mut total = 0.0;
    for stake in stakes.iter_mut() {
        total += *stake;
        *stake = total;
    }
    let mut stream = draw.stream(block);
    let mut uniforms = [0.0; BLOCK];
    while draws > 0 {
        let batch = draws.min(BLOCK);
        stream.fill_uniform(draw.level, &mut uniforms[..padded(batch)]);
        let points = &mut uniforms[..batch];
        points.iter_mut().for_each(|point| *point *= total);
        // All the binary searches advance together, so that none waits for its own last load.
        // Numbers that are not negative are in the order of their bits, which compare faster.
        let mut found = [0_u8; BLOCK];
        for level in (0..BLOCK.ilog2()).rev() {
            let half = 1_u8 << level;
            for (found, point) in found.iter_mut().zip(&*points) {
                let passed = stakes[usize::from(*found | (half - 1))].to_bits() <= point.to_bits();
                *found = select_unpredictable(passed, *found | half, *found);
            }
        }
        for &index in &found[..batch] {
            counts[usize::from(index).min(last)] += 1;
        }
        draws -= batch;
    }
}
