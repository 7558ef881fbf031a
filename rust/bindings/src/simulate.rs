//! Simulation of one path.

use motes_core::simd::Level;
use motes_core::simulate::Simulator;
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, memory_error};
use crate::program::Program;

#[pyfunction]
pub fn simulate(
    py: Python<'_>,
    programs: [PyRef<Program>; 3],
    seed: u64,
    before: Option<PyReadonlyArray1<f64>>,
    rows: PyReadonlyArray2<f64>,
    mut states: PyReadwriteArray2<f64>,
    mut observations: PyReadwriteArray2<f64>,
) -> PyResult<()> {
    let [initial, transition, observation] = programs.map(|program| program.frame());
    let (n, m) = (initial.program().n_outputs(), observation.program().n_outputs());
    let len = rows.shape()[0];
    let before = before.as_ref().map(|state| elements("before", state, &[n])).transpose()?;
    let rows = elements("rows", &rows, &[len, initial.program().n_shared()])?;
    let states = elements_mut("states", &mut states, &[len, n])?;
    let observations = elements_mut("observations", &mut observations, &[len, m])?;
    let mut simulator = Simulator { initial, transition, observation };
    let work = || simulator.run(Level::active(), seed, before, rows, states, observations);
    detached(py, work)?.map_err(memory_error)
}
