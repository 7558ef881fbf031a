//! The laws, the independence and the exact bits of the random streams.
//!
//! Every limit is five standard errors. The levels give the same bits, so the statistics are taken
//! at the fastest alone.

use std::f64::consts::FRAC_1_SQRT_2;

use motes_core::random::Stream;
use motes_core::simd::Level;

const BLOCK: usize = 256;
const LIMIT: f64 = 5.0;
/// Set by `make test-arm`. An emulator has time for fewer draws.
const EMULATED: bool = option_env!("MOTES_EMULATED").is_some();

type Fill = fn(&mut Stream, Level, &mut [f64]);
const FILLS: [Fill; 3] = [Stream::fill_uniform, Stream::fill_normal, Stream::fill_exponential];

/// Visits blocks as a filter draws them, each from a stream of its own.
fn each_block(fill: Fill, blocks: u64, mut visit: impl FnMut(&[f64; BLOCK])) {
    let mut out = [0.0; BLOCK];
    for index in 0..blocks {
        fill(&mut Stream::new(1, index / 400, index % 400), Level::active(), &mut out);
        visit(&out);
    }
}

fn draws(fill: Fill, blocks: u64) -> Vec<f64> {
    let mut all = Vec::new();
    each_block(fill, blocks, |block| all.extend(block));
    all
}

fn normal_tail(x: f64) -> f64 {
    0.5 * libm::erfc(x * FRAC_1_SQRT_2)
}

/// How many standard errors Pearson's statistic is from its mean, for equally likely cells.
fn chi_square(cells: usize, hits: impl Iterator<Item = usize>) -> f64 {
    let mut counts = vec![0.0; cells];
    hits.for_each(|cell| counts[cell] += 1.0);
    let expected = counts.iter().sum::<f64>() / cells as f64;
    let statistic: f64 = counts.iter().map(|count| (count - expected).powi(2) / expected).sum();
    ((statistic - (cells - 1) as f64) / (2.0 * (cells - 1) as f64).sqrt()).abs()
}

fn cell(uniform: f64, cells: usize) -> usize {
    (uniform * cells as f64) as usize
}

#[test]
fn every_level_gives_the_same_bits() {
    for len in [0, 1, 5, 16, 37, BLOCK, 100_000] {
        let run = |level| {
            let (mut stream, mut out, mut all) =
                (Stream::new(7, 8, len as u64), vec![0.0; len], vec![]);
            for fill in FILLS.iter().chain(&FILLS) {
                fill(&mut stream, level, &mut out);
                all.extend(out.iter().chain([&stream.uniform()]).map(|x| x.to_bits()));
            }
            all
        };
        assert!(Level::available().all(|level| run(level) == run(Level::Portable)));
    }
}

/// A change here changes every seeded result that users have.
#[test]
fn the_streams_are_frozen() {
    let first = |fill: Fill| {
        let mut out = [0.0; BLOCK];
        fill(&mut Stream::new(1, 2, 3), Level::active(), &mut out);
        [out[0], out[1], out[BLOCK - 1]]
    };
    // The uniform numbers are those of numpy's SFC64, set to the state of each lane.
    assert_eq!(
        FILLS.map(first),
        [
            [0.3327182250682844, 0.9055103054758417, 0.7081907119642971],
            [-0.686691171002368, 0.8902883547476365, 0.8556190725028763],
            [0.9155612528739507, 0.8648955821296529, 1.952725980034739]
        ]
    );
    // Enough draws to pass through the wedges and the tails.
    let digest = |fill| {
        draws(fill, 1000).iter().fold(0u64, |sum, x| sum.rotate_left(7).wrapping_add(x.to_bits()))
    };
    assert_eq!(FILLS.map(digest), [2706445087260594863, 3017277277226916871, 16048409868340136438]);
}

#[test]
fn each_law_has_its_distribution_function() {
    let tails: [fn(f64) -> f64; 3] = [|x| 1.0 - x, normal_tail, |x| (-x).exp()];
    for (fill, tail) in FILLS.into_iter().zip(tails) {
        let all = draws(fill, if EMULATED { 1 << 12 } else { 1 << 15 });
        let mut uniform: Vec<f64> = all.iter().map(|&x| tail(x)).collect();
        assert!(uniform.iter().all(|&u| 0.0 < u && u < 1.0));
        for cells in [64, 4096] {
            assert!(chi_square(cells, uniform.iter().map(|&u| cell(u, cells))) < LIMIT);
        }
        assert!(chi_square(64, all.iter().map(|&x| cell(tail(0.99 * x), 64))) > LIMIT);

        // Kolmogorov's statistic passes 2.7 once in a million.
        uniform.truncate(1 << 20);
        uniform.sort_by(f64::total_cmp);
        let n = uniform.len() as f64;
        let gaps = uniform.iter().enumerate().map(|(rank, u)| (u - rank as f64 / n).abs());
        assert!(gaps.fold(0.0, f64::max) * n.sqrt() < 2.7);
    }
}

