//! Statistical linearisation: regressing a law on its values at weighted points.
//!
//! A rule is a centre and pairs of opposite points, whose weighted covariance is the identity.
//! The odd part of each pair's values gives the slope, and the even part moves the mean. What the
//! regression leaves over becomes noise. It is taken about the mean of the pairs alone, so the
//! centre's weight, however negative, enters only through the one coefficient `centre_term`.

use super::ROUND_OFF;
use super::belief::Belief;
use super::law::Linear;
use super::quads::{Quad, at, at_mut, column_variance, flat_mut, width};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::math::wrap_scalar;
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::{Frame, Registers};

/// The error of a value, as a share of the numbers that gave it.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

#[derive(Debug)]
pub struct PointRule {
    pub(super) frame: Frame,
    registers: Registers,
    /// For each of the `d` inputs, its coordinate in the first point of each pair.
    units: Vec<f64>,
    /// Of each pair, both points together.
    weights: Vec<f64>,
    /// What the centre's covariance weight has beyond its mean weight.
    extra_weight: f64,
    /// The outputs that are angles and may jump by a whole turn between points.
    jumps: Vec<usize>,
    /// Whether the noise is one standard deviation for each component, independent of the others.
    pub has_independent_noise: bool,
    /// A column for each input or output: the centre, the first points, their opposites, and for
    /// each state a probe just beside the centre.
    inputs: Vec<f64>,
    outputs: Vec<f64>,
    odd: Vec<f64>,
    even: Vec<f64>,
    slopes: Vec<f64>,
    stride: usize,
    /// The largest coordinate of any point.
    reach: f64,
    /// Each state's standard deviation, and the size of its mean, in steps of its probe.
    probes: Vec<[f64; 2]>,
}

impl Clone for PointRule {
    fn clone(&self) -> Self {
        let (units, weights) = (self.units.clone(), self.weights.clone());
        let new =
            Self::new(self.frame.clone(), units, weights, self.extra_weight, self.jumps.clone());
        Self { has_independent_noise: self.has_independent_noise, ..new }
    }
}

impl PointRule {
    /// The frame's varying inputs are the states and then standard normal draws. Its outputs are
    /// the law's value, and then each source of noise that differs between points. Its shared
    /// inputs are a row, and after it the state's mean if it needs that.
    pub fn new(
        frame: Frame,
        units: Vec<f64>,
        weights: Vec<f64>,
        extra_weight: f64,
        jumps: Vec<usize>,
    ) -> Self {
        let (program, pairs) = (frame.program(), weights.len());
        let (d, stride) = (program.n_varying(), padded(2 * pairs + 1 + program.n_varying()));
        assert!(pairs >= d && d > 0 && units.len() == d * pairs);
        // A spare column lets a view start at any block and still span whole strides.
        let mut inputs = vec![0.0; (d + 1) * stride];
        for (column, units) in inputs.chunks_exact_mut(stride).zip(units.chunks_exact(pairs)) {
            for (p, &unit) in units.iter().enumerate() {
                (column[1 + p], column[1 + pairs + p]) = (unit, -unit);
            }
        }
        Self {
            registers: Registers::new([program]).expect("a program's registers are few"),
            outputs: vec![0.0; (program.n_outputs() + 1) * stride],
            reach: units.iter().fold(0.0, |most, unit| unit.abs().max(most)),
            stride,
            probes: vec![[0.0; 2]; d],
            frame,
            units,
            weights,
            extra_weight,
            jumps,
            has_independent_noise: false,
            inputs,
            odd: vec![0.0; pairs],
            even: vec![0.0; pairs],
            slopes: vec![0.0; d],
        }
    }

    /// Roughly the operations in evaluating the law at every point.
    pub(super) fn cost(&self) -> usize {
        self.stride * self.frame.program().cost()
    }

    /// With no more pairs than inputs, the slope fits the odd parts exactly.
    fn has_odd_residuals(&self) -> bool {
        self.weights.len() > self.slopes.len()
    }

