//! `BranchingEngine`: the native branching-path filter.

use std::collections::HashMap;
use std::sync::Arc;

use motes_core::branching::{self as core, Filter, Programs, Settings, Snapshot};
use motes_core::engine::Shape;
use motes_core::memory;
use motes_core::simd::Level;
use numpy::{PyArray1, PyArray2, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::convert::{detached, failure_error, memory_error, value_error};
use crate::engine::Engine;
use crate::program::Program;
use crate::views::lend_states;

type Array<'py> = Bound<'py, PyArray1<f64>>;
type This<'py> = PyRefMut<'py, BranchingEngine>;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct BranchingEngine;

fn engine<'a>(this: &'a mut This) -> &'a mut core::Engine {
    &mut this.as_super().inner::<Filter>().engine
}

#[pymethods]
impl BranchingEngine {
    /// `shape` is the numbers of states, of observed values, and in a row.
    #[new]
    fn new(
        programs: HashMap<String, PyRef<Program>>,
        memory: Vec<f64>,
        shape: (usize, usize, usize),
        n_paths: usize,
        max_paths: usize,
        threshold: f64,
        threads: usize,
    ) -> PyResult<PyClassInitializer<Self>> {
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
        let (level, (n_states, n_observed, row_len)) = (Level::active(), shape);
        let settings =
            Settings { row_len, n_observed, n_paths, max_paths, threshold, threads, level };
        let engine = core::Engine::new(settings, programs).map_err(failure_error)?;
        Ok(Engine::under(
            Self,
            Filter::new(engine, Shape { n_states, n_observed, row_len }, memory),
        ))
    }

    /// The numbers of the current entry, in the order of the fields.
    fn summary(mut this: This<'_>) -> Array<'_> {
        PyArray1::from_iter(this.py(), engine(&mut this).summary())
    }

    fn paths(mut this: This<'_>) -> PyResult<Bound<'_, PyArray2<f64>>> {
        lend_states(this.py(), engine(&mut this).paths().clone())
    }

    fn weights(mut this: This<'_>) -> PyResult<Array<'_>> {
        let (py, stored) = (this.py(), engine(&mut this).weights());
        let mut weights = memory::filled(0.0, stored.count()).map_err(memory_error)?;
        stored.write_normalised(&mut weights);
        Ok(PyArray1::from_vec(py, weights))
    }

    fn memory(mut this: This<'_>) -> Array<'_> {
        PyArray1::from_slice(this.py(), engine(&mut this).memory())
    }

    fn follow_lineage(mut this: This<'_>, follow: bool) -> Bound<'_, PyArray1<u32>> {
        PyArray1::from_vec(this.py(), engine(&mut this).follow_lineage(follow))
    }

    fn snapshot(mut this: This<'_>) -> ([u64; 6], [Array<'_>; 4]) {
        let Snapshot { counters, arrays } = engine(&mut this).snapshot();
        (counters, arrays.map(|values| PyArray1::from_vec(this.py(), values)))
    }

    fn restore(
        mut this: This,
        counters: [u64; 6],
        arrays: [PyReadonlyArray1<f64>; 4],
    ) -> PyResult<()> {
        let snapshot = Snapshot { counters, arrays: arrays.map(|array| array.as_array().to_vec()) };
        let (py, engine) = (this.py(), engine(&mut this));
        detached(py, || engine.restore(&snapshot))?.map_err(value_error)
    }
}
