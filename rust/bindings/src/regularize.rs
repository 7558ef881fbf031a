//! Regularized resampling on its own.

use motes_core::particle::{Failure, Regularizer};
use motes_core::simd::Level;
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::convert::{Geometry, detached, elements, elements_mut, memory_error, value_error};
use crate::program::Program;
use crate::resample::scheme;

/// `particles` may have any strides; `out` is C-contiguous.
#[pyfunction]
#[allow(clippy::too_many_arguments, reason = "the Python wrapper is the only caller")]
pub fn regularize(
    py: Python<'_>,
    particles: PyReadonlyArray2<f64>,
    weights: PyReadonlyArray1<f64>,
    jitter: &Program,
    geometry: Geometry,
    method: &str,
    seed: u64,
    threads: usize,
    mut out: PyReadwriteArray2<f64>,
) -> PyResult<()> {
    let (particles, size) = (particles.as_array(), out.shape()[0]);
    if particles.ncols() != jitter.0.n_varying() {
        return Err(value_error("the jitter is for another number of states"));
    }
    let weights = elements("weights", &weights, &[particles.nrows()])?;
    let out = elements_mut("out", &mut out, &[size, particles.ncols()])?;
    let (jitter, scheme, level) = (jitter.frame(), scheme(method)?, Level::active());
    let regularizer =
        Regularizer { jitter, geometry: &geometry.into(), scheme, seed, threads, level };
    let work = || regularizer.run(|particle, state| particles[[particle, state]], weights, out);
    detached(py, work)?.map_err(|failure| match failure {
        Failure::Memory(cause) => memory_error(cause),
        _ => value_error(failure),
    })
}
