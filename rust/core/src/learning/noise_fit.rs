//! Recursive least squares for the noises' covariances, in units of the model's own.
//!
//! With the equations of [`super::sensitivity`] this is Fisher scoring of the likelihood, one row
//! at a time. The sums are never clipped; only the covariances that the filter uses are.

use super::dense::{add_scaled, dot, factorise, identity, whiten};

/// An entry is expected within about this many times its size of the model's own shape.
const SHAPE_SPREAD: f64 = 0.7;
/// A weak pull toward the present variances, which holds those that nothing is known of.
const STEP_SPREAD: f64 = 1e3;
/// A variance does not fall below this share of its standard error: at zero it would stop the gain.
const FLOOR: f64 = 0.5;
/// The least share of its variance that a component keeps, given the earlier ones.
const OWN_SHARE: f64 = 1e-3;
/// A variance stays within this factor of the model's.
const REACH: f64 = 1e30;
/// A variance this many times its past level makes the fit forget quickly.
const OUTGROWN: f64 = 4.0;
/// A running NIS per value above this is all but impossible if the filter is right.
const MISFIT: f64 = 3.0;
/// And so is one below this.
const OVERCAUTIOUS: f64 = 0.3;
/// An agreement in sign this high is five standard deviations from that of white innovations.
const TRAILING: f64 = 0.8;
/// Above this gain, or this many times the model's noise, trailing is the fault of the model's form.
const LOW_GAIN: f64 = 0.3;
const CATCH_UP_REACH: f64 = 1e8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    Fixed,
    /// One factor on the model's covariance.
    Scale,
    Full,
}

/// One noise. Its covariance is `L root root' L'`, where `L` is the factor of the model's.
#[derive(Clone, Debug)]
pub struct Block {
    structure: Structure,
    /// The rows of `L`; only the first `size` columns carry noise.
    rows: usize,
    size: usize,
    /// Each unknown's row and column.
    entries: Vec<(usize, usize)>,
    /// (rows, rows), lower triangular.
    pub root: Vec<f64>,
    /// The mean logarithm of each variance, over the rows that the sums stand for.
    pub past: Vec<f64>,
}

