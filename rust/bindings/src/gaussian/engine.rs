//! `GaussianEngine` and `GaussianSmoother`: the native loops over rows.

use std::time::Duration;

use motes_core::gaussian::{Belief, Details, Engine, History, Job, Refinements, Smoother};
use numpy::{PyArray1, PyArrayMethods, PyUntypedArrayMethods};
use numpy::{
    PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArray2, PyReadwriteArray3,
};
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyList, PyTuple};

use super::step::GaussianStep;
use super::{Matrix, Vector, belief_arrays, failure_error, matrix, mean_and_factor};
use crate::convert::{detached, elements, elements_mut, value_error};

/// A row starts with k, t and dt.
const HEAD: usize = 3;

/// The columns of a result, by their names there.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Columns<'py> {
    mean: PyReadwriteArray2<'py, f64>,
    cov: PyReadwriteArray3<'py, f64>,
    predicted_observations: PyReadwriteArray2<'py, f64>,
    innovation_cov: PyReadwriteArray3<'py, f64>,
    innovations: PyReadwriteArray2<'py, f64>,
    nis: PyReadwriteArray1<'py, f64>,
    outliers: PyReadwriteArray1<'py, bool>,
}

impl Columns<'_> {
    fn details(&mut self, len: usize, (n, m): (usize, usize)) -> PyResult<Details<'_>> {
        let Self { mean, cov, predicted_observations, innovation_cov, innovations, nis, outliers } =
            self;
        Ok(Details {
            mean: elements_mut("mean", mean, &[len, n])?,
            covariance: elements_mut("cov", cov, &[len, n, n])?,
            observation_mean: elements_mut("predictions", predicted_observations, &[len, m])?,
            observation_covariance: elements_mut("innovation_cov", innovation_cov, &[len, m, m])?,
            innovation: elements_mut("innovations", innovations, &[len, m])?,
            nis: elements_mut("nis", nis, &[len])?,
            outlier: elements_mut("outliers", outliers, &[len])?,
        })
    }
}

/// Reads a float, a list or tuple of floats, or a plain float64 array; nothing else, nor infinity.
fn read_plain(value: &Bound<'_, PyAny>, out: &mut [f64]) -> Option<()> {
    let number = |item: &Bound<'_, PyAny>| Some(item.cast::<PyFloat>().ok()?.value());
    if let Ok(array) = value.cast_exact::<PyArray1<f64>>() {
        (array.len() == out.len() && array.is_aligned()).then_some(())?;
        for (index, out) in out.iter_mut().enumerate() {
            *out = array.get_owned(index)?;
        }
    } else if value.is_exact_instance_of::<PyList>() || value.is_exact_instance_of::<PyTuple>() {
        (value.len().ok()? == out.len()).then_some(())?;
        for (index, out) in out.iter_mut().enumerate() {
            *out = number(&value.get_item(index).ok()?)?;
        }
    } else if let [out] = out {
        *out = number(value)?;
    } else {
        return None;
    }
    out.iter().all(|value| !value.is_infinite()).then_some(())
}

#[pyclass(module = "motes._core")]
pub struct GaussianEngine {
    engine: Engine,
    row: Vec<f64>,
    /// Rows that `run` has taken, ever. It stays right when Ctrl-C swallows a call's return.
    #[pyo3(get)]
    rows_run: u64,
}

impl GaussianEngine {
    /// Builds the row after `last` as `next_row` does in Python, if the arguments are plain.
    fn read_row(
        &mut self,
        last: &Vector,
        y: &Bound<'_, PyAny>,
        t: Option<&Bound<'_, PyAny>>,
        u: Option<&Bound<'_, PyAny>>,
    ) -> Option<()> {
        let (head, rest) = self.row.split_at_mut_checked(HEAD)?;
        let n_inputs = rest.len().checked_sub(self.engine.step.sizes().1)?;
        let (inputs, observed) = rest.split_at_mut(n_inputs);
        let (k, before) = (last.get_owned(0)? + 1.0, last.get_owned(1)?);
        let (t, dt) = match t {
            Some(t) => t.cast::<PyFloat>().ok().map(|t| (t.value(), t.value() - before))?,
            None => (before + 1.0, 1.0),
        };
        (t.is_finite() && dt >= 0.0).then_some(())?;
        head.copy_from_slice(&[k, t, dt]);
        match u {
            Some(u) => read_plain(u, inputs)?,
            None => inputs.is_empty().then_some(())?,
        }
        read_plain(y, observed)
    }
}

#[pymethods]
impl GaussianEngine {
    #[new]
    fn new(
        py: Python<'_>,
        step: PyRef<GaussianStep>,
        limits: Vec<f64>,
        rejects: bool,
        tails: Option<f64>,
        patience: u64,
        relinearisations: usize,
    ) -> PyResult<Self> {
        let refinements = Refinements { limits, rejects, tails, patience, relinearisations };
        let (step, row_len) = (&step.step, step.row_len);
        let engine = detached(py, || Engine::new(step.clone(), row_len, refinements))?;
        Ok(Self { engine, row: vec![0.0; row_len], rows_run: 0 })
    }

    fn copy(&self) -> Self {
        Self { engine: self.engine.clone(), row: self.row.clone(), rows_run: 0 }
    }

    #[getter]
    fn cost(&self) -> usize {
        self.engine.cost()
    }

    fn start(&mut self, py: Python<'_>, row: PyReadonlyArray1<f64>) -> PyResult<()> {
        let row = elements("row", &row, &[self.engine.row_len()])?;
        detached(py, || self.engine.start(row))?.map_err(failure_error)
    }

