//! `LearningEngine`: the adaptive and the switching filter behind one set of calls.

use std::time::{Duration, Instant};

use motes_core::learning::{
    Adaptive, Comparison, Lattice, Learner, Method, Structure, Switching, Trouble,
};
use numpy::{
    PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, value_error};
use crate::gaussian::failure_error;
use crate::gaussian::step::GaussianStep;

#[pyclass(module = "motes._core")]
pub struct LearningEngine {
    learner: Box<dyn Learner>,
    row_len: usize,
    n_observed: usize,
    /// Whether the learner has a state.
    started: bool,
    /// Every row's hypotheses, in a copy that is to smooth.
    lattice: Option<Lattice>,
    /// The mode, mean and factor of the hypothesis that last failed.
    #[pyo3(get)]
    culprit: (usize, Vec<f64>, Vec<f64>),
    /// Rows that `run` has taken, ever. It stays right when Ctrl-C swallows a call's return.
    #[pyo3(get)]
    rows_run: u64,
}

impl LearningEngine {
    fn new(mut learner: Box<dyn Learner>, row_len: usize) -> Self {
        let (n_observed, culprit) = (learner.steps()[0].sizes().1, Default::default());
        Self { learner, row_len, n_observed, started: false, lattice: None, culprit, rows_run: 0 }
    }

    fn blame(&mut self, Trouble { failure, mode, mean, factor }: Trouble) -> PyErr {
        self.culprit = (mode, mean, factor);
        failure_error(failure)
    }

    fn require_state(&self) -> PyResult<()> {
        if self.started { Ok(()) } else { Err(value_error("the engine has not been started")) }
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
    ) -> PyResult<Self> {
        let (row_len, [noisy, quiet]) = (steps[0].row_len, steps.map(|step| step.step.clone()));
        let learned = if full { Structure::Full } else { Structure::Scale };
        let learn = learn.map(|learn| if learn { learned } else { Structure::Fixed });
        let build = || Adaptive::new(noisy, quiet, n_noisy, learn, memory);
        detached(py, || Self::new(Box::new(build()), row_len))
    }

    #[staticmethod]
    fn switching(
        py: Python<'_>,
        steps: Vec<PyRef<GaussianStep>>,
        switches: Vec<f64>,
        initial: Vec<f64>,
        method: &str,
        n_hypotheses: usize,
        observed_angles: Vec<usize>,
    ) -> PyResult<Self> {
        let method = match method {
            "merge" => Method::Merge(n_hypotheses),
            "prune" => Method::Prune(n_hypotheses),
            "imm" => Method::Interacting,
            _ => return Err(value_error(format!("there is no method {method:?}"))),
        };
        let row_len = steps.first().ok_or_else(|| value_error("a mode is needed"))?.row_len;
        let steps = steps.iter().map(|step| step.step.clone()).collect();
        let build = || Switching::new(steps, &switches, &initial, method, observed_angles);
        detached(py, || Self::new(Box::new(build()), row_len))
    }

    /// The numbers in a row's entry: its comparison with the prediction, and then `describe`.
    #[getter]
    fn entry_len(&self) -> usize {
        Comparison::len(self.n_observed) + self.learner.description_len()
    }

    fn copy(&self, to_smooth: bool, frozen: bool) -> Self {
        let mut copy = Self::new(self.learner.duplicate(), self.row_len);
        (copy.started, copy.lattice) = (self.started, to_smooth.then(Lattice::default));
        if frozen {
            copy.learner.freeze();
        }
        copy
    }

    fn start(&mut self, py: Python<'_>, row: PyReadonlyArray1<f64>) -> PyResult<()> {
        let row = elements("row", &row, &[self.row_len])?;
        detached(py, || self.learner.start(row))?.map_err(|trouble| self.blame(trouble))?;
        self.started = true;
        Ok(())
    }

    /// Takes at least one of `rows`, and more for about `seconds`.
    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        update_first: bool,
        seconds: f64,
        mut entries: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        self.require_state()?;
        let (len, width, m) = (rows.shape()[0], self.entry_len(), self.n_observed);
        let rows = elements("rows", &rows, &[len, self.row_len])?.chunks_exact(self.row_len);
        let entries = elements_mut("entries", &mut entries, &[len, width])?.chunks_exact_mut(width);
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        let work = || {
            let started = Instant::now();
            for (index, (row, entry)) in rows.zip(entries).enumerate() {
                let (comparison, description) = entry.split_at_mut(Comparison::len(m));
                let predict = index > 0 || !update_first;
                self.learner.advance(row, predict, Comparison::new(comparison, m))?;
                self.learner.describe(description);
                if let Some(lattice) = &mut self.lattice {
                    lattice.rows.push(self.learner.nodes());
                }
                self.rows_run += 1;
                if started.elapsed() >= budget {
                    break;
                }
            }
            Ok(())
        };
        detached(py, work)?.map_err(|trouble| self.blame(trouble))
    }

    /// Smooths the entries of the last rows for about `seconds`, and returns how many rows are left.
    fn smooth(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        seconds: f64,
        mut entries: PyReadwriteArray2<f64>,
    ) -> PyResult<usize> {
        let (len, width) = (self.rows_run as usize, self.entry_len());
        let rows = elements("rows", &rows, &[len, self.row_len])?;
        let entries = elements_mut("entries", &mut entries, &[len, width])?;
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        let lattice = self.lattice.as_mut().ok_or_else(|| value_error("no rows were kept"))?;
        let (steps, row_len) = (self.learner.steps(), self.row_len);
        let (n, m) = steps[0].sizes();
        detached(py, || {
            let started = Instant::now();
            while let Some(k) = lattice.rows.len().checked_sub(1) {
                let out =
                    &mut entries[k * width + Comparison::len(m)..][..n * (1 + n) + steps.len()];
                lattice.step_back(steps, &rows[k * row_len..][..row_len], out);
                if started.elapsed() >= budget {
                    break;
                }
            }
            lattice.rows.len()
        })
    }

    fn describe<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        self.require_state()?;
        let mut out = vec![0.0; self.learner.description_len()];
        detached(py, || self.learner.describe(&mut out))?;
        Ok(PyArray1::from_vec(py, out))
    }

    fn snapshot<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_vec(py, self.learner.save())
    }

    fn restore(&mut self, py: Python<'_>, numbers: PyReadonlyArray1<f64>) -> PyResult<()> {
        let numbers = elements("the saved state", &numbers, &[self.learner.save().len()])?;
        let finite = numbers.iter().all(|value| value.is_finite());
        if !(finite && detached(py, || self.learner.load(numbers))?) {
            return Err(value_error("the saved state does not fit the filter"));
        }
        self.started = true;
        Ok(())
    }
}
