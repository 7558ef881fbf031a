//! `BranchingEngine`: the native branching-path filter.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use motes_core::branching::{Engine, Failure, Programs, Settings, Snapshot};
use motes_core::memory;
use motes_core::simd::Level;
use numpy::{PyArray1, PyArray2, PyUntypedArrayMethods};
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, memory_error, value_error};
use crate::particle::StepFailure;
use crate::program::Program;
use crate::views::lend_states;

type Array<'py> = Bound<'py, PyArray1<f64>>;

fn failure_error(failure: Failure) -> PyErr {
    let kind = match failure {
        Failure::Extinct => "extinct",
        Failure::Exploded(_) => "exploded",
        Failure::TooManyEvents(_) => "events",
        Failure::Jump => "jump",
        Failure::Long => "long",
        Failure::Invalid => "invalid",
        Failure::Misuse(_) => return value_error(failure),
        Failure::Memory(cause) => return memory_error(cause),
    };
    StepFailure::new_err((kind, failure.to_string()))
}

#[pyclass(module = "motes._core")]
pub struct BranchingEngine {
    engine: Engine,
    /// Rows that `run` has taken, ever. It stays right when Ctrl-C swallows a call's return.
    #[pyo3(get)]
    rows_run: u64,
}

#[pymethods]
impl BranchingEngine {
    #[new]
    fn new(
        programs: HashMap<String, PyRef<Program>>,
        row_len: usize,
        n_observed: usize,
        n_paths: usize,
        max_paths: usize,
        threshold: f64,
        threads: usize,
    ) -> PyResult<Self> {
        let optional = |name| programs.get(name).map(|program| Arc::clone(&program.0));
        let needed = |name| optional(name).ok_or_else(|| value_error(format!("no program {name}")));
        let programs = Programs {
            initial: needed("initial")?,
            plan: needed("plan")?,
            advance: needed("advance")?,
            bridge: needed("bridge")?,
            branch: optional("branch"),
            intensity: optional("intensity"),
        };
        let level = Level::active();
        let settings =
            Settings { row_len, n_observed, n_paths, max_paths, threshold, threads, level };
        Ok(Self { engine: Engine::new(settings, programs).map_err(failure_error)?, rows_run: 0 })
    }

    fn start(
        &mut self,
        py: Python<'_>,
        seed: u64,
        row: PyReadonlyArray1<f64>,
        memory: PyReadonlyArray1<f64>,
    ) -> PyResult<()> {
        let (row, memory) = (row.as_slice()?, memory.as_slice()?);
        detached(py, || self.engine.start(seed, row, memory))?.map_err(failure_error)
    }

    fn advance(
        &mut self,
        py: Python<'_>,
        row: PyReadonlyArray1<f64>,
        predict: bool,
        short: bool,
    ) -> PyResult<f64> {
        let row = row.as_slice()?;
        detached(py, || self.engine.advance(row, predict, short))?.map_err(failure_error)
    }

    /// Takes rows for about `seconds`. A row of `table` gets the log-likelihood, then the summary.
    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        update_first: bool,
        seconds: f64,
        mut table: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let (len, row_len) = (rows.shape()[0], self.engine.row_len());
        let width = 1 + self.engine.summary().count();
        let rows = elements("rows", &rows, &[len, row_len])?.chunks(row_len);
        let entries = elements_mut("table", &mut table, &[len, width])?.chunks_mut(width);
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        let work = || {
            let started = Instant::now();
            for (index, (row, entry)) in rows.zip(entries).enumerate() {
                entry[0] = self.engine.advance(row, index > 0 || !update_first, false)?;
                entry[1..]
                    .iter_mut()
                    .zip(self.engine.summary())
                    .for_each(|(slot, value)| *slot = value);
                self.rows_run += 1;
                if started.elapsed() >= budget {
                    break;
                }
            }
            Ok(())
        };
        detached(py, work)?.map_err(failure_error)
    }

    fn summary<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_iter(py, self.engine.summary())
    }

    fn paths<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        lend_states(py, self.engine.paths().clone())
    }

    fn weights<'py>(&self, py: Python<'py>) -> PyResult<Array<'py>> {
        let mut weights =
            memory::filled(0.0, self.engine.weights().count()).map_err(memory_error)?;
        self.engine.weights().write_normalised(&mut weights);
        Ok(PyArray1::from_vec(py, weights))
    }

    fn memory<'py>(&self, py: Python<'py>) -> Array<'py> {
        PyArray1::from_slice(py, self.engine.memory())
    }

    fn follow_lineage<'py>(&mut self, py: Python<'py>, follow: bool) -> Bound<'py, PyArray1<u32>> {
        PyArray1::from_vec(py, self.engine.follow_lineage(follow))
    }

    fn snapshot<'py>(&self, py: Python<'py>) -> ([u64; 6], [Array<'py>; 4]) {
        let Snapshot { counters, arrays } = self.engine.snapshot();
        (counters, arrays.map(|values| PyArray1::from_vec(py, values)))
    }

    fn restore(
        &mut self,
        py: Python<'_>,
        counters: [u64; 6],
        arrays: [PyReadonlyArray1<f64>; 4],
    ) -> PyResult<()> {
        let snapshot = Snapshot { counters, arrays: arrays.map(|array| array.as_array().to_vec()) };
        detached(py, || self.engine.restore(&snapshot))?.map_err(value_error)
    }
}
