//! Particle weights, kept block by block so that no pass has to wait for a global maximum.
//!
//! Each block stores its weights relative to its own heaviest particle. A weight too small for
//! that is stored as its logarithm, which is negative and so cannot be mistaken. Sums and
//! resampling count it as zero, but a later measurement can still bring it back.

use fearless_simd::{f64x4, prelude::*};

use crate::columns::BLOCK;
use crate::dispatch;
use crate::math;
use crate::memory::{self, Buffer, OutOfMemory};
use crate::parallel::{self, Chunks, Split};
use crate::simd::{LANES, Level, padded};

/// The totals of one block.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// The log-weight that the stored weights are relative to. NaN marks an invalid block.
    pub peak: f64,
    pub sum: f64,
    pub sum_of_squares: f64,
}

impl Tally {
    /// Stores a block of log-weights. Lanes from `len` on are padding, and get no weight.
    pub fn store(level: Level, log_weights: &mut [f64], len: usize, out: &mut [f64]) -> Self {
        log_weights[len..].fill(f64::NEG_INFINITY);
        let peak = dispatch!(level, simd => peak(simd, log_weights));
        if !peak.is_finite() {
            out.fill(f64::NEG_INFINITY);
            return Self { peak: if peak < 0.0 { peak } else { f64::NAN }, ..Self::default() };
        }
        let (sum, sum_of_squares) = math::weigh(level, log_weights, peak, out);
        Self { peak, sum, sum_of_squares }
    }

    /// Stores a block of `len` equal weights.
    pub fn store_equal(len: usize, out: &mut [f64]) -> Self {
        out[..len].fill(1.0);
        out[len..].fill(f64::NEG_INFINITY);
        Self { peak: 0.0, sum: len as f64, sum_of_squares: len as f64 }
    }

    /// Stores a block of plain weights, in units of `unit`, which is about the largest of them.
    pub fn store_plain(level: Level, plain: &[f64], unit: f64, out: &mut [f64]) -> Self {
        if plain.len() < out.len() {
            let mut whole = [0.0; BLOCK];
            whole[..plain.len()].copy_from_slice(plain);
            return Self::store_plain(level, &whole[..out.len()], unit, out);
        }
        dispatch!(level, simd => Self::store_lanes(simd, out, #[inline(always)] |at| {
            f64x4::from_slice(simd, &plain[at..at + 4]) / unit
        }))
    }

    /// Stores a block of plain weights of at most about 1; `four(at)` gives those from `at` on.
    #[inline(always)]
    pub fn store_lanes<S: Simd>(
        simd: S,
        out: &mut [f64],
        four: impl Fn(usize) -> f64x4<S>,
    ) -> Self {
        let (zero, nothing) = (f64x4::splat(simd, 0.0), f64x4::splat(simd, f64::NEG_INFINITY));
        let (mut sums, mut squares) = ([zero; 4], [zero; 4]);
        for (chunk, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
            for (part, out) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let weights = four(chunk * LANES + 4 * part);
                let kept = weights.simd_ge(f64::MIN_POSITIVE);
                kept.select(weights, nothing).store_slice(out);
                let weights = kept.select(weights, zero);
                sums[part] += weights;
                squares[part] += weights * weights;
            }
        }
        let total = |[a, b, c, d]: [f64x4<S>; 4]| ((a + b) + (c + d)).reduce_sum();
        Self { peak: 0.0, sum: total(sums), sum_of_squares: total(squares) }
    }
}

/// The largest of some plain weights, or NaN if one is negative or NaN.
#[inline(always)]
fn largest_plain<S: Simd>(simd: S, plain: &[f64]) -> f64 {
    let (chunks, rest) = plain.as_chunks::<LANES>();
    let mut last = [0.0; LANES];
    last[..rest.len()].copy_from_slice(rest);
    let mut largest = [f64x4::splat(simd, 0.0); 4];
    let mut valid = largest[0].simd_ge(0.0);
    for chunk in chunks.iter().chain([&last]) {
        for (largest, lanes) in largest.iter_mut().zip(chunk.as_chunks::<4>().0) {
            let lanes = f64x4::from_slice(simd, lanes);
            valid &= lanes.simd_ge(0.0);
            *largest = largest.max(lanes);
        }
    }
    let [a, b, c, d] = largest;
    if valid.all_true() { a.max(b).max(c.max(d)).reduce_max() } else { f64::NAN }
}

