//! `LearningEngine`: the adaptive and the switching filter behind one set of calls.

use motes_core::learning::{Adaptive, Filter, Learner, Method, Structure, Switching};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::prelude::*;

use crate::convert::{detached, failure_error, value_error};
use crate::engine::Engine;
use crate::gaussian::step::GaussianStep;

type This<'py> = PyRefMut<'py, LearningEngine>;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct LearningEngine;

fn filter<'a>(this: &'a mut This) -> &'a mut Filter {
    this.as_super().inner()
}

impl LearningEngine {
    fn build<L: Learner + 'static>(
        py: Python<'_>,
        (n_states, row_len): (usize, usize),
        learner: impl FnOnce() -> L + Send,
    ) -> PyResult<Py<Self>> {
        let filter = detached(py, || Filter::new(Box::new(learner()), n_states, row_len))?;
        Py::new(py, Engine::under(Self, filter))
    }
}

#[pymethods]
impl LearningEngine {
    #[staticmethod]
    fn adaptive(
        py: Python<'_>,
        steps: [PyRef<GaussianStep>; 2],
        n_noisy: usize,
        learn: [bool; 2],
        full: bool,
        memory: f64,
    ) -> PyResult<Py<Self>> {
        let (row_len, [noisy, quiet]) = (steps[0].row_len, steps.map(|step| step.step.clone()));
        let learned = if full { Structure::Full } else { Structure::Scale };
        let learn = learn.map(|learn| if learn { learned } else { Structure::Fixed });
        let build = || Adaptive::new(noisy, quiet, n_noisy, learn, memory);
        Self::build(py, (n_noisy, row_len), build)
    }

    #[staticmethod]
    fn switching(
        py: Python<'_>,
        steps: Vec<PyRef<GaussianStep>>,
        switches: Vec<f64>,
        initial: Vec<f64>,
        method: &str,
        n_hypotheses: usize,
    ) -> PyResult<Py<Self>> {
        let method = match method {
            "merge" => Method::Merge(n_hypotheses),
            "prune" => Method::Prune(n_hypotheses),
            "imm" => Method::Interacting,
            _ => return Err(value_error(format!("there is no method {method:?}"))),
        };
        let first = steps.first().ok_or_else(|| value_error("a mode is needed"))?;
        let sizes = (first.step.sizes().0, first.row_len);
        let steps = steps.iter().map(|step| step.step.clone()).collect();
        let build = || Switching::new(steps, &switches, &initial, method);
        Self::build(py, sizes, build)
    }

    /// The mode, mean and factor of the hypothesis that last failed.
    fn culprit(mut this: This) -> Option<(usize, Vec<f64>, Vec<f64>)> {
        filter(&mut this).trouble.clone().map(|it| (it.mode, it.mean, it.factor))
    }

    fn prepare_to_smooth(mut this: This, frozen: bool) {
        filter(&mut this).prepare_to_smooth(frozen);
    }

    /// Smooths the descriptions of up to `count` more rows, and returns how many are left.
    fn step_back(
        mut this: This,
        rows: PyReadonlyArray2<f64>,
        mut descriptions: PyReadwriteArray2<f64>,
        count: usize,
    ) -> PyResult<usize> {
        let (py, filter) = (this.py(), filter(&mut this));
        let (rows, descriptions) = (rows.as_slice()?, descriptions.as_slice_mut()?);
        detached(py, || filter.step_back(rows, descriptions, count))?.map_err(failure_error)
    }

    fn describe(mut this: This<'_>) -> PyResult<Bound<'_, PyArray1<f64>>> {
        let py = this.py();
        Ok(PyArray1::from_slice(py, filter(&mut this).describe().map_err(failure_error)?))
    }

    fn snapshot(mut this: This<'_>) -> Bound<'_, PyArray1<f64>> {
        PyArray1::from_vec(this.py(), filter(&mut this).snapshot())
    }

    fn restore(mut this: This, numbers: PyReadonlyArray1<f64>) -> PyResult<()> {
        let (py, filter, numbers) = (this.py(), filter(&mut this), numbers.as_slice()?);
        let fits = detached(py, || filter.restore(numbers))?;
        fits.then_some(()).ok_or_else(|| value_error("the saved state does not fit the filter"))
    }
}