    fn advance(
        &mut self,
        py: Python<'_>,
        row: PyReadonlyArray1<f64>,
        predict: bool,
    ) -> PyResult<f64> {
        let row = elements("row", &row, &[self.engine.row_len()])?;
        detached(py, || self.engine.advance(row, predict))?.map_err(failure_error)
    }

    /// The log-likelihood and the row. None, with nothing changed, if an argument needs converting
    /// or anything is wrong: the caller then goes the long way, which has the messages.
    fn try_step<'py>(
        &mut self,
        last: &Vector<'py>,
        y: &Bound<'py, PyAny>,
        t: Option<&Bound<'py, PyAny>>,
        u: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Option<(f64, Vector<'py>)>> {
        if self.read_row(last, y, t, u).is_none() {
            return Ok(None);
        }
        let outcome = detached(last.py(), || self.engine.advance(&self.row, true))?;
        Ok(outcome.ok().map(|value| (value, PyArray1::from_slice(last.py(), &self.row))))
    }

    #[allow(clippy::too_many_arguments, reason = "one array for each kind of result")]
    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        update_first: bool,
        seconds: f64,
        mut log_likelihoods: PyReadwriteArray1<f64>,
        mut columns: Option<Columns>,
        mut trail: Option<PyReadwriteArray2<f64>>,
    ) -> PyResult<()> {
        let (len, sizes) = (rows.shape()[0], self.engine.step.sizes());
        let rows = elements("rows", &rows, &[len, self.engine.row_len()])?;
        let trail_shape = [len, Smoother::trail_len(sizes.0)];
        let history = &mut History {
            log_likelihood: elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?,
            details: columns.as_mut().map(|columns| columns.details(len, sizes)).transpose()?,
            trail: trail.as_mut().map(|it| elements_mut("trail", it, &trail_shape)).transpose()?,
        };
        let budget = Some(Duration::try_from_secs_f64(seconds).map_err(value_error)?);
        let (done, failure) =
            detached(py, || self.engine.run(rows, update_first, budget, history))?;
        self.rows_run += done as u64;
        failure.map_or(Ok(()), |failure| Err(failure_error(failure)))
    }

    /// `rows` holds series of these lengths, one after another. Returns those that failed.
    fn run_many(
        &self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        lengths: Vec<usize>,
        threads: usize,
        mut log_likelihoods: PyReadwriteArray1<f64>,
        mut columns: Option<Columns>,
    ) -> PyResult<Vec<usize>> {
        let len = lengths.iter().fold(0_usize, |sum, &len| sum.saturating_add(len));
        let (sizes, row_len) = (self.engine.step.sizes(), self.engine.row_len());
        let mut rows = elements("rows", &rows, &[len, row_len])?;
        let mut values = elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?;
        let mut details =
            columns.as_mut().map(|columns| columns.details(len, sizes)).transpose()?;
        detached(py, || {
            let job = |&len: &usize| Job {
                rows: rows.split_off(..len * row_len).expect("the lengths add up"),
                history: History {
                    log_likelihood: values.split_off_mut(..len).expect("the lengths add up"),
                    details: details.as_mut().map(|details| details.split_off(len, sizes)),
                    trail: None,
                },
                failure: None,
            };
            let mut jobs: Vec<Job> = lengths.iter().map(job).collect();
            self.engine.run_many(&mut jobs, threads);
            (0..jobs.len()).filter(|&index| jobs[index].failure.is_some()).collect()
        })
    }

    fn mean<'py>(&self, py: Python<'py>) -> Vector<'py> {
        PyArray1::from_slice(py, self.engine.state().0.mean())
    }

    fn cov<'py>(&self, py: Python<'py>) -> Matrix<'py> {
        let n = self.engine.step.sizes().0;
        matrix(py, [n, n], |out| self.engine.state().0.write_covariance(out))
    }

    fn snapshot<'py>(&self, py: Python<'py>) -> (Vector<'py>, Matrix<'py>, Vec<u64>) {
        let (belief, streaks) = self.engine.state();
        let (mean, factor) = belief_arrays(py, belief);
        (mean, factor, streaks.to_vec())
    }

    fn restore(
        &mut self,
        mean: PyReadonlyArray1<f64>,
        factor: PyReadonlyArray2<f64>,
        streaks: Vec<u64>,
    ) -> PyResult<()> {
        let (mean, factor) = mean_and_factor(self.engine.step.sizes().0, &mean, &factor)?;
        if streaks.len() != self.engine.step.sizes().1 {
            return Err(value_error("one streak is needed for each observed value"));
        }
        self.engine.restore(Belief::from_factor(&mean, &factor), &streaks);
        Ok(())
    }

    fn smoother(&self) -> GaussianSmoother {
        let n = self.engine.step.sizes().0;
        GaussianSmoother { n, smoother: Smoother::new(n, self.engine.step.angles().to_vec()) }
    }
}

#[pyclass(module = "motes._core")]
pub struct GaussianSmoother {
    n: usize,
    smoother: Smoother,
}

#[pymethods]
impl GaussianSmoother {
    #[getter]
    fn trail_len(&self) -> usize {
        Smoother::trail_len(self.n)
    }

    fn run(
        &mut self,
        py: Python<'_>,
        trail: PyReadonlyArray2<f64>,
        mut mean: PyReadwriteArray2<f64>,
        mut cov: PyReadwriteArray3<f64>,
    ) -> PyResult<()> {
        let (len, n) = (trail.shape()[0], self.n);
        let trail = elements("trail", &trail, &[len, self.trail_len()])?;
        let mean = elements_mut("mean", &mut mean, &[len, n])?;
        let cov = elements_mut("cov", &mut cov, &[len, n, n])?;
        detached(py, || self.smoother.run(trail, mean, cov))
    }
}
