//! Resampling on its own.

use std::cell::Cell;

use motes_core::memory::{self, OutOfMemory};
use motes_core::parallel::{self, Chunks};
use motes_core::resample::{ASIDE, Draw, MAX_PARTICLES, Resampler, Scheme};
use motes_core::simd::Level;
use motes_core::weights::Weights;
use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;

use crate::convert::{detached, memory_error, value_error};

pub fn scheme(name: &str) -> PyResult<Scheme> {
    Scheme::from_name(name)
        .ok_or_else(|| value_error(format!("unknown resampling scheme {name:?}")))
}

/// Working space, which is kept between calls: clearing a new one costs a fifth of the whole job.
struct Space {
    capacity: usize,
    weights: Weights,
    ancestors: Vec<u32>,
}

/// The largest space that a thread keeps, in particles; each takes 12 bytes.
const KEPT: usize = 1 << 19;

thread_local! {
    static SPACE: Cell<Option<Space>> = const { Cell::new(None) };
}

impl Space {
    fn take(count: usize, size: usize) -> Result<Self, OutOfMemory> {
        match SPACE.take() {
            Some(space) if space.capacity >= count && space.ancestors.len() >= size => Ok(space),
            _ => {
                let weights = Weights::with_capacity(count)?;
                Ok(Self { capacity: count, weights, ancestors: memory::filled(0, size)? })
            }
        }
    }
}

/// Fills `out` with indices.
#[pyfunction]
pub fn resample(
    py: Python<'_>,
    weights: PyReadonlyArray1<f64>,
    method: &str,
    seed: u64,
    mut out: PyReadwriteArray1<isize>,
) -> PyResult<()> {
    let (plain, scheme, level) = (weights.as_slice()?, scheme(method)?, Level::active());
    let out = out.as_slice_mut()?;
    let largest = plain.len().max(out.len());
    if largest > MAX_PARTICLES {
        return Err(value_error(format!("at most {MAX_PARTICLES} particles can be resampled")));
    }
    let threads = parallel::default_threads().min(1 + largest / 20_000);
    detached(py, || {
        let mut space = Space::take(plain.len(), out.len()).map_err(memory_error)?;
        space.weights.load(level, threads, plain).map_err(value_error)?;
        let mut resampler = Resampler::new(scheme, plain.len()).map_err(memory_error)?;
        let ancestors = &mut space.ancestors[..out.len()];
        resampler.resample(&space.weights, Draw { level, threads, seed, step: ASIDE }, ancestors);
        let pairs = (Chunks::new(out, 4096), Chunks::new(ancestors, 4096));
        parallel::for_each(&mut parallel::bare_workers(threads), pairs, |(), _, (wide, narrow)| {
            wide.iter_mut().zip(narrow).for_each(|(wide, narrow)| *wide = *narrow as isize);
        });
        SPACE.set((largest <= KEPT).then_some(space));
        Ok(())
    })?
}
