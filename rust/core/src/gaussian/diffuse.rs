//! The exact start of a linear filter whose prior has infinite variance in some directions.
//!
//! The state is its belief plus *flat* sources, which have no distribution at all. An observed value
//! that loads on them says nothing of the other sources: it fixes one flat source, which is then
//! solved for and dropped. Once none is left, the ordinary engine carries on. The results are
//! Koopman's (1997), and a row's likelihood keeps its constant, as in Durbin and Koopman's book.

use std::f64::consts::TAU;

use super::belief::Belief;
use super::condition::Link;
use super::engine::Engine;
use super::law::Linear;
use super::smoother::write_trail;
use super::step::Failure;
use crate::engine::{self, Entry, Field, Move, Saved, Shape, Table};
use crate::learning::dense::{add_scaled, dot, identity, multiply, multiply_transposed};

/// A loading below this share of the terms that it was summed from is round-off.
const CANCELLED: f64 = 1e-11;

/// A belief, with its sources as rows.
#[derive(Clone, Debug)]
struct Vague {
    mean: Vec<f64>,
    sources: Vec<f64>,
    flat: Vec<f64>,
}

/// A state and a law's output together, in the same sources.
struct Joint {
    n: usize,
    parts: Vague,
    /// The size of the terms in each column of the sources, and of the flat ones.
    sizes: [Vec<f64>; 2],
}

fn column(rows: &[f64], width: usize, j: usize) -> impl Iterator<Item = f64> {
    rows.iter().skip(j).step_by(width).copied()
}

fn norm(rows: &[f64], width: usize, j: usize) -> f64 {
    column(rows, width, j).map(|entry| entry * entry).sum::<f64>().sqrt()
}

fn columns(rows: &[f64], width: usize, range: std::ops::Range<usize>) -> Vec<f64> {
    rows.chunks(width).flat_map(|row| &row[range.clone()]).copied().collect()
}

fn gram(rows: &[f64], n: usize) -> Vec<f64> {
    let mut out = vec![0.0; n * n];
    for row in rows.chunks(n) {
        out.chunks_mut(n).zip(row).for_each(|(out, &scale)| add_scaled(out, scale, row));
    }
    out
}

/// The limit of `finite + k flat` as k grows.
fn write_limit(finite: &[f64], flat: &[f64], out: &mut [f64]) {
    let n = out.len().isqrt();
    for (at, out) in out.iter_mut().enumerate() {
        let bound = (flat[at / n * (n + 1)] * flat[at % n * (n + 1)]).sqrt();
        *out = if flat[at].abs() > CANCELLED * bound {
            f64::INFINITY.copysign(flat[at])
        } else {
            finite[at]
        };
    }
}

impl Vague {
    fn write(&self, mean: &mut [f64], covariance: &mut [f64]) {
        let n = self.mean.len();
        mean.copy_from_slice(&self.mean);
        write_limit(&gram(&self.sources, n), &gram(&self.flat, n), covariance);
    }
}

impl Joint {
    /// `law` has been linearised around the state's mean with a unit factor.
    fn new(state: &Vague, law: &Linear) -> Self {
        let (n, size) = (state.mean.len(), law.mean().len());
        let (mut slope, mut noise) = (vec![0.0; size * n], vec![0.0; size * size]);
        law.write_slope(&mut slope);
        law.write_noise(&mut noise);
        let extend = |rows: &[f64]| {
            let own: Vec<f64> = (0..n).map(|j| norm(rows, n, j)).collect();
            let size = |row: &[f64]| row.iter().zip(&own).map(|(a, b)| a.abs() * b).sum::<f64>();
            let sizes: Vec<f64> = own.iter().copied().chain(slope.chunks(n).map(size)).collect();
            let both = |source: &[f64]| {
                [source.to_vec(), slope.chunks(n).map(|row| dot(row, source)).collect()].concat()
            };
            (rows.chunks(n).flat_map(both).collect::<Vec<f64>>(), sizes)
        };
        let ((mut sources, mut sizes), (flat, flat_sizes)) =
            (extend(&state.sources), extend(&state.flat));
        for k in 0..size {
            sources.extend(std::iter::repeat_n(0.0, n).chain(column(&noise, size, k)));
            sizes[n + k] += dot(&noise[k * size..][..size], &noise[k * size..]).sqrt();
        }
        let parts = Vague { mean: [&state.mean, law.mean()].concat(), sources, flat };
        let mut joint = Self { n, parts, sizes: [sizes, flat_sizes] };
        joint.clear_round_off();
        joint
    }

    fn clear_round_off(&mut self) {
        let (width, flat) = (self.parts.mean.len(), &mut self.parts.flat);
        for (j, size) in self.sizes[1].iter().enumerate() {
            if norm(flat, width, j) <= CANCELLED * size {
                flat.iter_mut().skip(j).step_by(width).for_each(|entry| *entry = 0.0);
            }
        }
        *flat = flat
            .chunks(width)
            .filter(|row| row.iter().any(|&it| it != 0.0))
            .flatten()
            .copied()
            .collect();
    }

