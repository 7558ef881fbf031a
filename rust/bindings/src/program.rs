//! `Program`: a compiled tape.

use std::sync::Arc;

use motes_core::columns::{Columns, ColumnsMut};
use motes_core::simd::Level;
use motes_core::tape::{self, Frame, Instruction, Table, Tape};
use motes_core::{memory, parallel};
use numpy::PyUntypedArrayMethods;
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;

use crate::convert::{detached, elements, memory_error, value_error};

/// The code, and a frame that holds the values of its parameters once it has been given them.
#[pyclass(frozen, module = "motes._core")]
pub struct Program(pub Arc<tape::Program>, Option<Frame>);

impl Program {
    pub fn frame(&self) -> Frame {
        self.1.clone().unwrap_or_else(|| Frame::new(Arc::clone(&self.0)))
    }
}

#[pymethods]
impl Program {
    #[new]
    fn new(
        operations: Vec<PyBackedStr>,
        operands: PyReadonlyArray2<u32>,
        constants: PyReadonlyArray1<f64>,
        tables: Vec<PyReadonlyArray2<f64>>,
        outputs: PyReadonlyArray1<u32>,
        n_varying: usize,
        n_shared: usize,
    ) -> PyResult<Self> {
        let operands = elements("operands", &operands, &[operations.len(), 3])?.as_chunks().0;
        let constants = constants.as_slice()?;
        let instructions = (operations.iter().zip(operands).enumerate())
            .map(|(at, (name, &operands))| Instruction::decode(at, name, operands, constants))
            .collect::<Result<_, _>>()
            .map_err(value_error)?;
        let decode_table = |table: &PyReadonlyArray2<f64>| {
            let entries = elements("a table", table, table.shape())?;
            Table::new(entries, table.shape()[1]).map_err(value_error)
        };
        let tables = tables.iter().map(decode_table).collect::<PyResult<_>>()?;
        let tape = Tape { instructions, tables, outputs: outputs.to_vec()?, n_varying, n_shared };
        Ok(Self(Arc::new(tape.compile().map_err(value_error)?), None))
    }

    /// The same code, with these values for its parameters.
    fn bound(&self, values: PyReadonlyArray1<f64>) -> PyResult<Self> {
        let (mut frame, values) = (self.frame(), values.as_slice()?);
        if values.len() < self.0.n_parameters() {
            return Err(value_error("the program has more parameters than there are values"));
        }
        frame.set_parameters(values);
        Ok(Self(Arc::clone(&self.0), Some(frame)))
    }

    /// The outputs of a program without particles.
    fn at<'py>(
        &self,
        values: PyReadonlyArray1<'py, f64>,
        shared: PyReadonlyArray1<f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let mut frame = self.frame();
        frame.set_parameters(values.as_slice()?);
        frame.prepare(elements("shared", &shared, &[self.0.n_shared()])?);
        Ok(PyArray1::from_iter(values.py(), frame.scalar_outputs()))
    }

    #[pyo3(signature = (varying, shared, seed = 0))]
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        varying: PyReadonlyArray2<f64>,
        shared: PyReadonlyArray1<f64>,
        seed: u64,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        if self.1.is_none() && self.0.n_parameters() > 0 {
            return Err(value_error("a value depends on parameters that have no values yet"));
        }
        let (n_varying, n_outputs) = (self.0.n_varying(), self.0.n_outputs());
        let len = varying.shape()[1];
        let varying = elements("varying", &varying, &[n_varying, len])?;
        let shared = elements("shared", &shared, &[self.0.n_shared()])?;
        let work = || {
            let mut values = memory::filled(0.0, n_outputs.saturating_mul(len))?;
            let mut frame = self.frame();
            frame.prepare(shared);
            let inputs = Columns::new(varying, len, n_varying, len);
            let outputs = ColumnsMut::new(&mut values, len, n_outputs, len);
            frame.evaluate(Level::active(), parallel::default_threads(), seed, inputs, outputs)?;
            Ok(values)
        };
        let values = detached(py, work)?.map_err(memory_error)?;
        PyArray1::from_vec(py, values).reshape([n_outputs, len])
    }
}
