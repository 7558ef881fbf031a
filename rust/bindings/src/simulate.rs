//! `Simulator`: one path of a model, drawn a stretch of rows at a time.

use motes_core::engine::Shape;
use motes_core::simulate as core;
use numpy::{PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, failure_error};
use crate::pace::Pacer;
use crate::program::Program;

#[pyclass(module = "motes._core")]
pub struct Simulator(core::Simulator, Shape);

#[pymethods]
impl Simulator {
    #[new]
    fn new(
        programs: [PyRef<Program>; 3],
        pacer: Option<PyRef<Pacer>>,
        seed: u64,
    ) -> PyResult<Self> {
        let [initial, transition, observation] = programs.map(|program| program.frame());
        let shape = Shape {
            n_states: initial.program().n_outputs(),
            n_observed: observation.program().n_outputs(),
            row_len: initial.program().n_shared(),
        };
        let pacer = pacer.map(|pacer| pacer.for_shape(shape)).transpose()?;
        let (state, range) = (Vec::new(), Vec::new());
        let simulator = core::Simulator {
            initial,
            transition,
            observation,
            pacer,
            seed,
            state,
            range,
            rows_run: 0,
        };
        Ok(Self(simulator, shape))
    }

    #[getter]
    fn rows_run(&self) -> usize {
        self.0.rows_run
    }

    /// The last state that was finite, and the last sub-step if rows are cut.
    fn place(&self) -> (&[f64], Option<&[f64]>) {
        (&self.0.state, self.0.pacer.as_ref().map(|pacer| pacer.part()))
    }

    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        mut states: PyReadwriteArray2<f64>,
        mut observations: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let (len, shape) = (rows.shape()[0], self.1);
        let rows = elements("rows", &rows, &[len, shape.row_len])?;
        let states = elements_mut("states", &mut states, &[len, shape.n_states])?;
        let observations =
            elements_mut("observations", &mut observations, &[len, shape.n_observed])?;
        detached(py, || self.0.run(rows, states, observations))?.map_err(failure_error)
    }
}