/// The largest value, or NaN if there is one.
#[inline(always)]
pub(crate) fn peak<S: Simd>(simd: S, values: &[f64]) -> f64 {
    let mut largest = [f64x4::splat(simd, f64::NEG_INFINITY); 4];
    let mut invalid = largest[0].is_nan();
    for chunk in values.as_chunks::<LANES>().0 {
        for (largest, lanes) in largest.iter_mut().zip(chunk.as_chunks::<4>().0) {
            let lanes = f64x4::from_slice(simd, lanes);
            invalid |= lanes.is_nan();
            *largest = largest.max(lanes);
        }
    }
    let [a, b, c, d] = largest;
    if invalid.any_true() { f64::NAN } else { a.max(b).max(c.max(d)).reduce_max() }
}

/// A stored weight as a plain one.
#[inline(always)]
pub fn linear(stored: f64) -> f64 {
    if stored > 0.0 { stored } else { 0.0 }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WeightError {
    #[error("every weight is zero")]
    AllZero,
    #[error("a weight is NaN or infinite")]
    Invalid,
}

/// The weights of a whole cloud. They are written through `blocks_mut`, then `settle`d.
#[derive(Debug)]
pub struct Weights {
    count: usize,
    stored: Buffer,
    tallies: Vec<Tally>,
    /// What turns each block's stored weights into weights relative to the heaviest block's.
    scales: Vec<f64>,
    inverse_total: f64,
    log_total: f64,
    ess: f64,
}

impl Weights {
    pub fn with_capacity(capacity: usize) -> Result<Self, OutOfMemory> {
        let blocks = capacity.div_ceil(BLOCK);
        Ok(Self {
            count: 0,
            stored: Buffer::zeros(blocks * BLOCK)?,
            tallies: memory::filled(Tally::default(), blocks)?,
            scales: memory::filled(0.0, blocks)?,
            inverse_total: 0.0,
            log_total: 0.0,
            ess: 0.0,
        })
    }

    /// Takes plain weights, in any positive units. They must be finite and not negative.
    pub fn load(&mut self, level: Level, threads: usize, plain: &[f64]) -> Result<(), WeightError> {
        let workers = &mut parallel::bare_workers(threads);
        let part = |block| &plain[block * BLOCK..plain.len().min((block + 1) * BLOCK)];
        let peaks = &mut self.scales[..plain.len().div_ceil(BLOCK)];
        parallel::for_each(workers, Chunks::new(peaks, 1), |(), block, peak| {
            peak[0] = dispatch!(level, simd => largest_plain(simd, part(block)));
        });
        if !peaks.iter().all(|peak| peak.is_finite()) {
            return Err(WeightError::Invalid);
        }
        let largest = peaks.iter().copied().fold(0.0, f64::max);
        parallel::for_each(workers, self.blocks_mut(plain.len()), |(), block, (out, tally)| {
            tally[0] = Tally::store_plain(level, part(block), largest, out);
        });
        self.settle()
    }

    /// Room for the weights and the tally of each block of `count` particles.
    pub fn blocks_mut(&mut self, count: usize) -> impl Split<Part = (&mut [f64], &mut [Tally])> {
        self.count = count;
        (Chunks::new(&mut self.stored[..padded(count)], BLOCK), Chunks::new(&mut self.tallies, 1))
    }

    /// Combines the blocks' tallies, in order.
    pub fn settle(&mut self) -> Result<(), WeightError> {
        let tallies = &self.tallies[..self.count.div_ceil(BLOCK)];
        let mut peak = f64::NEG_INFINITY;
        for tally in tallies {
            if tally.peak.is_nan() {
                return Err(WeightError::Invalid);
            }
            peak = if tally.peak > peak { tally.peak } else { peak };
        }
        let (mut total, mut squares) = (0.0, 0.0);
        for (tally, scale) in tallies.iter().zip(&mut self.scales) {
            *scale = (tally.peak - peak).exp();
            total += *scale * tally.sum;
            squares += *scale * *scale * tally.sum_of_squares;
        }
        if total.is_nan() || total == 0.0 {
            return Err(WeightError::AllZero);
        }
        (self.inverse_total, self.log_total) = (1.0 / total, peak + total.ln());
        self.ess = (total * total / squares).clamp(1.0, self.count as f64);
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn n_blocks(&self) -> usize {
        self.count.div_ceil(BLOCK)
    }

    /// The effective sample size.
    pub fn ess(&self) -> f64 {
        self.ess
    }

    /// The logarithm of the sum of the weights as they were stored.
    pub fn log_total(&self) -> f64 {
        self.log_total
    }

    /// A block's stored weights, with their padding.
    #[inline]
    pub fn block(&self, block: usize) -> &[f64] {
        &self.stored[block * BLOCK..padded(self.count).min((block + 1) * BLOCK)]
    }

    /// The lanes of a block's particles that are impossible, and so can never weigh again.
    ///
    /// A model need not be defined for them, so what it gives there must not count.
    #[inline]
    pub fn dead_lanes(&self, level: Level, block: usize) -> impl Iterator<Item = usize> {
        let stored = &self.stored[block * BLOCK..self.count.min((block + 1) * BLOCK)];
        let is_dead = |weight: f64| weight == f64::NEG_INFINITY;
        let any = dispatch!(level, _ => stored.iter().fold(false, |any, &it| any | is_dead(it)));
        (0..if any { stored.len() } else { 0 }).filter(move |&lane| is_dead(stored[lane]))
    }

    #[inline]
    pub fn tally(&self, block: usize) -> &Tally {
        &self.tallies[block]
    }

    /// What turns a block's stored weights into weights that sum to `mass` over the whole cloud.
    #[inline]
    pub fn factor(&self, block: usize, mass: f64) -> f64 {
        self.scales[block] * (mass * self.inverse_total)
    }

    /// A block's normalised log-weights.
    pub fn write_logarithms(&self, level: Level, block: usize, out: &mut [f64]) {
        math::unweigh(level, self.block(block), self.tallies[block].peak - self.log_total, out);
    }

    /// Every particle's normalised weight.
    pub fn write_normalised(&self, out: &mut [f64]) {
        for (block, out) in out[..self.count].chunks_mut(BLOCK).enumerate() {
            let factor = self.factor(block, 1.0);
            for (out, &stored) in out.iter_mut().zip(self.block(block)) {
                *out = linear(stored) * factor;
            }
        }
    }

    /// The stored weights and each block's peak, sum and sum of squares: enough for `restore`.
    pub fn export(&self) -> (&[f64], Vec<f64>) {
        let tallies = self.tallies[..self.n_blocks()].iter();
        let tallies = tallies.flat_map(|tally| [tally.peak, tally.sum, tally.sum_of_squares]);
        (&self.stored[..self.count], tallies.collect())
    }

    /// Undoes `export`, bit for bit. The numbers may come from a damaged file, so they are checked.
    pub fn restore(&mut self, stored: &[f64], tallies: &[f64]) -> Result<(), WeightError> {
        let count = stored.len();
        if count > self.stored.len() || tallies.len() != 3 * count.div_ceil(BLOCK) {
            return Err(WeightError::Invalid);
        }
        let blocks = stored.chunks(BLOCK).zip(tallies.as_chunks().0).zip(&mut self.tallies);
        for ((block, &[peak, sum, sum_of_squares]), tally) in blocks {
            let agrees = |claimed: f64, power| {
                let actual: f64 = block.iter().map(|&weight| linear(weight).powi(power)).sum();
                (claimed - actual).abs() <= 1e-9 * actual
            };
            let in_range = |&weight: &f64| weight < 0.0 || (weight.is_normal() && weight <= 1.0);
            let sound =
                block.iter().all(in_range) && (block.contains(&1.0) || peak == -f64::INFINITY);
            if !(sound && peak < f64::INFINITY && agrees(sum, 1) && agrees(sum_of_squares, 2)) {
                return Err(WeightError::Invalid);
            }
            *tally = Tally { peak, sum, sum_of_squares };
        }
        self.count = count;
        self.stored[..count].copy_from_slice(stored);
        self.stored[count..padded(count)].fill(f64::NEG_INFINITY);
        self.settle()
    }
}
