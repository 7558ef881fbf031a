//! Resampling on its own.

use motes_core::resample::{Draw, MAX_PARTICLES, Resampler, Scheme};
use motes_core::simd::Level;
use motes_core::weights::Weights;
use motes_core::{memory, parallel};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::convert::{detached, memory_error, value_error};

/// Keeps these draws apart from those of anything else that is given the same seed.
const STEP: u64 = u64::MAX - 1;

pub fn scheme(name: &str) -> PyResult<Scheme> {
    Scheme::from_name(name)
        .ok_or_else(|| value_error(format!("unknown resampling scheme {name:?}")))
}

#[pyfunction]
pub fn resample<'py>(
    py: Python<'py>,
    weights: PyReadonlyArray1<f64>,
    method: &str,
    size: usize,
    seed: u64,
) -> PyResult<Bound<'py, PyArray1<u32>>> {
    let (plain, scheme, level) = (weights.as_slice()?, scheme(method)?, Level::active());
    let largest = plain.len().max(size);
    if largest > MAX_PARTICLES {
        return Err(value_error(format!("at most {MAX_PARTICLES} particles can be resampled")));
    }
    let threads = parallel::default_threads().min(1 + largest / 20_000);
    let work = || {
        let mut weights = Weights::with_capacity(plain.len()).map_err(memory_error)?;
        weights.load(level, threads, plain).map_err(value_error)?;
        let mut resampler = Resampler::new(scheme, plain.len()).map_err(memory_error)?;
        let mut ancestors = memory::filled(0, size).map_err(memory_error)?;
        resampler.resample(&weights, Draw { level, threads, seed, step: STEP }, &mut ancestors);
        PyResult::Ok(ancestors)
    };
    Ok(PyArray1::from_vec(py, detached(py, work)??))
}
