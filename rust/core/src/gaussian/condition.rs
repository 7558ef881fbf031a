//! Conditioning a belief on measured values, one at a time, by Givens rotations.
//!
//! For each value, the rotations gather all that the sources say of it into one new source, whose
//! value is then known. Going from the last state to the first keeps the factor triangular.

use std::f64::consts::TAU;

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use super::belief::Belief;
use super::law::Linear;
use super::quads::{self, Quad, ZERO, at, at_mut, column_variance, flat, flat_mut, width, zeros};
use super::step::Failure;
use super::{ROUND_OFF, UNDERFLOW};
use crate::geometry::Geometry;

/// An exact measurement may miss what is already known by this share of the numbers involved.
const AGREEMENT: f64 = 1e-7;

/// How well a row's values fit their prediction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fit {
    pub log_likelihood: f64,
    /// The normalised innovation squared.
    pub nis: f64,
    /// The values that were used: neither missing, nor known exactly beforehand.
    pub count: usize,
    pub outlier: bool,
}

/// The last row's sources, as `shift + z gain + e rest` in the current ones `z`; for smoothing.
#[derive(Clone, Debug)]
pub(super) struct Link {
    pub shift: Vec<Quad>,
    pub gain: Vec<Quad>,
    pub rest: Vec<Quad>,
}

impl Link {
    pub fn new(n: usize) -> Self {
        Self { shift: zeros(1, n), gain: zeros(n, n), rest: zeros(n, n) }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Conditioner {
    /// Measured minus predicted, NaN where missing. Each value used is taken out of the later ones.
    pub residuals: Vec<Quad>,
    /// What the source that explains value `i` does to each value, times its standard deviation.
    pub pivots: Vec<Quad>,
    /// The variance of value `i` given the earlier ones, or 0 if it was not used.
    pub variances: Vec<f64>,
    /// Each value's residual given the earlier ones.
    pub surprises: Vec<f64>,
    noise: Vec<Quad>,
    slope: Vec<Quad>,
    /// What each pivot does to the state, and to the link.
    moves: Vec<Quad>,
    /// One over each value's standard deviation, given the earlier ones.
    inverses: Vec<f64>,
    log_determinant: f64,
    before: Vec<f64>,
    geometry: Geometry,
    /// The mean before it is moved, if it has quaternions.
    origin: Vec<Quad>,
}

/// The running state of one value's rotations, in which the pivot is not normalised.
#[derive(Default)]
struct Gatherer {
    variance: f64,
    std: f64,
    inverse: f64,
}

struct Rotation {
    entry: f64,
    keep: f64,
    take: f64,
}

impl Gatherer {
    #[inline(always)]
    fn gather(&mut self, entry: f64) -> Option<Rotation> {
        let variance = self.variance + entry * entry;
        if entry == 0.0 || variance < UNDERFLOW {
            return None;
        }
        let std = variance.sqrt();
        // The quotient need not wait for the root.
        let inverse = std * (1.0 / variance);
        let (keep, take) = (self.std * inverse, -(entry * inverse) * self.inverse);
        *self = Self { variance, std, inverse };
        Some(Rotation { entry, keep, take })
    }
}

impl Rotation {
    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, row: &mut [Quad], pivot: &mut [Quad]) {
        let (entry, take) = (f64x4::splat(simd, self.entry), f64x4::splat(simd, self.take));
        for (row, pivot) in row.iter_mut().zip(pivot) {
            let (source, gathered) = (row.load(simd), pivot.load(simd));
            row.store(gathered.mul_add(take, source * self.keep));
            pivot.store(source.mul_add(entry, gathered));
        }
    }
}

impl Conditioner {
    pub fn new(n: usize, m: usize, geometry: Geometry) -> Self {
        Self {
            residuals: zeros(1, m),
            pivots: zeros(m, m),
            variances: vec![0.0; m],
            surprises: vec![0.0; m],
            noise: zeros(m, m),
            slope: zeros(n, m),
            moves: zeros(2 * m, n),
            inverses: vec![0.0; m],
            log_determinant: 0.0,
            before: vec![0.0; 2 * n],
            geometry,
            origin: zeros(1, n),
        }
    }