impl Block {
    pub fn new(structure: Structure, rows: usize, size: usize) -> Self {
        let size = if structure == Structure::Full { size } else { 1 };
        let all = (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let entries = all.filter(|_| structure != Structure::Fixed).collect();
        Self { structure, rows, size, entries, root: identity(rows), past: vec![0.0; size] }
    }

    pub fn unknowns(&self) -> usize {
        self.entries.len()
    }

    /// Adds the derivative of the covariance by one unknown, given `L`.
    pub fn add_derivative(&self, unknown: usize, factor: &[f64], out: &mut [f64]) {
        let ((i, j), rows) = (self.entries[unknown], self.rows);
        if self.structure == Structure::Scale {
            return self.add_square(factor, out);
        }
        let half = if i == j { 0.5 } else { 1.0 };
        for (out, a) in out.chunks_exact_mut(rows).zip(factor.chunks_exact(rows)) {
            for (out, b) in out.iter_mut().zip(factor.chunks_exact(rows)) {
                *out += half * (a[i] * b[j] + a[j] * b[i]);
            }
        }
    }

    /// Adds `factor factor'`, if this noise is learned.
    pub fn add_square(&self, factor: &[f64], out: &mut [f64]) {
        let rows = self.rows;
        for (out, a) in out.chunks_exact_mut(rows).zip(factor.chunks_exact(rows)) {
            for (out, b) in out.iter_mut().zip(factor.chunks_exact(rows)) {
                *out += if self.structure == Structure::Fixed { 0.0 } else { dot(a, b) };
            }
        }
    }

    fn variance(&self, i: usize) -> f64 {
        let row = &self.root[i * self.rows..][..self.rows];
        dot(row, row)
    }

    /// Equations from when a variance was much smaller claim to know it far better than they do.
    fn has_outgrown_its_past(&self) -> bool {
        self.past.iter().enumerate().any(|(i, past)| self.variance(i) > OUTGROWN * past.exp())
    }

    fn remember(&mut self, share: f64) {
        for i in 0..self.size {
            self.past[i] += share * (self.variance(i).ln() - self.past[i]);
        }
    }

    /// Adds the prior to this block's part of the normal equations, which have `p` unknowns.
    /// `slack` loosens the tie between its variances.
    fn add_prior(&self, weight: f64, slack: f64, matrix: &mut [f64], side: &mut [f64], p: usize) {
        let count = self.size as f64;
        let mean = (0..self.size).map(|i| self.variance(i)).sum::<f64>() / count;
        let typical = mean * slack;
        let shape = weight / (SHAPE_SPREAD * SHAPE_SPREAD);
        for (a, &(i, j)) in self.entries.iter().enumerate() {
            let square = self.variance(i) * self.variance(j);
            if i != j {
                matrix[a * p + a] += shape / square;
                continue;
            }
            let pull = weight / (STEP_SPREAD * STEP_SPREAD * square);
            matrix[a * p + a] += pull;
            side[a] += pull * self.variance(i);
            for b in (0..self.size).map(diagonal) {
                matrix[a * p + b] +=
                    shape / (typical * typical) * (f64::from(a == b) - 1.0 / count);
            }
        }
    }

    /// Moves toward `estimate`, as far as leaves a valid covariance and a safe step.
    fn adopt(&mut self, estimate: &[f64], errors: &[f64], fall: f64) {
        let rows = self.rows;
        for i in 0..self.size.min(self.entries.len()) {
            let (old, a) = (self.variance(i), diagonal(i));
            let least = (FLOOR * errors[a]).clamp(fall * old, old);
            let variance = estimate[a].clamp(least, 2.0 * old).clamp(1.0 / REACH, REACH);
            if self.structure == Structure::Scale {
                return (0..rows).for_each(|k| self.root[k * rows + k] = variance.sqrt());
            }
            // One row of Cholesky's method, shortened if the covariances ask too much of it.
            let (earlier, rest) = self.root.split_at_mut(i * rows);
            let row = &mut rest[..=i];
            for (j, above) in earlier.chunks_exact(rows).enumerate() {
                row[j] = (estimate[a - i + j] - dot(&row[..j], above)) / above[j];
            }
            let own = OWN_SHARE.max((FLOOR * errors[a] / variance).min(0.5));
            let (explained, most) = (dot(&row[..i], row), (1.0 - own) * variance);
            if explained > most {
                row.iter_mut().for_each(|value| *value *= (most / explained).sqrt());
            }
            row[i] = (variance - explained.min(most)).sqrt();
        }
    }
}

/// The place of entry (i, i) among a block's unknowns.
fn diagonal(i: usize) -> usize {
    i * (i + 3) / 2
}

#[derive(Clone, Debug)]
pub struct NoiseFit {
    /// Of the transition and of the observation.
    pub blocks: [Block; 2],
    memory: f64,
    /// The normal equations: the matrix (p, p), then the right side (p).
    pub sums: Vec<f64>,
    /// The rows that the sums stand for, a quick and a slow running NIS per value, and the running
    /// agreement in sign of successive innovations.
    pub tallies: [f64; 4],
    scratch: Vec<f64>,
}

impl NoiseFit {
    pub fn new(blocks: [Block; 2], memory: f64) -> Self {
        let p = blocks[0].unknowns() + blocks[1].unknowns();
        let (sums, scratch) = (vec![0.0; p * (p + 1)], vec![0.0; p * (2 * p + 3)]);
        Self { blocks, memory, sums, tallies: [0.0, 1.0, 1.0, 0.0], scratch }
    }

    pub fn unknowns(&self) -> usize {
        self.blocks[0].unknowns() + self.blocks[1].unknowns()
    }

    pub fn reset(&mut self) {
        for block in &mut self.blocks {
            *block = Block::new(block.structure, block.rows, block.size);
        }
        self.sums.fill(0.0);
        self.tallies = [0.0, 1.0, 1.0, 0.0];
    }

    /// Notes a row's NIS per value, and returns how many times too small the variances evidently are.
    ///
    /// Equations are weighed by the variances, so ones that are far too small would make a few rows
    /// outweigh all that follow. The same discount tames an outlier.
    pub fn shortfall(&mut self, nis: f64) -> f64 {
        let [_, quick, slow, _] = &mut self.tallies;
        *quick += 0.2 * (nis - *quick);
        *slow += 0.05 * (nis.min(9.0) - *slow);
        (*quick / 4.0).max(1.0)
    }