    /// Takes output `index` as known, but leaves the mean to the caller. Returns the gain, the
    /// output's standard deviation, and whether that was a flat one; None if it was known already.
    fn fix(&mut self, index: usize) -> Option<(Vec<f64>, f64, bool)> {
        let (width, j, Vague { sources, flat, .. }) =
            (self.parts.mean.len(), self.n + index, &mut self.parts);
        let is_flat = norm(flat, width, j) > 0.0;
        if !is_flat && norm(sources, width, j) <= 1e-2 * CANCELLED * self.sizes[0][j] {
            return None;
        }
        // Rotations gather the whole loading in the last source.
        let rows = if is_flat { &mut *flat } else { &mut *sources };
        let mut last = rows.split_off(rows.len() - width);
        for row in rows.chunks_mut(width).filter(|row| row[j] != 0.0) {
            let length = last[j].hypot(row[j]);
            let (cos, sin) = (last[j] / length, row[j] / length);
            for (a, b) in last.iter_mut().zip(row.iter_mut()) {
                (*a, *b) = (cos * *a + sin * *b, cos * *b - sin * *a);
            }
            row[j] = 0.0;
        }
        let gain: Vec<f64> = last.iter().map(|entry| entry / last[j]).collect();
        for row in sources.chunks_mut(width).filter(|_| is_flat) {
            add_scaled(row, -row[j], &gain);
        }
        if is_flat {
            let size = self.sizes[0][j];
            self.sizes[0].iter_mut().zip(&gain).for_each(|(own, gain)| *own += size * gain.abs());
            self.clear_round_off();
        }
        Some((gain, last[j].abs(), is_flat))
    }

