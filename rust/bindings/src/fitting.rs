//! `Binder`, `Gradient` and `Chain`: the inner loops of learning parameters.

use std::time::{Duration, Instant};

use motes_core::engine::Failure;
use motes_core::fitting::{self as core, Pattern, Proposal, Stage, Target, Wide};
use numpy::PyUntypedArrayMethods;
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArray2};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, failure_error, value_error};
use crate::engine::Engine;
use crate::program::Program;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(stationary_cov, module)?)?;
    module.add_class::<Binder>()?;
    module.add_class::<Gradient>()?;
    module.add_class::<Chain>()
}

/// Flat, or None if the transition is not stable.
#[pyfunction]
fn stationary_cov<'py>(
    transition: PyReadonlyArray2<'py, f64>,
    noise: PyReadonlyArray2<f64>,
) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
    let (py, n) = (transition.py(), transition.shape()[0]);
    let (transition, noise) =
        (elements("F", &transition, &[n, n])?, elements("Q", &noise, &[n, n])?);
    let found = detached(py, || core::stationary_covariance(transition, noise, n))?;
    Ok(found.map(|entries| PyArray1::from_vec(py, entries)))
}

#[pyclass(frozen, module = "motes._core")]
pub struct Binder(core::Binder);

#[pymethods]
impl Binder {
    #[new]
    fn new(checks: PyRef<Program>, stationary: PyRef<Program>) -> Self {
        Self(core::Binder { checks: checks.frame(), stationary: stationary.frame() })
    }

    /// The number of the check that fails, or None.
    fn complete(&self, mut values: PyReadwriteArray1<f64>) -> PyResult<Option<usize>> {
        let values = values.as_slice_mut()?;
        if values.len() < self.0.n_derived() {
            return Err(value_error("there is no room for the derived values"));
        }
        Ok(self.0.clone().complete(values).err())
    }
}

/// The arguments of [`Stage::new`], with each pattern as its starts and its columns.
type Parts<'py> = ([PyRef<'py, Program>; 2], Vec<usize>, Vec<usize>, [(Vec<usize>, Vec<usize>); 2]);

#[pyclass(module = "motes._core")]
pub struct Gradient(core::Gradient, usize);

#[pymethods]
impl Gradient {
    #[new]
    fn new(
        stages: [Parts; 3],
        joint: Option<Parts>,
        wide: Vec<f64>,
        is_diffuse: bool,
        row_len: usize,
    ) -> Self {
        let stage = |(programs, parameters, reads, patterns): Parts| {
            let patterns = patterns.map(|(starts, columns)| Pattern { starts, columns });
            Stage::new(programs.map(|it| it.frame()), parameters, reads, patterns, row_len)
        };
        let wide = Wide { sources: wide, is_diffuse };
        Self(core::Gradient::new(stages.map(stage), joint.map(stage), wide, row_len), row_len)
    }

    /// The log-likelihood of the rows from number `first` on. Its gradient is added to `gradient`.
    fn run(
        &mut self,
        values: PyReadonlyArray1<f64>,
        rows: PyReadonlyArray2<f64>,
        first: f64,
        gradient: Option<PyReadwriteArray1<f64>>,
    ) -> PyResult<f64> {
        let (py, values) = (values.py(), values.as_slice()?);
        let rows = elements("rows", &rows, &[rows.shape()[0], self.1])?;
        let Some(mut gradient) = gradient else {
            return detached(py, || self.0.log_likelihood(values, rows, first));
        };
        let gradient = elements_mut("gradient", &mut gradient, &[values.len()])?;
        detached(py, || self.0.run(values, rows, first, gradient))
    }
}

/// What gives the density: the parts of a [`Target`], or a function of a point and a seed.
#[derive(FromPyObject)]
enum Density<'py> {
    Native(
        PyRef<'py, Program>,
        PyRef<'py, Binder>,
        PyRefMut<'py, Engine>,
        Vec<(PyReadonlyArray2<'py, f64>, usize)>,
    ),
    Foreign(Py<PyAny>),
}

#[pyclass(module = "motes._core")]
pub struct Chain(core::Chain);

#[pymethods]
impl Chain {
    #[new]
    fn new(seed: u64, point: Vec<f64>, density: f64) -> Self {
        Self(core::Chain { seed, turn: 0, point, density, log_step: 0.0, tuned: 0, failures: 0 })
    }

    #[getter]
    fn turn(&self) -> u64 {
        self.0.turn
    }

    #[getter]
    fn failures(&self) -> u64 {
        self.0.failures
    }

    /// For a new proposal: its walking moves start at this size.
    fn retune(&mut self, step: f64) {
        (self.0.log_step, self.0.tuned) = (step.ln(), 0);
    }

    /// Tries moves for about `seconds`, or up to turn `stop`. A row of `out` gets each turn's
    /// point and density. `proposal` has the fields of a [`Proposal`].
    fn run(
        &mut self,
        mut density: Density,
        proposal: (PyReadonlyArray1<f64>, PyReadonlyArray2<f64>, f64, Option<f64>),
        stop: usize,
        seconds: f64,
        mut out: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let (py, d, len) = (out.py(), self.0.point.len(), out.shape()[0]);
        let out = elements_mut("out", &mut out, &[len, d + 1])?;
        let (centre, root) =
            (elements("centre", &proposal.0, &[d])?, elements("root", &proposal.1, &[d, d])?);
        let proposal = Proposal { centre, root, independent: proposal.2, aim: proposal.3 };
        type Function<'a> = Box<dyn FnMut(&[f64], u64) -> Result<f64, Failure> + Send + 'a>;
        let mut function: Function = match &mut density {
            Density::Native(prior, binder, engine, series) => {
                let series =
                    series.iter().map(|(rows, first)| PyResult::Ok((rows.as_slice()?, *first)));
                let (series, runner) = (series.collect::<PyResult<_>>()?, &mut engine.runner);
                let mut target =
                    Target { prior: prior.frame(), binder: binder.0.clone(), runner, series };
                Box::new(move |point, seed| target.density(point, seed))
            }
            Density::Foreign(function) => Box::new(|point, seed| {
                let call = |py: Python| {
                    function.call1(py, (PyArray1::from_slice(py, point), seed))?.extract(py)
                };
                Python::attach(call).map_err(|error: PyErr| Failure::Foreign(error.into()))
            }),
        };
        let deadline =
            Instant::now() + Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        let work = || {
            for row in out.chunks_mut(d + 1).take(stop).skip(self.0.turn as usize) {
                self.0.step(&proposal, &mut function)?;
                row[..d].copy_from_slice(&self.0.point);
                row[d] = self.0.density;
                if Instant::now() >= deadline {
                    break;
                }
            }
            Ok::<_, Failure>(())
        };
        detached(py, work)?.map_err(failure_error)
    }
}
