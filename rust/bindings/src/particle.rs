//! `ParticleEngine`: the native particle filter.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use motes_core::particle::{
    self as core, AdaptiveCount, Alarm, Failure, History, Programs, Recovery, Settings, SetupError,
    Snapshot,
};
use motes_core::simd::Level;
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use numpy::{
    PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArray2, PyReadwriteArray3,
};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, memory_error, value_error};
use crate::program::Program;
use crate::resample::scheme;
use crate::views::{lend_column, lend_states};

pyo3::create_exception!(motes._core, StepFailure, PyRuntimeError, "A kind and a message.");

fn failure_error(failure: Failure) -> PyErr {
    let kind = match failure {
        Failure::Impossible => "impossible",
        Failure::InvalidWeight => "weight",
        Failure::InvalidState => "state",
        Failure::Misuse(_) => return value_error(failure),
        Failure::Memory(cause) => return memory_error(cause),
    };
    StepFailure::new_err((kind, failure.to_string()))
}

fn setup_error(error: SetupError) -> PyErr {
    match error {
        SetupError::Memory(cause) => memory_error(cause),
        _ => value_error(error),
    }
}

/// The log-likelihood, the effective sample size, and whether the step resampled.
type Report = (f64, f64, bool);
type Array<'py> = Bound<'py, PyArray1<f64>>;

#[pyclass(module = "motes._core")]
pub struct ParticleEngine {
    engine: core::Engine,
    /// The normalised weights, once they have been asked for since the last step.
    normalised: Option<core::States>,
    /// Rows that `run` has taken, ever. It stays right when Ctrl-C swallows a call's return.
    #[pyo3(get)]
    rows_run: u64,
}

impl ParticleEngine {
    fn step(
        &mut self,
        py: Python<'_>,
        work: impl FnOnce(&mut core::Engine) -> Result<core::Report, Failure> + Send,
    ) -> PyResult<Report> {
        self.normalised = None;
        let report = detached(py, || work(&mut self.engine))?.map_err(failure_error)?;
        Ok((report.log_likelihood, report.ess, report.resampled))
    }

    /// The engine checks the number of particles.
    fn states_shape(&self, states: &PyReadonlyArray2<f64>) -> [usize; 2] {
        [self.engine.settings().n_states, states.shape()[1]]
    }
}