    /// Conditions on `residuals`, with the noise's standard deviations multiplied by `widening`.
    #[inline(always)]
    pub fn condition<S: Simd>(
        &mut self,
        simd: S,
        (n, m): (usize, usize),
        linear: &Linear,
        widening: f64,
        belief: &mut Belief,
        mut link: Option<&mut Link>,
    ) -> Result<Fit, Failure> {
        let (wn, wm) = (width(n), width(m));
        if linear.singular {
            remember(&mut self.before, belief);
        }
        let (noise, slope) = (&mut self.noise[..m * wm], &mut self.slope[..n * wm]);
        for (out, quad) in noise.iter_mut().zip(&linear.noise[..m * wm]) {
            out.store(quad.load(simd) * widening);
        }
        quads::copy(slope, &linear.slope, n * wm);
        let factor = &mut belief.factor[..n * wn];
        let (mut determinant, mut log_determinant) = (1.0, 0.0);
        let mut any_exact = false;
        for i in 0..m {
            self.variances[i] = 0.0;
            if flat(&self.residuals)[i].is_nan() {
                continue;
            }
            let floor = ROUND_OFF * ROUND_OFF;
            if linear.singular
                && column_variance(noise, wm, i + 1, i)
                    <= floor * linear.variances[i] * widening * widening + UNDERFLOW
            {
                any_exact = true;
                let whole = column_variance(&linear.slope, wm, n, i) + linear.variances[i];
                let rounding = n as f64 * (linear.roundings[i] + UNDERFLOW);
                if column_variance(slope, wm, n, i) <= floor * whole + rounding {
                    continue;
                }
            }
            let (state_move, link_move) = self.moves[2 * i * wn..][..2 * wn].split_at_mut(wn);
            let (pivot, mut gatherer) = (&mut self.pivots[i * wm..][..wm], Gatherer::default());
            pivot.fill(ZERO);
            state_move.fill(ZERO);
            link_move.fill(ZERO);
            for k in 0..i + 1 {
                if let Some(rotation) = gatherer.gather(at(noise, wm, k, i)) {
                    rotation.apply(simd, &mut noise[k * wm..][..wm], pivot);
                }
            }
            for k in (0..n).rev() {
                if let Some(rotation) = gatherer.gather(at(slope, wm, k, i)) {
                    rotation.apply(simd, &mut slope[k * wm..][..wm], pivot);
                    let row = &mut factor[k * wn..][..wn];
                    rotation.apply(simd, &mut row[k / 4..], &mut state_move[k / 4..]);
                    if let Some(link) = &mut link {
                        rotation.apply(simd, &mut link.gain[k * wn..][..wn], link_move);
                    }
                }
            }
            (self.variances[i], self.inverses[i]) = (gatherer.variance, gatherer.inverse);
            // One logarithm serves the whole row, unless the product nears the end of its range.
            if !(1e-100..1e100).contains(&determinant) {
                (log_determinant, determinant) = (log_determinant + f64::ln(determinant), 1.0);
            }
            determinant *= gatherer.std;
        }
        self.log_determinant = log_determinant + f64::ln(determinant);
        if self.geometry.has_quaternions() {
            quads::copy(&mut self.origin, &belief.mean, wn);
        }
        let fit = self.move_mean(simd, (n, m), linear, belief, link)?;
        self.geometry.retract(flat(&self.origin), flat_mut(&mut belief.mean));
        if any_exact {
            clear_known_states(&self.before, belief);
        }
        Ok(fit)
    }

    /// The part of conditioning that depends on the values, by the last pivots that were found.
    #[inline(always)]
    pub fn move_mean<S: Simd>(
        &mut self,
        simd: S,
        (n, m): (usize, usize),
        linear: &Linear,
        belief: &mut Belief,
        mut link: Option<&mut Link>,
    ) -> Result<Fit, Failure> {
        let (wn, wm, mut fit) = (width(n), width(m), Fit::default());
        let residuals = &mut self.residuals[..wm];
        for i in 0..m {
            let residual = flat(residuals)[i];
            if self.variances[i] == 0.0 {
                if !residual.is_nan() && residual.abs() > AGREEMENT * size_of_value(linear, i) {
                    return Err(Failure::Contradiction(i));
                }
                continue;
            }
            let standardised = residual * self.inverses[i];
            let amount = standardised * self.inverses[i];
            let (state_move, link_move) = self.moves[2 * i * wn..][..2 * wn].split_at(wn);
            quads::add_scaled(simd, &mut belief.mean[..wn], amount, state_move);
            quads::add_scaled(simd, residuals, -amount, &self.pivots[i * wm..][..wm]);
            if let Some(link) = &mut link {
                quads::add_scaled(simd, &mut link.shift[..wn], amount, link_move);
            }
            self.surprises[i] = residual;
            (fit.nis, fit.count) = (fit.nis + standardised * standardised, fit.count + 1);
        }
        fit.log_likelihood -= 0.5 * (fit.nis + fit.count as f64 * TAU.ln()) + self.log_determinant;
        Ok(fit)
    }
}

/// How large the numbers are that gave a value's prediction.
#[cold]
fn size_of_value(linear: &Linear, i: usize) -> f64 {
    let spread = column_variance(&linear.slope, width(linear.size), linear.n, i);
    linear.mean()[i].abs() + (spread + linear.variances[i] + linear.magnitudes[i]).sqrt()
}

/// Each state's mean and variance.
fn remember(before: &mut [f64], belief: &Belief) {
    for (k, pair) in before.as_chunks_mut().0.iter_mut().enumerate() {
        *pair = [belief.mean()[k], column_variance(&belief.factor, width(belief.n), k + 1, k)];
    }
}

/// Where an exact measurement has left only round-off of a state's spread, that spread is zero.
fn clear_known_states(before: &[f64], belief: &mut Belief) {
    let w = width(belief.n);
    for (k, &[mean, variance]) in before.as_chunks().0.iter().enumerate() {
        if column_variance(&belief.factor, w, k + 1, k) < ROUND_OFF * ROUND_OFF * variance {
            (0..=k).for_each(|row| *at_mut(&mut belief.factor, w, row, k) = 0.0);
            let new = &mut flat_mut(&mut belief.mean)[k];
            if new.abs() < 8.0 * f64::EPSILON * mean.abs() {
                *new = 0.0;
            }
        }
    }
}