    /// The rows that `regress` fills.
    pub(super) fn n_sources(&self, n: usize, size: usize) -> usize {
        let residuals = self.weights.len() * (1 + usize::from(self.has_odd_residuals()));
        let each = 2 + self.slopes.len() + residuals;
        let of_noise = self.frame.program().n_outputs() / size - 1;
        each - 1 - n + if self.has_independent_noise { size } else { of_noise * each }
    }

    fn evaluate(&mut self, belief: &Belief, row: &[f64]) {
        let (n, pairs) = (belief.n, self.weights.len());
        let stride = self.stride;
        let columns = self.inputs.chunks_exact_mut(stride);
        for (c, (column, &mean)) in columns.zip(belief.mean()).enumerate() {
            let offsets = &mut self.odd;
            offsets.fill(0.0);
            for (j, units) in self.units.chunks_exact(pairs).enumerate().take(c + 1) {
                let entry = at(&belief.factor, width(n), j, c);
                offsets.iter_mut().zip(units).for_each(|(offset, unit)| *offset += entry * unit);
            }
            column.fill(mean);
            let std = column_variance(&belief.factor, width(n), c + 1, c).sqrt();
            let step = 1e-3 * std + 1e-7 * mean.abs();
            column[2 * pairs + 1 + c] += step;
            self.probes[c] = if step > 0.0 { [std / step, mean.abs() / step] } else { [0.0; 2] };
            let (ahead, behind) = column[1..].split_at_mut(pairs);
            for ((ahead, behind), offset) in ahead.iter_mut().zip(behind).zip(offsets) {
                (*ahead, *behind) = (mean + *offset, mean - *offset);
            }
        }
        let (own, mean) = self.frame.shared_mut().split_at_mut(row.len());
        own.copy_from_slice(row);
        mean.copy_from_slice(&belief.mean()[..mean.len()]);
        self.frame.refresh();
        let (d, count) = (self.slopes.len(), self.frame.program().n_outputs());
        let no_draws = &mut Stream::new(0, 0, 0);
        for start in (0..stride).step_by(BLOCK) {
            let len = BLOCK.min(stride - start);
            let inputs = Columns::new(&self.inputs[start..], stride, d, len);
            let outputs = &mut ColumnsMut::new(&mut self.outputs[start..], stride, count, len);
            self.frame.run(
                Level::active(),
                &mut self.registers,
                no_draws,
                inputs,
                outputs,
                &mut [],
            );
        }
    }

    /// Splits one output into its odd and even parts. Returns its value at the centre, and the size
    /// of the numbers that gave it, which may be far larger if they cancel.
    fn split(&mut self, output: usize) -> (f64, f64) {
        let (pairs, values) = (self.weights.len(), &self.outputs[output * self.stride..]);
        let (centre, jumps) = (values[0], self.jumps.contains(&output));
        let change = |value: f64| if jumps { wrap_scalar(value - centre) } else { value - centre };
        let (mut spread, mut magnitude) = (0.0, centre.abs());
        for (&probe, [std, mean]) in values[2 * pairs + 1..].iter().zip(&self.probes) {
            // A probe may leave the law's domain where no point does.
            let response = if probe.is_finite() { change(probe).abs() } else { 0.0 };
            (spread, magnitude) = (spread + response * std, magnitude + response * mean);
        }
        magnitude += self.reach * spread;
        let floor = ROUNDING * magnitude + ROUND_OFF * self.reach * spread;
        let (ahead, behind) = values[1..].split_at(pairs);
        let (parts, mut constant) = (self.odd.iter_mut().zip(&mut self.even), true);
        for ((odd, even), (&ahead, &behind)) in parts.zip(ahead.iter().zip(behind)) {
            let (up, down) = (change(ahead), change(behind));
            constant &= up.abs() < floor && down.abs() < floor;
            *odd = 0.5 * (up - down);
            // Large weights would magnify the rounding of the values into a false curvature.
            *even = if (up + down).abs() < ROUNDING * magnitude { 0.0 } else { 0.5 * (up + down) };
        }
        if constant {
            // Left as it is, an exact measurement would take the round-off for information.
            self.odd.fill(0.0);
            self.even.fill(0.0);
        }
        (centre, magnitude)
    }

