//! Summaries of weighted points, and backward sampling.

use motes_core::memory::OutOfMemory;
use motes_core::particle::Moments;
use motes_core::posterior::{Backward, MAX_CLUSTERED_STATES, Sample};
use motes_core::simd::Level;
use motes_core::tape::Frame;
use numpy::ndarray::Axis;
use numpy::{
    PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, memory_error, value_error};
use crate::program::Program;

/// Results are flat, and Python gives them their shapes.
type Array<'py> = Bound<'py, PyArray1<f64>>;

/// The rows of an array of shape (states, points). They may lie apart, as the engine's do.
fn columns<'a>(array: &'a PyReadonlyArray2<f64>, count: usize) -> PyResult<Vec<&'a [f64]>> {
    let view = array.as_array();
    let rows = (0..view.nrows()).map(|row| view.index_axis_move(Axis(0), row).to_slice());
    let rows = rows.collect::<Option<Vec<_>>>().filter(|rows| !rows.is_empty());
    (rows.filter(|_| view.ncols() == count))
        .ok_or_else(|| value_error(format!("contiguous columns of {count} points are needed")))
}

/// Points of shape (states, count), their weights, which states are angles, and a thread count.
#[derive(FromPyObject)]
struct Cloud<'py>(PyReadonlyArray2<'py, f64>, PyReadonlyArray1<'py, f64>, Vec<usize>, usize);

impl Cloud<'_> {
    fn n_states(&self) -> usize {
        self.0.shape()[0]
    }

    fn work<T: Send>(
        &self,
        work: impl FnOnce(Sample) -> Result<T, OutOfMemory> + Send,
    ) -> PyResult<T> {
        let Self(points, weights, angles, threads) = self;
        let weights = weights.as_slice()?;
        let columns = &columns(points, weights.len())?;
        if !weights.iter().any(|&weight| weight > 0.0) || angles.iter().any(|&i| i >= columns.len())
        {
            return Err(value_error("a cloud needs some weight, and angles among its states"));
        }
        let sample = Sample { columns, weights, angles, level: Level::active(), threads: *threads };
        detached(points.py(), || work(sample))?.map_err(memory_error)
    }
}

fn arrays(py: Python<'_>, moments: Moments) -> (Array<'_>, Array<'_>) {
    (PyArray1::from_vec(py, moments.mean), PyArray1::from_vec(py, moments.covariance))
}

fn density_frame(program: &Program, n_varying: usize, shared: &[f64]) -> PyResult<Frame> {
    let sizes = (program.0.n_varying(), program.0.n_shared(), program.0.n_outputs());
    if sizes != (n_varying, shared.len(), 1) {
        return Err(value_error("the density's program does not fit these points and this row"));
    }
    let mut frame = program.frame();
    frame.prepare(shared);
    Ok(frame)
}

#[pyfunction]
fn cloud_moments<'py>(py: Python<'py>, cloud: Cloud) -> PyResult<(Array<'py>, Array<'py>)> {
    Ok(arrays(py, cloud.work(|sample| sample.moments())?))
}

#[pyfunction]
fn cloud_quantiles<'py>(
    py: Python<'py>,
    cloud: Cloud,
    levels: PyReadonlyArray1<f64>,
    centres: PyReadonlyArray1<f64>,
) -> PyResult<Array<'py>> {
    let (levels, centres) =
        (levels.as_slice()?, elements("centres", &centres, &[cloud.n_states()])?);
    Ok(PyArray1::from_vec(py, cloud.work(|sample| sample.quantiles(levels, centres))?))
}

#[pyfunction]
fn kernel_sums<'py>(
    py: Python<'py>,
    cloud: Cloud,
    places: PyReadonlyArray2<f64>,
    bandwidths: PyReadonlyArray1<f64>,
    slopes: bool,
) -> PyResult<Array<'py>> {
    let places = elements("places", &places, &[places.shape()[0], cloud.n_states()])?;
    let bandwidths = elements("bandwidths", &bandwidths, &[cloud.n_states()])?;
    Ok(PyArray1::from_vec(py, cloud.work(|sample| sample.kernel_sums(places, bandwidths, slopes))?))
}

#[pyfunction]
fn best_cluster<'py>(
    py: Python<'py>,
    cloud: Cloud,
    origin: PyReadonlyArray1<f64>,
    cell_sizes: PyReadonlyArray1<f64>,
) -> PyResult<(f64, (Array<'py>, Array<'py>))> {
    let origin = elements("origin", &origin, &[cloud.n_states()])?;
    let sizes = elements("cell_sizes", &cell_sizes, &[cloud.n_states()])?;
    let finite = sizes.iter().filter(|size| size.is_finite()).count();
    if finite > MAX_CLUSTERED_STATES {
        return Err(value_error(format!(
            "cell_size is finite for {finite} states, but at most {MAX_CLUSTERED_STATES} can be \
             clustered on; give the others a cell_size of inf"
        )));
    }
    let (mass, moments) = cloud.work(|sample| sample.best_cluster(origin, sizes))?;
    Ok((mass, arrays(py, moments)))
}

#[pyfunction]
fn sample_backward(
    cloud: Cloud,
    density: &Program,
    row: PyReadonlyArray1<f64>,
    later: PyReadonlyArray2<f64>,
    mut choices: PyReadwriteArray1<u32>,
    moves: usize,
    seed: u64,
) -> PyResult<usize> {
    let choices = choices.as_slice_mut()?;
    let later = &columns(&later, choices.len())?;
    let density = &density_frame(density, 2 * later.len(), row.as_slice()?)?;
    let count = cloud.1.len();
    if later.len() != cloud.n_states() || choices.iter().any(|&choice| choice as usize >= count) {
        return Err(value_error("the trajectories do not descend from this cloud"));
    }
    cloud.work(|cloud| Backward { cloud, density, later, moves, seed }.run(choices))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(cloud_moments, module)?)?;
    module.add_function(wrap_pyfunction!(cloud_quantiles, module)?)?;
    module.add_function(wrap_pyfunction!(kernel_sums, module)?)?;
    module.add_function(wrap_pyfunction!(best_cluster, module)?)?;
    module.add_function(wrap_pyfunction!(sample_backward, module)?)
}
