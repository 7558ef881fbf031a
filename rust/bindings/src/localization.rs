//! The loops of `motes.localization`. Poses are rows of (x, y, heading).

use motes_core::localization::{Field, Grid, Pose, clouds};
use motes_core::random::Stream;
use numpy::{
    Element, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods, ToPyArray,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, memory_error, value_error};

/// Results are flat; the caller knows their shapes.
type Flat<'py, T = f64> = Bound<'py, PyArray1<T>>;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<ScanField>()?;
    module.add_function(wrap_pyfunction!(advance_poses, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_poses, module)?)?;
    module.add_function(wrap_pyfunction!(resample_poses, module)?)?;
    module.add_function(wrap_pyfunction!(pose_owners, module)?)
}

fn rows<'a, T: Element, const N: usize>(
    name: &str,
    array: &'a PyReadonlyArray2<'_, T>,
) -> PyResult<&'a [[T; N]]> {
    Ok(elements(name, array, &[array.shape()[0], N])?.as_chunks().0)
}

/// The stretch of each cloud, given their sizes.
fn stretches(sizes: &[usize], total: usize) -> PyResult<Vec<std::ops::Range<usize>>> {
    if sizes.contains(&0) || sizes.iter().sum::<usize>() != total {
        return Err(value_error(format!("the clouds' sizes must be positive, and sum to {total}")));
    }
    let stretch = |end: &mut usize, size: &usize| {
        *end += size;
        Some(*end - size..*end)
    };
    Ok(sizes.iter().scan(0, stretch).collect())
}

#[pyclass(frozen, module = "motes._core")]
pub struct ScanField(Field);

#[pymethods]
impl ScanField {
    #[new]
    fn new(
        py: Python<'_>,
        cells: PyReadonlyArray2<i8>,
        distances: PyReadonlyArray2<f32>,
        resolution: f64,
        origin: Pose,
        std: f32,
    ) -> PyResult<Self> {
        let shape = cells.shape();
        let grid = Grid { rows: shape[0], columns: shape[1], resolution, origin };
        let distances = elements("distances", &distances, shape)?;
        let cells = elements("cells", &cells, shape)?;
        detached(py, || Field::new(grid, cells, distances, std))?.map(Self).map_err(memory_error)
    }

    fn weigh<'py>(
        &self,
        poses: PyReadonlyArray2<'py, f64>,
        ends: PyReadonlyArray2<f64>,
        blurred: bool,
        threads: usize,
    ) -> PyResult<Flat<'py>> {
        let (py, poses, ends) = (poses.py(), rows("poses", &poses)?, rows("ends", &ends)?);
        let mut scores = vec![0.0; poses.len()];
        detached(py, || self.0.weigh(poses, ends, blurred, threads, &mut scores))?;
        Ok(PyArray1::from_vec(py, scores))
    }

    /// The matched poses, and three numbers for each of them and each beam.
    fn inspect<'py>(
        &self,
        poses: PyReadonlyArray2<'py, f64>,
        beams: PyReadonlyArray2<f64>,
        threads: usize,
    ) -> PyResult<(Flat<'py>, Flat<'py, f32>)> {
        let (py, beams) = (poses.py(), rows("beams", &beams)?);
        let mut poses = rows("poses", &poses)?.to_vec();
        let mut verdicts = vec![[0.0; 3]; poses.len() * beams.len()];
        detached(py, || self.0.inspect(&mut poses, beams, threads, &mut verdicts))?;
        Ok((poses.as_flattened().to_pyarray(py), PyArray1::from_vec(py, verdicts.into_flattened())))
    }

    fn search<'py>(
        &self,
        ends: PyReadonlyArray2<'py, f64>,
        count: usize,
        threads: usize,
    ) -> PyResult<Flat<'py>> {
        let (py, ends) = (ends.py(), rows("ends", &ends)?);
        Ok(detached(py, || self.0.search(ends, count, threads))?.as_flattened().to_pyarray(py))
    }
}

#[pyfunction]
fn advance_poses<'py>(
    poses: PyReadonlyArray2<'py, f64>,
    step: Pose,
    stds: [f64; 3],
    seed: u64,
    draw: u64,
) -> PyResult<Flat<'py>> {
    let (py, mut poses) = (poses.py(), rows("poses", &poses)?.to_vec());
    detached(py, || clouds::advance(&mut poses, step, stds, &mut Stream::new(seed, draw, 0)))?;
    Ok(PyArray1::from_vec(py, poses.into_flattened()))
}

/// Weights that sum to 1 in each cloud, and each cloud's mean and covariance: 12 numbers.
#[pyfunction]
fn summarize_poses<'py>(
    poses: PyReadonlyArray2<'py, f64>,
    log_weights: PyReadonlyArray1<f64>,
    sizes: Vec<usize>,
) -> PyResult<(Flat<'py>, Flat<'py>)> {
    let (py, poses) = (poses.py(), rows("poses", &poses)?);
    let mut weights = elements("log_weights", &log_weights, &[poses.len()])?.to_vec();
    let (stretches, mut summaries) = (stretches(&sizes, poses.len())?, Vec::new());
    detached(py, || {
        for stretch in stretches {
            let weights = &mut weights[stretch.clone()];
            clouds::normalize(weights);
            let (mean, cov) = clouds::moments(&poses[stretch], weights);
            summaries.extend(mean.iter().chain(cov.as_flattened()));
        }
    })?;
    Ok((PyArray1::from_vec(py, weights), PyArray1::from_vec(py, summaries)))
}

/// Draws `counts[i]` poses, which may be none, from each cloud.
#[pyfunction]
fn resample_poses<'py>(
    poses: PyReadonlyArray2<'py, f64>,
    weights: PyReadonlyArray1<f64>,
    sizes: Vec<usize>,
    counts: Vec<usize>,
    seed: u64,
    draw: u64,
) -> PyResult<Flat<'py>> {
    let (py, poses) = (poses.py(), rows("poses", &poses)?);
    let weights = elements("weights", &weights, &[poses.len()])?;
    let (stretches, mut drawn) = (stretches(&sizes, poses.len())?, Vec::new());
    detached(py, || {
        let mut stream = Stream::new(seed, draw, 0);
        for (stretch, count) in stretches.into_iter().zip(counts) {
            let first = drawn.len();
            drawn.resize(first + count, [0.0; 3]);
            let (poses, weights) = (&poses[stretch.clone()], &weights[stretch]);
            clouds::resample(poses, weights, &mut stream, &mut drawn[first..]);
        }
    })?;
    Ok(PyArray1::from_vec(py, drawn.into_flattened()))
}

#[pyfunction]
fn pose_owners(poses: PyReadonlyArray2<f64>, distance: f64, turn: f64) -> PyResult<Vec<usize>> {
    Ok(clouds::owners(rows("poses", &poses)?, distance, turn))
}
