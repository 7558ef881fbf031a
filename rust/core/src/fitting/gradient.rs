//! The log-likelihood of a Gaussian filter and its gradient, by one pass forward and one back.
//!
//! This is reverse-mode differentiation of the filter in covariance form, so the cost does not
//! grow with the number of parameters. Nothing is inverted but one variance at a time, so noise
//! may be singular and any value missing.

use super::moments::{Moments, Stack, Updater};
use super::stage::Stage;
use crate::engine::{HEAD, K};
use crate::learning::dense::add_scaled;

/// A prior's wide part joins the rest once no state's variance from it is this many times larger.
const COMPARABLE: f64 = 1e3;

/// The part of the prior that does not depend on the parameters.
#[derive(Clone, Debug)]
pub struct Wide {
    /// Each is a row of loadings on the states.
    pub sources: Vec<f64>,
    /// Whether the sources have infinite variance, and not unit variance.
    pub is_diffuse: bool,
}

#[derive(Debug)]
pub struct Gradient {
    prior: Stage,
    transition: Stage,
    /// From the state to the state and the observed values together, unless `sensors` can read
    /// those off the state with independent noises.
    joint: Option<Stage>,
    sensors: Stage,
    wide: Wide,
    updater: Updater,
    stack: Stack,
    row: Vec<f64>,
    /// A Gaussian and an adjoint, each with a spare.
    states: [Moments; 2],
    adjoints: [Moments; 2],
}

/// How a row ended for the wide part.
const KEPT: f64 = 0.0;
const DROPPED: f64 = 1.0;
const MERGED: f64 = 2.0;

impl Gradient {
    pub fn new(
        [prior, transition, sensors]: [Stage; 3],
        joint: Option<Stage>,
        wide: Wide,
        row_len: usize,
    ) -> Self {
        let (updater, stack, states, adjoints) = Default::default();
        Self {
            prior,
            transition,
            joint,
            sensors,
            wide,
            updater,
            stack,
            row: vec![0.0; row_len],
            states,
            adjoints,
        }
    }

    /// Of a series from the prior, counting its rows from `first` on.
    pub fn log_likelihood(&mut self, values: &[f64], rows: &[f64], first: f64) -> f64 {
        self.forward(values, rows, first, false)
    }

    fn forward(&mut self, values: &[f64], rows: &[f64], first: f64, returns: bool) -> f64 {
        self.stages().for_each(|stage| stage.set_parameters(values));
        let mut diffuse = self.wide.is_diffuse.then(|| self.wide.sources.len() / self.prior.size());
        let mut total = 0.0;
        for (index, row) in rows.chunks_exact(self.row.len()).enumerate() {
            if index == 0 || !returns {
                self.stack.0.clear();
            }
            let value = self.advance(row, index == 0, &mut diffuse);
            total += if row[K] >= first { value } else { 0.0 };
        }
        total
    }

    /// As `log_likelihood`, and adds to `gradient`, which has an entry for each of `values`.
    pub fn run(&mut self, values: &[f64], rows: &[f64], first: f64, gradient: &mut [f64]) -> f64 {
        let total = self.forward(values, rows, first, true);
        let rows = rows.chunks_exact(self.row.len()).enumerate();
        self.adjoints[0].clear(self.prior.size(), self.states[0].sources());
        for (index, row) in rows.rev() {
            self.go_back(row, index == 0, f64::from(row[K] >= first), gradient);
        }
        self.stages().for_each(|stage| stage.settle(None, gradient));
        total
    }

    fn stages(&mut self) -> impl Iterator<Item = &mut Stage> {
        [&mut self.prior, &mut self.transition, &mut self.sensors]
            .into_iter()
            .chain(&mut self.joint)
    }

    /// Copies the row, and returns whether it observed anything. An input that is NaN only serves
    /// a value that is missing, but it would spoil sums with zero weights too.
    fn read(&mut self, row: &[f64]) -> bool {
        self.row.copy_from_slice(row);
        let (given, observed) = self.row.split_at_mut(row.len() - self.sensors.size());
        if observed.iter().any(|value| value.is_nan()) {
            given[HEAD..].iter_mut().filter(|input| input.is_nan()).for_each(|input| *input = 1.0);
        }
        !observed.iter().all(|value| value.is_nan())
    }

