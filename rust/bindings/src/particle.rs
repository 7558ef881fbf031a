//! `ParticleEngine`: the native particle filter.

use std::collections::HashMap;
use std::sync::Arc;

use motes_core::particle::{
    self as core, AdaptiveCount, Alarm, Filter, Programs, Recovery, Settings, SetupError, Snapshot,
};
use motes_core::simd::Level;
use numpy::{PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::convert::{Geometry, detached, elements, failure_error, memory_error, value_error};
use crate::engine::Engine;
use crate::program::Program;
use crate::resample::scheme;
use crate::views::{lend_column, lend_states};

pub fn setup_error(error: SetupError) -> PyErr {
    match error {
        SetupError::Memory(cause) => memory_error(cause),
        _ => value_error(error),
    }
}

type Array<'py> = Bound<'py, PyArray1<f64>>;
type This<'py> = PyRefMut<'py, ParticleEngine>;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct ParticleEngine;

fn filter<'a>(this: &'a mut This) -> &'a mut Filter {
    this.as_super().inner()
}

/// One column for each state. The engine checks the number of particles.
fn columns<'a>(filter: &Filter, states: &'a PyReadonlyArray2<f64>) -> PyResult<&'a [f64]> {
    elements("states", states, &[filter.engine().settings().n_states, states.shape()[1]])
}

#[pymethods]
impl ParticleEngine {
    #[new]
    #[pyo3(signature = (
        programs, n_states, row_len, n_observed, geometry, n_particles, resampling, threshold,
        threads, skips, adaptive_count = None, recovery = None
    ))]
    #[allow(clippy::too_many_arguments, reason = "Python passes them by name")]
    fn new(
        py: Python<'_>,
        mut programs: HashMap<String, PyRef<Program>>,
        n_states: usize,
        row_len: usize,
        n_observed: usize,
        geometry: Geometry,
        n_particles: usize,
        resampling: &str,
        threshold: f64,
        threads: usize,
        skips: bool,
        adaptive_count: Option<(Vec<f64>, usize, f64, f64)>,
        recovery: Option<(f64, f64)>,
    ) -> PyResult<PyClassInitializer<Self>> {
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
            geometry: geometry.into(),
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
        Ok(Engine::under(Self, Filter::new(engine, skips)))
    }

    fn start_with(mut this: This, seed: u64, states: PyReadonlyArray2<f64>) -> PyResult<()> {
        let (py, filter) = (this.py(), filter(&mut this));
        let states = columns(filter, &states)?;
        detached(py, || filter.engine_mut().start_with(seed, states).map(drop))?
            .map_err(failure_error)
    }

    fn parents(mut this: This<'_>) -> PyResult<(Bound<'_, PyArray2<f64>>, usize)> {
        let (py, engine) = (this.py(), filter(&mut this).engine_mut());
        let (parents, jumpers) = detached(py, || engine.parents())?.map_err(failure_error)?;
        Ok((lend_states(py, parents)?, jumpers))
    }

    /// The log-likelihood, and the numbers of the step's entry.
    fn accept<'py>(
        mut this: This<'py>,
        children: Option<PyReadonlyArray2<f64>>,
        scores: Option<PyReadonlyArray1<f64>>,
        skipped: bool,
    ) -> PyResult<(f64, Array<'py>)> {
        let (py, filter) = (this.py(), filter(&mut this));
        let children = children.as_ref().map(|array| columns(filter, array)).transpose()?;
        let scores = scores.as_ref().map(|array| array.as_slice()).transpose()?;
        let report = detached(py, || filter.engine_mut().accept(children, scores))?
            .map_err(failure_error)?;
        Ok((report.log_likelihood, PyArray1::from_iter(py, filter.describe(report, skipped))))
    }

    fn turn(mut this: This) -> (u64, u64) {
        filter(&mut this).engine().turn()
    }

    /// Its level, then its odds and the number of jumpers, which `restore` takes.
    fn alarm(mut this: This) -> (f64, f64, usize) {
        let alarm = filter(&mut this).engine().alarm();
        (alarm.level(), alarm.odds, alarm.jumpers)
    }

    fn ess(mut this: This) -> f64 {
        filter(&mut this).engine().cloud().weights.ess()
    }

    fn particles(mut this: This<'_>) -> PyResult<Bound<'_, PyArray2<f64>>> {
        lend_states(this.py(), filter(&mut this).engine().cloud().states.clone())
    }

    fn weights(mut this: This<'_>) -> PyResult<Array<'_>> {
        lend_column(this.py(), filter(&mut this).normalised_weights().map_err(memory_error)?)
    }

    fn ancestors(mut this: This<'_>) -> Bound<'_, PyArray1<u32>> {
        PyArray1::from_slice(this.py(), filter(&mut this).engine().ancestors())
    }

    fn snapshot(mut this: This<'_>) -> PyResult<(u64, u64, Array<'_>, Array<'_>, Array<'_>)> {
        let Snapshot { seed, turn, states, weights, tallies, .. } =
            filter(&mut this).engine().snapshot().map_err(memory_error)?;
        let array = |values| PyArray1::from_vec(this.py(), values);
        Ok((seed, turn, array(states), array(weights), array(tallies)))
    }

    /// `arrays` are the states, the weights and their tallies; `alarm` its odds and the jumpers.
    fn restore(
        mut this: This,
        seed: u64,
        turn: u64,
        arrays: [PyReadonlyArray1<f64>; 3],
        alarm: (f64, usize),
    ) -> PyResult<()> {
        let [states, weights, tallies] = arrays.map(|array| array.as_array().to_vec());
        let alarm = Alarm { odds: alarm.0, jumpers: alarm.1 };
        let snapshot = Snapshot { seed, turn, states, weights, tallies, alarm };
        let (py, engine) = (this.py(), filter(&mut this).engine_mut());
        detached(py, || engine.restore(&snapshot))?.map_err(setup_error)
    }
}