/// Compares the counts beyond each point, and the first four moments, in 2^28 draws.
fn check_tails_and_moments(fill: Fill, points: &[f64], tail: fn(f64) -> f64, moments: [f64; 8]) {
    const BLOCKS: u64 = if EMULATED { 1 << 15 } else { 1 << 20 };
    let n = BLOCKS as f64 * BLOCK as f64;
    let (mut sums, mut far) = ([[0.0; BLOCK]; 4], Vec::new());
    each_block(fill, BLOCKS, |block| {
        for (i, &x) in block.iter().enumerate() {
            sums[0][i] += x;
            sums[1][i] += x * x;
            sums[2][i] += x * x * x;
            sums[3][i] += x * x * (x * x);
        }
        far.extend(block.iter().filter(|x| x.abs() > points[0]));
    });
    for (order, sums) in sums.iter().enumerate() {
        let error = ((moments[2 * order + 1] - moments[order].powi(2)) / n).sqrt();
        let moment = sums.iter().sum::<f64>() / n;
        assert!((moment - moments[order]).abs() < LIMIT * error, "moment {}: {moment}", order + 1);
    }
    for &point in points {
        let count = far.iter().filter(|&&x: &&f64| x / point > 1.0).count() as f64;
        let expected = n * tail(point.abs());
        assert!(
            (count - expected).abs() < LIMIT * expected.sqrt(),
            "{count} beyond {point}, not {expected}"
        );
    }
}

#[test]
fn normals_have_full_tails_and_the_right_moments() {
    let points = [3.0, 3.5, 3.9, 4.04, 4.2, 4.5, 5.0, 5.15];
    let points = [points, points.map(|x| -x)].concat();
    let moments = [0.0, 1.0, 0.0, 3.0, 0.0, 15.0, 0.0, 105.0];
    check_tails_and_moments(Stream::fill_normal, &points, normal_tail, moments);
}

#[test]
fn exponentials_have_full_tails_and_the_right_moments() {
    let points = [6.0, 8.0, 9.0, 9.26, 10.0, 12.0, 14.0, 15.5];
    let moments = [1.0, 2.0, 6.0, 24.0, 120.0, 720.0, 5040.0, 40320.0];
    check_tails_and_moments(Stream::fill_exponential, &points, |x| (-x).exp(), moments);
}

/// The largest sign of dependence between two normal samples: in value, in size or in rank.
fn dependence(a: &[f64], b: &[f64]) -> f64 {
    let pairs = || a.iter().zip(b).map(|(&a, &b)| (a, b));
    let root = (pairs().count() as f64).sqrt();
    let values = pairs().map(|(a, b)| a * b).sum::<f64>() / root;
    let sizes = pairs().map(|(a, b)| (a * a - 1.0) * (b * b - 1.0)).sum::<f64>() / (2.0 * root);
    let cells = pairs().map(|(a, b)| 16 * cell(normal_tail(a), 16) + cell(normal_tail(b), 16));
    values.abs().max(sizes.abs()).max(chi_square(256, cells))
}

#[test]
fn normals_are_independent_across_lanes_and_lags() {
    let mut all = vec![0.0; 1 << 20];
    Stream::new(0, 0, 0).fill_normal(Level::active(), &mut all);
    for lag in [1, 2, 3, 4, 5, 8, 12, 16, BLOCK] {
        assert!(dependence(&all, &all[lag..]) < LIMIT, "lag {lag}");
    }
    let leaky: Vec<f64> = all.windows(2).map(|pair| pair[1] + 0.01 * pair[0]).collect();
    assert!(dependence(&all, &leaky) > LIMIT);
}

/// Poor seeding shows in the first draws of streams whose keys are alike.
#[test]
fn streams_with_nearby_keys_are_independent_from_the_first_draw() {
    let starts = |key: &dyn Fn(u64) -> [u64; 3]| {
        let mut all = vec![0.0; 1 << 18];
        for (index, out) in all.chunks_mut(8).enumerate() {
            let [seed, step, block] = key(index as u64);
            Stream::new(seed, step, block).fill_normal(Level::active(), out);
        }
        all
    };
    let key = |index: u64| [2 * (index % 32), 2 * (index / 32 % 32), 2 * (index / 1024)];
    let base = starts(&key);
    for lag in 1..8 {
        assert!(dependence(&base, &base[lag..]) < LIMIT, "lag {lag}");
    }
    for part in 0..3 {
        for bit in [0, 32, 63] {
            let other = starts(&|index| {
                let mut key = key(index);
                key[part] ^= 1 << bit;
                key
            });
            for lag in [0, 1, 4] {
                assert!(
                    dependence(&base, &other[lag..]) < LIMIT,
                    "part {part}, bit {bit}, lag {lag}"
                );
            }
        }
    }
}

#[test]
fn nearby_keys_share_no_numbers() {
    let parts = || (0..12).chain([1 << 32, 1 << 63, u64::MAX - 1, u64::MAX]);
    let (mut all, mut out) = (Vec::new(), [0.0; 64]);
    for seed in parts() {
        for (step, block) in parts().flat_map(|step| parts().map(move |block| (step, block))) {
            Stream::new(seed, step, block).fill_uniform(Level::active(), &mut out);
            all.extend(out.map(f64::to_bits));
        }
    }
    all.sort_unstable();
    assert!(all.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn single_uniform_numbers_are_uniform_in_pairs() {
    let mut stream = Stream::new(3, 0, 0);
    let pairs = (0..1 << 20).map(|_| 64 * cell(stream.uniform(), 64) + cell(stream.uniform(), 64));
    assert!(chi_square(4096, pairs) < LIMIT);
}