#[pymethods]
impl ParticleEngine {
    #[new]
    #[pyo3(signature = (
        programs, n_states, row_len, n_observed, angles, n_particles, resampling, threshold,
        threads, adaptive_count = None, recovery = None
    ))]
    #[allow(clippy::too_many_arguments, reason = "Python passes them by name")]
    fn new(
        py: Python<'_>,
        mut programs: HashMap<String, PyRef<Program>>,
        n_states: usize,
        row_len: usize,
        n_observed: usize,
        angles: Vec<usize>,
        n_particles: usize,
        resampling: &str,
        threshold: f64,
        threads: usize,
        adaptive_count: Option<(Vec<f64>, usize, f64, f64)>,
        recovery: Option<(f64, f64)>,
    ) -> PyResult<Self> {
        let mut take = |name| programs.remove(name).map(|program| Arc::clone(&program.0));
        let taken = Programs {
            initial: take("initial"),
            transition: take("transition"),
            likelihood: take("likelihood"),
            proposal: take("proposal"),
            look_ahead: take("look_ahead"),
            jitter: take("jitter"),
            jump: take("jump"),
        };
        if let Some(name) = programs.keys().next() {
            return Err(value_error(format!("the engine has no use for a program named {name:?}")));
        }
        let (scheme, level) = (scheme(resampling)?, Level::active());
        let settings = Settings {
            n_states,
            row_len,
            n_observed,
            angles,
            n_particles,
            adaptive_count: adaptive_count.map(|(bin_sizes, min_particles, error, quantile)| {
                AdaptiveCount { bin_sizes, min_particles, error, quantile }
            }),
            recovery: recovery.map(|(probability, share)| Recovery { probability, share }),
            scheme,
            threshold,
            threads,
            level,
        };
        let engine = detached(py, || core::Engine::new(settings, &taken))?.map_err(setup_error)?;
        Ok(Self { engine, normalised: None, rows_run: 0 })
    }

    fn start(&mut self, py: Python<'_>, seed: u64, row: PyReadonlyArray1<f64>) -> PyResult<Report> {
        let row = row.as_slice()?;
        self.step(py, |engine| engine.start(seed, row))
    }

    fn advance(
        &mut self,
        py: Python<'_>,
        row: PyReadonlyArray1<f64>,
        predict: bool,
    ) -> PyResult<Report> {
        let row = row.as_slice()?;
        self.step(py, |engine| engine.advance(row, predict))
    }

    #[allow(clippy::too_many_arguments, reason = "one array for each result")]
    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        update_first: bool,
        seconds: f64,
        mut mean: PyReadwriteArray2<f64>,
        mut cov: PyReadwriteArray3<f64>,
        mut log_likelihoods: PyReadwriteArray1<f64>,
        mut ess: PyReadwriteArray1<f64>,
        mut resampled: PyReadwriteArray1<bool>,
        mut n_particles: PyReadwriteArray1<i64>,
        mut alarm: Option<PyReadwriteArray1<f64>>,
    ) -> PyResult<()> {
        let (len, n) = (rows.shape()[0], self.engine.settings().n_states);
        let rows = elements("rows", &rows, &[len, self.engine.settings().row_len])?;
        let history = History {
            mean: elements_mut("mean", &mut mean, &[len, n])?,
            covariance: elements_mut("cov", &mut cov, &[len, n, n])?,
            log_likelihood: elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?,
            ess: elements_mut("ess", &mut ess, &[len])?,
            resampled: elements_mut("resampled", &mut resampled, &[len])?,
            count: elements_mut("n_particles", &mut n_particles, &[len])?,
            alarm: alarm.as_mut().map(|alarm| elements_mut("alarm", alarm, &[len])).transpose()?,
        };
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        self.normalised = None;
        let (done, failure) =
            detached(py, || self.engine.run(rows, update_first, budget, history))?;
        self.rows_run += done as u64;
        failure.map_or(Ok(()), |failure| Err(failure_error(failure)))
    }

    fn start_with(
        &mut self,
        py: Python<'_>,
        seed: u64,
        states: PyReadonlyArray2<f64>,
    ) -> PyResult<Report> {
        let states = elements("states", &states, &self.states_shape(&states))?;
        self.step(py, |engine| engine.start_with(seed, states))
    }

    fn parents<'py>(&mut self, py: Python<'py>) -> PyResult<(Bound<'py, PyArray2<f64>>, usize)> {
        let (parents, jumpers) = detached(py, || self.engine.parents())?.map_err(failure_error)?;
        Ok((lend_states(py, parents)?, jumpers))
    }

    fn accept(
        &mut self,
        py: Python<'_>,
        children: Option<PyReadonlyArray2<f64>>,
        scores: Option<PyReadonlyArray1<f64>>,
    ) -> PyResult<Report> {
        let children = children.as_ref();
        let children = children
            .map(|array| elements("children", array, &self.states_shape(array)))
            .transpose()?;
        let scores = scores.as_ref().map(|array| array.as_slice()).transpose()?;
        self.step(py, |engine| engine.accept(children, scores))
    }

    fn mean<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_slice(py, &self.engine.cloud().moments.mean)
    }

    fn cov<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let n = self.engine.settings().n_states;
        PyArray1::from_slice(py, &self.engine.cloud().moments.covariance).reshape([n, n])
    }

    fn set_continuing(&mut self, continuing: bool) {
        self.engine.set_continuing(continuing);
    }

    fn turn(&self) -> (u64, u64) {
        self.engine.turn()
    }

    fn count(&self) -> usize {
        self.engine.cloud().states.count()
    }

    /// Its level, then its odds and the number of jumpers, which `restore` takes.
    fn alarm(&self) -> (f64, f64, usize) {
        let alarm = self.engine.alarm();
        (alarm.level(), alarm.odds, alarm.jumpers)
    }

    fn ess(&self) -> f64 {
        self.engine.cloud().weights.ess()
    }

    fn particles<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        lend_states(py, self.engine.cloud().states.clone())
    }

    fn weights<'py>(&mut self, py: Python<'py>) -> PyResult<Array<'py>> {
        let normalised = match self.normalised.take() {
            Some(normalised) => normalised,
            None => {
                let weights = &self.engine.cloud().weights;
                let mut column =
                    core::States::with_capacity(1, weights.count()).map_err(memory_error)?;
                weights.write_normalised(
                    column.overwrite(weights.count()).map_err(memory_error)?.column_mut(0),
                );
                column
            }
        };
        lend_column(py, self.normalised.insert(normalised).clone())
    }

    fn ancestors<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<u32>> {
        PyArray1::from_slice(py, self.engine.ancestors())
    }

    fn snapshot<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(u64, u64, Array<'py>, Array<'py>, Array<'py>)> {
        let Snapshot { seed, turn, states, weights, tallies, .. } =
            self.engine.snapshot().map_err(memory_error)?;
        let array = |values| PyArray1::from_vec(py, values);
        Ok((seed, turn, array(states), array(weights), array(tallies)))
    }

    #[pyo3(signature = (seed, turn, states, weights, tallies, odds = 0.0, jumpers = 0))]
    #[allow(clippy::too_many_arguments, reason = "one for each part of a snapshot")]
    fn restore(
        &mut self,
        py: Python<'_>,
        seed: u64,
        turn: u64,
        states: PyReadonlyArray1<f64>,
        weights: PyReadonlyArray1<f64>,
        tallies: PyReadonlyArray1<f64>,
        odds: f64,
        jumpers: usize,
    ) -> PyResult<()> {
        let (states, weights, tallies) = (states.to_vec()?, weights.to_vec()?, tallies.to_vec()?);
        let snapshot =
            Snapshot { seed, turn, states, weights, tallies, alarm: Alarm { odds, jumpers } };
        self.normalised = None;
        detached(py, || self.engine.restore(&snapshot))?.map_err(setup_error)
    }
}
