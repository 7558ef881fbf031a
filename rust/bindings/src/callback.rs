//! `CallbackEngine`: an engine whose steps are taken by a Python object.

use motes_core::engine::{self as core, Entry, Failure, Field, Kind, Move, Saved, Shape};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::engine::Engine;

struct Callbacks {
    stepper: Py<PyAny>,
    shape: Shape,
    fields: Vec<Field>,
}

impl Callbacks {
    fn call<T>(&self, work: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T>) -> Result<T, Failure> {
        Python::attach(|py| work(self.stepper.bind(py)))
            .map_err(|error| Failure::Foreign(error.into()))
    }
}

impl core::Engine for Callbacks {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn fields(&self) -> Vec<Field> {
        self.fields.clone()
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        self.call(|it| it.call_method1("start", (PyArray1::from_slice(it.py(), row),)).map(drop))
    }

    fn advance(&mut self, row: &[f64], how: Move, entry: Option<Entry>) -> Result<f64, Failure> {
        self.call(|it| {
            let arguments = (PyArray1::from_slice(it.py(), row), how.predicts());
            let (value, numbers): (f64, PyReadonlyArray1<f64>) =
                it.call_method1("advance", arguments)?.extract()?;
            if let Some(entry) = entry {
                entry.fill(numbers.as_array().iter().copied());
            }
            Ok(value)
        })
    }

    fn estimate(&mut self, mean: &mut [f64], covariance: &mut [f64]) -> Result<(), Failure> {
        self.call(|it| {
            let found: (PyReadonlyArray1<f64>, numpy::PyReadonlyArray2<f64>) =
                it.call_method0("estimate")?.extract()?;
            let numbers = found.0.as_array().into_iter().chain(found.1.as_array());
            mean.iter_mut().chain(covariance).zip(numbers).for_each(|(slot, value)| *slot = *value);
            Ok(())
        })
    }

    fn save(&self, saved: &mut Saved) -> Result<(), Failure> {
        saved.put(self.call(|it| Ok(it.call_method0("snapshot")?.unbind()))?);
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), Failure> {
        let state: &Py<PyAny> = saved.get()?;
        self.call(|it| it.call_method1("restore", (state,)).map(drop))
    }
}

#[pyclass(extends = Engine, module = "motes._core")]
pub struct CallbackEngine;

#[pymethods]
impl CallbackEngine {
    /// `shape` is the numbers of states, of observed values, and in a row. `fields` are as
    /// `Engine.fields` gives them.
    #[new]
    fn new(
        stepper: Py<PyAny>,
        shape: (usize, usize, usize),
        fields: Vec<(String, Vec<usize>, String, bool)>,
    ) -> PyClassInitializer<Self> {
        let field = |(name, shape, dtype, peaks): (String, _, String, _)| {
            let kind = match &*dtype {
                "int64" => Kind::Count,
                "bool" => Kind::Flag,
                _ => Kind::Real,
            };
            Field { name, shape, kind, peaks }
        };
        let shape = Shape { n_states: shape.0, n_observed: shape.1, row_len: shape.2 };
        Engine::under(
            Self,
            Callbacks { stepper, shape, fields: fields.into_iter().map(field).collect() },
        )
    }
}