    /// Doubles the transition's noise if the filter trails its data, and says whether it did.
    ///
    /// Near a gain of zero the equations lead nowhere, and the other noise would take the blame.
    /// `agreement` is the product of the last two innovations, and `gain` the share of one taken.
    pub fn catch_up(&mut self, agreement: f64, gain: f64) -> bool {
        let (running, block) = (&mut self.tallies[3], &mut self.blocks[0]);
        *running += 0.05 * (f64::from(agreement > 0.0) - f64::from(agreement < 0.0) - *running);
        let may_grow = block.unknowns() > 0 && block.variance(0) < CATCH_UP_REACH;
        let trailing = may_grow && *running > TRAILING && gain < LOW_GAIN;
        if trailing {
            block.root.iter_mut().for_each(|entry| *entry *= std::f64::consts::SQRT_2);
            self.sums.fill(0.0);
            self.tallies[0] = 0.0;
        }
        trailing
    }

    /// Takes a row's equations: the coefficients of each unknown, and then their right sides.
    pub fn learn(&mut self, equations: &[f64], shortfall: f64) {
        let p = self.unknowns();
        let (width, [count, _, slow, _]) = (equations.len() / (p + 1), &mut self.tallies);
        if !dot(equations, equations).is_finite() {
            return;
        }
        // A lasting misfit means that the noise has grown, so the past is dropped.
        let lost = *slow > MISFIT && shortfall > 1.0;
        let stale = *slow < OVERCAUTIOUS || self.blocks.iter().any(Block::has_outgrown_its_past);
        let memory = if lost { 0.25 } else { self.memory.min(if stale { 0.9 } else { 1.0 }) };
        *count = memory * *count + 1.0;
        self.blocks.iter_mut().for_each(|block| block.remember(2.0 / (*count + 1.0)));
        // Row k counts in proportion to k, as the early gains were the worst.
        let kept =
            memory * if *count * (1.0 - memory) < 0.5 { *count / (*count + 1.0) } else { 1.0 };
        let excess = (2.0 * *slow).min(1.0);
        let fall = *count / (*count + 4.0);
        for (sums, a) in self.sums.chunks_exact_mut(p).zip(equations.chunks_exact(width)) {
            for (sum, b) in sums.iter_mut().zip(equations.chunks_exact(width)) {
                *sum = kept * *sum + dot(a, b);
            }
        }

        let (matrix, rest) = self.scratch.split_at_mut(p * p);
        let (inverse, rest) = rest.split_at_mut(p * p);
        let (side, rest) = rest.split_at_mut(p);
        let (estimate, errors) = rest.split_at_mut(p);
        matrix.copy_from_slice(&self.sums[..p * p]);
        side.copy_from_slice(&self.sums[p * p..]);
        let firsts = [0, self.blocks[0].unknowns()];
        let weight = if lost { shortfall.powi(-2).max(1e-40) } else { 1.0 };
        // The observation's variances all show in the data, so they need no tie to each other.
        let slacks = [1.0, f64::INFINITY];
        for ((block, first), slack) in self.blocks.iter().zip(firsts).zip(slacks) {
            if block.unknowns() > 0 {
                block.add_prior(
                    weight,
                    slack,
                    &mut matrix[first * (p + 1)..],
                    &mut side[first..],
                    p,
                );
            }
        }
        // Equations that cannot tell two unknowns apart must not make the matrix singular.
        (0..p).for_each(|a| matrix[a * (p + 1)] *= 1.0 + 1e-10);
        factorise(matrix, p, |_| true);
        inverse.fill(0.0);
        (0..p).for_each(|a| inverse[a * (p + 1)] = 1.0);
        whiten(matrix, p, inverse);
        whiten(matrix, p, side);
        estimate.fill(0.0);
        errors.fill(0.0);
        for (row, &value) in inverse.chunks_exact(p).zip(&*side) {
            add_scaled(estimate, value, row);
            errors.iter_mut().zip(row).for_each(|(error, entry)| *error += entry * entry);
        }
        // Variances that are far too large would overstate their own errors, and so never fall.
        errors.iter_mut().for_each(|error| *error = error.sqrt() * excess);
        if estimate.iter().chain(&*errors).all(|value| value.is_finite()) {
            for (block, first) in self.blocks.iter_mut().zip(firsts) {
                block.adopt(&estimate[first..], &errors[first..], fall);
            }
        }
    }
}