    fn part(&self, range: std::ops::Range<usize>) -> Vague {
        let (width, Vague { mean, sources, flat }) = (self.parts.mean.len(), &self.parts);
        let flat = columns(flat, width, range.clone());
        let flat = flat
            .chunks(range.len())
            .filter(|row| row.iter().any(|&it| it != 0.0))
            .flatten()
            .copied();
        Vague {
            mean: mean[range.clone()].to_vec(),
            sources: columns(sources, width, range.clone()),
            flat: flat.collect(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Diffuse {
    /// Holds the belief, which is the whole state once `flat` is empty.
    pub inner: Engine,
    pub flat: Vec<f64>,
    /// The flat sources of the prior.
    first: Vec<f64>,
    /// In a run that is to be smoothed, the state after each row that left it flat.
    history: Vec<Vague>,
}

impl Diffuse {
    /// The prior has infinite variance in these states.
    pub fn new(inner: Engine, states: &[usize]) -> Self {
        let n = inner.step.sizes().0;
        let first =
            states.iter().flat_map(|&state| (0..n).map(move |j| f64::from(j == state))).collect();
        Self { inner, flat: Vec::new(), first, history: Vec::new() }
    }

    /// How many rows of the last run, if it is to be smoothed, ended with a flat source.
    pub fn flat_rows(&self) -> usize {
        self.history.len()
    }

    fn state(&self) -> Vague {
        let (belief, n) = (self.inner.state().0, self.inner.step.sizes().0);
        let mut factor = vec![0.0; n * n];
        belief.write_factor(&mut factor);
        let sources = (0..n).flat_map(|k| column(&factor, n, k)).collect();
        Vague { mean: belief.mean().to_vec(), sources, flat: self.flat.clone() }
    }

    fn joint(&mut self, state: &Vague, row: &[f64], moves: bool) -> Joint {
        let (unit, step) =
            (Belief::from_factor(&state.mean, &identity(state.mean.len())), &mut self.inner.step);
        Joint::new(
            state,
            if moves {
                step.transition_at(row, &unit, None)
            } else {
                step.observation_at(row, &unit, None)
            },
        )
    }

    fn advance_flat(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, Failure> {
        let ((n, m), mut state) = (self.inner.step.sizes(), self.state());
        if how.predicts() {
            state = self.joint(&state, row, true).part(n..2 * n);
            if state.mean.iter().any(|value| value.is_nan()) {
                return Err(Failure::Transition);
            }
        }
        let mut joint = self.joint(&state, row, false);
        let (observed, predicted) = (&row[row.len() - m..], joint.part(n..n + m));
        let (mut total, mut nis) =
            (0.0, if observed.iter().all(|it| it.is_nan()) { f64::NAN } else { 0.0 });
        for (index, value) in observed.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
            let residual = value - joint.parts.mean[n + index];
            if !residual.is_finite() {
                return Err(Failure::Observation);
            }
            match joint.fix(index) {
                Some((gain, std, is_flat)) => {
                    add_scaled(&mut joint.parts.mean, residual, &gain);
                    let square = if is_flat { 0.0 } else { (residual / std).powi(2) };
                    (total, nis) = (total - 0.5 * (TAU.ln() + square) - std.ln(), nis + square);
                }
                None if residual.abs() > 1e-9 * value.abs() => {
                    return Err(Failure::Contradiction(index));
                }
                None => {}
            }
        }
        let state = joint.part(0..n);
        if !state.mean.iter().chain(&state.sources).chain([&total]).all(|value| value.is_finite()) {
            return Err(Failure::Overflow);
        }
        let mut factor: Vec<f64> = (0..n).flat_map(|j| column(&state.sources, n, j)).collect();
        factor.resize(factor.len().max(n), 0.0);
        let belief = Belief::from_factor(&state.mean, &factor);
        if let Some(mut entry) = entry {
            let [mean, covariance, expected, innovation, spread, out_nis, outlier] = entry.take();
            state.write(mean, covariance);
            predicted.write(expected, spread);
            innovation
                .iter_mut()
                .zip(observed.iter().zip(&*expected))
                .for_each(|(out, (a, b))| *out = a - b);
            (out_nis[0], outlier[0]) = (nis, 0.0);
            match entry.next_field() {
                Some(trail) if state.flat.is_empty() => {
                    write_trail(trail, 0, n, &belief, &Link::new(n))
                }
                Some(_) => self.history.push(state.clone()),
                None => {}
            }
        }
        self.inner.restore(belief, &vec![0; m]);
        self.flat = state.flat;
        Ok(total)
    }

    /// Smooths the rows that ended with a flat source. Those after them have been smoothed.
    pub fn smooth_start(&mut self, rows: &[f64], means: &mut [f64], covariances: &mut [f64]) {
        let (n, len, mut history) =
            (self.inner.step.sizes().0, self.inner.row_len(), std::mem::take(&mut self.history));
        let ends_flat = history.len() * n == means.len();
        if history.is_empty() {
            return;
        }
        let (mut finite, mut flat) = match history.pop_if(|_| ends_flat) {
            Some(last) => (gram(&last.sources, n), gram(&last.flat, n)),
            None => (covariances[history.len() * n * n..][..n * n].to_vec(), vec![0.0; n * n]),
        };
        for (k, state) in history.iter().enumerate().rev() {
            let mut joint = self.joint(state, &rows[(k + 1) * len..][..len], true);
            // How the joint mean moves with each component of the next state, a row for each.
            let mut slopes = vec![0.0; 2 * n * n];
            for index in 0..n {
                let Some((gain, ..)) = joint.fix(index) else { continue };
                for (own, row) in slopes.chunks_mut(2 * n).enumerate() {
                    add_scaled(row, f64::from(own == index) - row[n + index], &gain);
                }
            }
            let gain: Vec<f64> = (0..n).flat_map(|j| column(&slopes, 2 * n, j)).collect();
            let surprise: Vec<f64> =
                (0..n).map(|j| means[(k + 1) * n + j] - joint.parts.mean[n + j]).collect();
            for (j, row) in gain.chunks(n).enumerate() {
                means[k * n + j] = state.mean[j] + dot(row, &surprise);
            }
            let (own, mut half) = (joint.part(0..n), vec![0.0; n * n]);
            for (later, rows) in [(&mut finite, &own.sources), (&mut flat, &own.flat)] {
                multiply(&mut half, &gain, later, n);
                multiply_transposed(later, &half, &gain, n);
                add_scaled(later, 1.0, &gram(rows, n));
            }
            write_limit(&finite, &flat, &mut covariances[k * n * n..][..n * n]);
        }
    }
}

impl engine::Engine for Diffuse {
    fn shape(&self) -> Shape {
        self.inner.shape()
    }

    fn fields(&self) -> Vec<Field> {
        self.inner.fields()
    }

    fn smoothing_fields(&self) -> Vec<Field> {
        self.inner.smoothing_fields()
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        self.inner.start(row)?;
        self.flat.clone_from(&self.first);
        self.history.clear();
        Ok(())
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        if self.flat.is_empty() {
            self.inner.advance(row, how, entry)
        } else {
            Ok(self.advance_flat(row, how, entry)?)
        }
    }

    fn advance_many(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        table: Option<&mut Table>,
        first: usize,
    ) -> (usize, Result<(), engine::Failure>) {
        if self.flat.is_empty() {
            return self.inner.advance_many(rows, log_likelihoods, table, first);
        }
        let entry = table.map(|table| table.entry(first));
        let outcome = self.advance(&rows[..self.inner.row_len()], Move::Whole, entry);
        (usize::from(outcome.is_ok()), outcome.map(|value| log_likelihoods[0] = value))
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        if self.flat.is_empty() {
            return self.inner.estimate(mean, covariance);
        }
        self.state().write(mean, covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        saved.put(self.clone());
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        self.clone_from(saved.get()?);
        Ok(())
    }

    fn surprise(&self) -> f64 {
        if self.flat.is_empty() { self.inner.surprise() } else { 0.0 }
    }

    fn cost(&self) -> usize {
        self.inner.cost()
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), engine::Failure> {
        self.inner.set_parameters(values);
        Ok(())
    }

    fn duplicate(&self) -> Option<Box<dyn engine::Engine>> {
        Some(Box::new(self.clone()))
    }
}