    /// Adds to the mean and slope of `linear`, sets its deficit, and writes the leftover `sources`.
    pub(super) fn regress(
        &mut self,
        linear: &mut Linear,
        sources: &mut [Quad],
        belief: &Belief,
        row: &[f64],
    ) {
        self.evaluate(belief, row);
        let (size, w, pairs) = (linear.size, width(linear.size), self.weights.len());
        let total: f64 = self.weights.iter().sum();
        let centre_term = 1.0 / total - 1.0 + self.extra_weight;
        let centre_term = if centre_term.abs() < 1e-12 { 0.0 } else { centre_term };
        linear.in_deficit = centre_term < 0.0;
        // Independent noise is gathered in one source for each component, after the shared ones.
        let rows = sources.len() / w;
        let shared = if self.has_independent_noise { rows - size } else { rows };
        sources[shared * w..].fill(Quad::default());
        for i in 0..size {
            let (mut count, mut sum, mut own) = (0, 0.0, 0.0);
            let mut push = |value: f64| {
                if count < shared {
                    *at_mut(sources, w, count, i) = value;
                } else {
                    own += value * value;
                }
                (count, sum) = (count + 1, sum + value);
            };
            // A source of noise g that differs between points adds E[g' g]: its mean, its slopes
            // and its residuals are all sources.
            for output in (i..self.frame.program().n_outputs()).step_by(size) {
                let ((centre, magnitude), is_value) = (self.split(output), output == i);
                let shift: f64 = self.even.iter().zip(&self.weights).map(|(a, b)| a * b).sum();
                if is_value {
                    linear.magnitudes[i] = magnitude * magnitude;
                    linear.roundings[i] = (ROUNDING * magnitude / self.reach).powi(2);
                    flat_mut(&mut linear.mean)[i] += centre + shift;
                    flat_mut(&mut linear.deficit)[i] = (-centre_term).max(0.0).sqrt() * shift;
                } else {
                    push(centre + shift);
                }
                push(centre_term.max(0.0).sqrt() * shift);
                for (j, units) in self.units.chunks_exact(pairs).enumerate() {
                    let terms = units.iter().zip(&self.weights).zip(&self.odd);
                    self.slopes[j] = terms.map(|((unit, weight), odd)| unit * weight * odd).sum();
                    if is_value && j < linear.n {
                        *at_mut(&mut linear.slope, w, j, i) += self.slopes[j];
                    } else {
                        push(self.slopes[j]);
                    }
                }
                for (even, weight) in self.even.iter().zip(&self.weights) {
                    push(weight.sqrt() * (even - shift / total));
                }
                if self.has_odd_residuals() {
                    self.odd_residuals(ROUNDING * magnitude).for_each(&mut push);
                }
            }
            if self.has_independent_noise {
                *at_mut(sources, w, shared + i, i) = own.sqrt();
            }
            if !(sum + own + linear.mean()[i]).is_finite() {
                (flat_mut(&mut linear.mean)[i], flat_mut(&mut linear.deficit)[i]) = (f64::NAN, 0.0);
                (0..rows).for_each(|k| *at_mut(sources, w, k, i) = 0.0);
                (0..linear.n).for_each(|k| *at_mut(&mut linear.slope, w, k, i) = 0.0);
            }
        }
    }

    fn odd_residuals(&mut self, rounding: f64) -> impl Iterator<Item = f64> {
        let rounding =
            rounding + ROUND_OFF * self.slopes.iter().map(|slope| slope.abs()).sum::<f64>();
        for (units, slope) in self.units.chunks_exact(self.weights.len()).zip(&self.slopes) {
            self.odd.iter_mut().zip(units).for_each(|(odd, unit)| *odd -= slope * unit);
        }
        let residuals = self.odd.iter().zip(&self.weights);
        residuals.map(move |(odd, w)| if odd.abs() < rounding { 0.0 } else { w.sqrt() * odd })
    }
}
