//! `GaussianLaw` and `GaussianStep`: one predict or update, from a mean and a factor.

use motes_core::gaussian::{Belief, Formulas, Law, Linear, Method, Noise, PointRule, Step, Terms};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::{Matrix, Vector, belief_arrays, matrix, mean_and_factor};
use crate::convert::{Geometry, detached, elements, failure_error, value_error};
use crate::program::Program;

/// A mean and a factor.
type Gaussian<'py> = (PyReadonlyArray1<'py, f64>, PyReadonlyArray2<'py, f64>);
/// The arguments of [`PointRule::new`].
type Points<'py> =
    (PyRef<'py, Program>, PyReadonlyArray2<'py, f64>, PyReadonlyArray1<'py, f64>, f64, Vec<usize>);

#[pyclass(frozen, module = "motes._core")]
pub struct GaussianLaw(Law);

#[pymethods]
impl GaussianLaw {
    #[new]
    #[allow(clippy::too_many_arguments, reason = "Python passes them by name")]
    fn new(
        py: Python<'_>,
        n_states: usize,
        constants: PyReadonlyArray2<f64>,
        formulas: Option<(PyRef<Program>, Vec<usize>, Vec<usize>)>,
        geometry: Geometry,
        order: usize,
        n_draws: usize,
        points: Option<Points>,
        has_independent_noise: bool,
    ) -> PyResult<Self> {
        let size = constants.shape()[1];
        let constants = elements("constants", &constants, constants.shape())?;
        let formulas = formulas.map(|(program, reads, places)| Formulas {
            frame: program.frame(),
            reads,
            places,
        });
        let points = points.map(|(program, units, weights, extra, jumps)| {
            let units = elements("points", &units, &[n_states + n_draws, weights.len()])?;
            PyResult::Ok((program.frame(), units.to_vec(), weights.to_vec()?, extra, jumps))
        });
        let points = points.transpose()?;
        detached(py, || {
            let method = match (points, order) {
                (Some((frame, units, weights, extra, jumps)), _) => {
                    let mut rule = PointRule::new(frame, units, weights, extra, jumps);
                    rule.has_independent_noise = has_independent_noise;
                    Method::Points(Box::new(rule))
                }
                (None, 0) => Method::Exact,
                (None, 1) => Method::FirstOrder,
                (None, _) => Method::SecondOrder { d: n_states + n_draws },
            };
            Self(Law::new(n_states, Terms::new(constants, size, formulas), method, geometry.into()))
        })
    }
}

#[pyclass(module = "motes._core")]
pub struct GaussianStep {
    pub step: Step,
    pub row_len: usize,
}

/// What one call was given.
struct Call<'a> {
    belief: Belief,
    row: &'a [f64],
    noise: Option<(Vec<f64>, Vec<f64>)>,
}

fn as_noise(parts: &Option<(Vec<f64>, Vec<f64>)>) -> Option<Noise<'_>> {
    parts.as_ref().map(|(mean, factor)| Noise { mean, factor })
}

fn slope<'py>(py: Python<'py>, linear: &Linear, n: usize) -> Matrix<'py> {
    matrix(py, [linear.mean().len(), n], |out| linear.write_slope(out))
}

impl GaussianStep {
    fn read<'a>(
        &self,
        (mean, factor): &Gaussian,
        row: &'a PyReadonlyArray1<f64>,
        noise: Option<Gaussian>,
        size: usize,
    ) -> PyResult<Call<'a>> {
        let (mean, factor) = mean_and_factor(self.step.sizes().0, mean, factor)?;
        Ok(Call {
            belief: Belief::from_factor(&mean, &factor),
            row: elements("row", row, &[self.row_len])?,
            noise: noise.map(|(mean, factor)| mean_and_factor(size, &mean, &factor)).transpose()?,
        })
    }
}

/// The belief; the slope; the predicted observation, its covariance and the innovation; the
/// log-likelihood and the NIS.
type Updated<'py> =
    ((Vector<'py>, Matrix<'py>), Matrix<'py>, (Vector<'py>, Matrix<'py>, Vector<'py>), (f64, f64));

#[pymethods]
impl GaussianStep {
    #[new]
    fn new(
        py: Python<'_>,
        laws: [PyRef<GaussianLaw>; 3],
        row_len: usize,
        parameters: PyReadonlyArray1<f64>,
    ) -> PyResult<Self> {
        let [initial, transition, observation] = laws.map(|law| law.0.clone());
        let mut step = detached(py, || Step::new(initial, transition, observation))?;
        step.set_parameters(parameters.as_slice()?);
        if row_len < step.sizes().1 {
            return Err(value_error("a row must hold the observed values"));
        }
        Ok(Self { step, row_len })
    }

    fn start<'py>(
        &mut self,
        py: Python<'py>,
        row: PyReadonlyArray1<f64>,
    ) -> PyResult<(Vector<'py>, Matrix<'py>)> {
        let row = elements("row", &row, &[self.row_len])?;
        let mut belief = Belief::new(self.step.sizes().0);
        detached(py, || self.step.start(row, &mut belief))?.map_err(failure_error)?;
        Ok(belief_arrays(py, &belief))
    }

    fn linearise<'py>(
        &mut self,
        py: Python<'py>,
        of_observation: bool,
        belief: Gaussian,
        row: PyReadonlyArray1<f64>,
    ) -> PyResult<(Vector<'py>, Matrix<'py>, Matrix<'py>)> {
        let Call { belief, row, .. } = self.read(&belief, &row, None, 0)?;
        let (n, step) = (self.step.sizes().0, &mut self.step);
        let linearise = if of_observation { Step::observation_at } else { Step::transition_at };
        let linear = detached(py, move || linearise(step, row, &belief, None))?;
        let size = linear.mean().len();
        let noise = matrix(py, [size, size], |out| linear.write_noise(out));
        Ok((PyArray1::from_slice(py, linear.mean()), slope(py, linear, n), noise))
    }

    fn predict<'py>(
        &mut self,
        py: Python<'py>,
        belief: Gaussian,
        row: PyReadonlyArray1<f64>,
        noise: Option<Gaussian>,
    ) -> PyResult<((Vector<'py>, Matrix<'py>), Matrix<'py>)> {
        let n = self.step.sizes().0;
        let Call { mut belief, row, noise } = self.read(&belief, &row, noise, n)?;
        let (step, moved) = (&mut self.step, &mut belief);
        let linear = detached(py, move || step.predict(row, moved, as_noise(&noise)))?;
        let slope = slope(py, linear.map_err(failure_error)?, n);
        Ok((belief_arrays(py, &belief), slope))
    }

    fn update<'py>(
        &mut self,
        py: Python<'py>,
        belief: Gaussian,
        row: PyReadonlyArray1<f64>,
        noise: Option<Gaussian>,
    ) -> PyResult<Updated<'py>> {
        let (n, m) = self.step.sizes();
        let Call { mut belief, row, noise } = self.read(&belief, &row, noise, m)?;
        let (step, moved) = (&mut self.step, &mut belief);
        let outcome = detached(py, move || step.update(row, moved, as_noise(&noise)))?;
        let (fit, linear) = outcome.map_err(failure_error)?;
        let (slope, mut mean) = (slope(py, linear, n), vec![0.0; m]);
        let covariance = matrix(py, [m, m], |out| self.step.write_prediction(&mut mean, out));
        let innovation = PyArray1::from_slice(py, self.step.innovation());
        let prediction = (PyArray1::from_vec(py, mean), covariance, innovation);
        Ok((belief_arrays(py, &belief), slope, prediction, (fit.log_likelihood, fit.nis)))
    }
}
