//! The native Gaussian step: its laws, the stateless step, and the filter around it.

mod engine;
mod ensemble;
mod gain;
mod sampled;
pub mod step;

use motes_core::gaussian::Belief;
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::convert::value_error;

type Vector<'py> = Bound<'py, PyArray1<f64>>;
type Matrix<'py> = Bound<'py, PyArray2<f64>>;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<step::GaussianLaw>()?;
    module.add_class::<step::GaussianStep>()?;
    module.add_class::<ensemble::EnsembleEngine>()?;
    module.add_class::<gain::NoisyPlant>()?;
    module.add_class::<gain::GainEngine>()?;
    module.add_class::<sampled::SampledEngine>()?;
    module.add_class::<engine::GaussianEngine>()?;
    module.add_class::<engine::GaussianSmoother>()
}

/// A new array that `write` fills in C order.
fn matrix<'py>(py: Python<'py>, shape: [usize; 2], write: impl FnOnce(&mut [f64])) -> Matrix<'py> {
    let array = PyArray2::zeros(py, shape, false);
    write(array.readwrite().as_slice_mut().expect("a new array is contiguous"));
    array
}

/// A mean (n,) and a factor (n, any) of any memory order, as finite numbers in C order.
fn mean_and_factor(
    n: usize,
    mean: &PyReadonlyArray1<f64>,
    factor: &PyReadonlyArray2<f64>,
) -> PyResult<(Vec<f64>, Vec<f64>)> {
    let (mean, factor) = (mean.as_array(), factor.as_array());
    if mean.len() != n || factor.nrows() != n {
        let (mean, factor) = (mean.shape(), factor.shape());
        return Err(value_error(format!(
            "a mean of shape {mean:?} and a factor of shape {factor:?} do not fit {n} components"
        )));
    }
    if !mean.iter().chain(&factor).all(|value| value.is_finite()) {
        return Err(value_error("a mean and its factor must be finite"));
    }
    Ok((mean.to_vec(), factor.iter().copied().collect()))
}

fn belief_arrays<'py>(py: Python<'py>, belief: &Belief) -> (Vector<'py>, Matrix<'py>) {
    let n = belief.mean().len();
    (PyArray1::from_slice(py, belief.mean()), matrix(py, [n, n], |out| belief.write_factor(out)))
}