    fn advance(&mut self, row: &[f64], is_first: bool, diffuse: &mut Option<usize>) -> f64 {
        // No adjoint is owed on the way forward.
        let (observes, gradient) = (self.read(row), &mut []);
        let Self {
            prior,
            transition,
            joint,
            sensors,
            updater,
            stack,
            row,
            states: [state, spare],
            ..
        } = self;
        let (n, mut total) = (prior.size(), 0.0);
        if is_first {
            state.clear(0, 0);
        }
        let mover = if is_first { prior } else { transition };
        for (place, stage) in
            [mover].into_iter().chain(joint.as_mut().filter(|_| observes)).enumerate()
        {
            state.push(stack);
            stage.visit(row, state, gradient);
            stage.apply(state, spare);
            if diffuse.is_some() && !state.wide.is_empty() {
                stage.clear_round_off(state, spare);
            }
            std::mem::swap(state, spare);
            if is_first && place == 0 {
                state.wide.clone_from(&self.wide.sources);
            }
        }
        if observes {
            sensors.visit(row, state, gradient);
            for (index, &value) in row[row.len() - sensors.size()..].iter().enumerate() {
                if !value.is_nan() {
                    total += updater.update(state, &sensors.sensor(index, value).0, diffuse, stack);
                }
            }
            state.push(stack);
            if joint.is_some() {
                spare.take_leading(state, n);
                std::mem::swap(state, spare);
            }
        }
        let is_narrow = |j: usize| {
            let variance: f64 = state.wide[j..].iter().step_by(n).map(|it| it * it).sum();
            variance <= COMPARABLE * state.cov[j * n + j]
        };
        let fate = match diffuse {
            _ if state.wide.is_empty() => KEPT,
            Some(0) => DROPPED,
            None if (0..n).all(is_narrow) => MERGED,
            _ => KEPT,
        };
        if fate != KEPT {
            stack.push(&state.wide);
            for source in state.wide.chunks(n).filter(|_| fate == MERGED) {
                state
                    .cov
                    .chunks_mut(n)
                    .zip(source)
                    .for_each(|(row, &it)| add_scaled(row, it, source));
            }
            state.wide.clear();
        }
        stack.0.push(fate);
        total
    }

    fn go_back(&mut self, row: &[f64], is_first: bool, share: f64, gradient: &mut [f64]) {
        let observes = self.read(row);
        let Self { prior, transition, joint, sensors, updater, stack, row, .. } = self;
        let (state, [adjoint, spare], n) = (&mut self.states[0], &mut self.adjoints, prior.size());
        let [fate] = stack.pop_numbers();
        if fate != KEPT {
            stack.pop(&mut state.wide);
            adjoint.wide.resize(state.wide.len(), 0.0);
            for (back, source) in
                adjoint.wide.chunks_mut(n).zip(state.wide.chunks(n)).filter(|_| fate == MERGED)
            {
                adjoint
                    .cov
                    .chunks(n)
                    .zip(source)
                    .for_each(|(row, it)| add_scaled(back, 2.0 * it, row));
            }
        }
        if observes {
            state.pop(stack);
            if joint.is_some() {
                spare.take_leading(adjoint, state.mean.len());
                std::mem::swap(adjoint, spare);
            }
            sensors.visit(row, state, gradient);
            for (index, &value) in row[row.len() - sensors.size()..].iter().enumerate().rev() {
                if !value.is_nan() {
                    let (sensor, slopes) = sensors.sensor(index, value);
                    let owed = updater.undo((state, adjoint), &sensor, share, slopes, stack);
                    sensors.owe(index, owed);
                }
            }
        }
        let mover = if is_first { prior } else { transition };
        for stage in joint.as_mut().filter(|_| observes).into_iter().chain([mover]) {
            state.pop(stack);
            stage.visit(row, state, gradient);
            stage.undo(state, adjoint, spare, gradient);
            std::mem::swap(adjoint, spare);
        }
    }
}
