//! `GridEngine`: the point-mass filter.

use std::collections::HashMap;
use std::sync::Arc;

use motes_core::engine::Failure;
use motes_core::grid::{Doubts, Draws, GridFilter, Laws, Points, SavedBefore, SavedBelief};
use numpy::{
    PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, failure_error, value_error};
use crate::engine::Engine;
use crate::program::Program;

/// Results are flat, and Python gives them their shapes.
type Array<'py> = Bound<'py, PyArray1<f64>>;
/// The row, the updates and the box; then of the posterior before, the box, the masses, the doubts,
/// and the strays' points and log-weights.
type Belief<A> = (A, Vec<A>, A, Option<[A; 5]>);

fn written(py: Python<'_>, saved: SavedBelief) -> Belief<Array<'_>> {
    let array = |values| PyArray1::from_vec(py, values);
    let before = saved.before.map(|SavedBefore { corners, masses, doubts, strays }| {
        [corners, masses, doubts, strays.points.values, strays.logs].map(array)
    });
    (array(saved.row), saved.updates.into_iter().map(array).collect(), array(saved.corners), before)
}

fn read((row, updates, corners, before): Belief<Vec<f64>>) -> SavedBelief {
    let before = before.map(|[corners, masses, doubts, values, logs]| {
        let strays = Draws { points: Points { count: logs.len(), values }, logs };
        SavedBefore { corners, masses, doubts, strays }
    });
    SavedBelief { row, updates, corners, before }
}

#[pyclass(extends = Engine, module = "motes._core")]
pub struct GridEngine;

#[pymethods]
impl GridEngine {
    /// The programs and flags are those of [`Laws`]. `shapes` has the grid's, and perhaps a finer one.
    #[new]
    #[allow(clippy::too_many_arguments, reason = "Python passes them by name")]
    fn new(
        programs: HashMap<String, PyRef<Program>>,
        n_observed: usize,
        angles: Vec<usize>,
        mixes: [bool; 2],
        transition_reads: Option<Vec<usize>>,
        shows_its_peaks: bool,
        shapes: Vec<Vec<usize>>,
        bounds: Option<Vec<[f64; 2]>>,
        threads: usize,
    ) -> PyResult<PyClassInitializer<Self>> {
        let optional = |name: &str| programs.get(name).map(|program| program.frame());
        let frame =
            |name| optional(name).ok_or_else(|| value_error(format!("a grid needs a {name}")));
        let check_in =
            || Python::attach(|py| py.check_signals()).map_err(|it| Failure::Foreign(it.into()));
        let laws = Laws {
            n_observed,
            angles,
            prior: optional("prior"),
            likelihood: frame("likelihood")?,
            forward: frame("forward")?,
            backward: frame("backward")?,
            nearest_turn: optional("nearest_turn").zip(optional("turn_error")).map(Into::into),
            pilots: [frame("initial")?, frame("transition")?],
            scouts: [frame("initial_scout")?, frame("transition_scout")?],
            mixes,
            transition_reads,
            shows_its_peaks,
            threads,
            check_in: Arc::new(check_in),
        };
        let n = laws.likelihood.program().n_varying();
        let sizes = shapes.iter().map(Vec::len).chain(bounds.iter().map(Vec::len));
        if shapes.is_empty() || !(1..=3).contains(&n) || sizes.into_iter().any(|size| size != n) {
            return Err(value_error("the grid does not fit the model"));
        }
        let filter =
            GridFilter::new(laws, &shapes[0], shapes.get(1).map(Vec::as_slice), bounds.as_deref());
        let complaint = "is within two cells of an angle's full turn; give that angle (-pi, pi)";
        let filter = filter.ok_or_else(|| {
            value_error(format!("bounds {:?} {complaint}", bounds.unwrap_or_default()))
        })?;
        Ok(Engine::under(Self, filter))
    }

    fn doubts(mut this: PyRefMut<Self>) -> Doubts {
        this.as_super().inner::<GridFilter>().doubts()
    }

    /// Where to look for the cause of the last failure, a state after the other.
    fn suspects(mut this: PyRefMut<'_, Self>) -> Array<'_> {
        PyArray1::from_slice(this.py(), &this.as_super().inner::<GridFilter>().suspects.values)
    }

    /// For each axis its points, its spacing and how many points at each end are only a fence; and
    /// the masses.
    #[allow(clippy::type_complexity, reason = "it is said above")]
    fn table(mut this: PyRefMut<'_, Self>) -> PyResult<(Vec<(Array<'_>, f64, usize)>, Array<'_>)> {
        let py = this.py();
        let (axes, fenced, masses) =
            this.as_super().inner::<GridFilter>().table().map_err(failure_error)?;
        let axes = axes.iter().map(|axis| {
            let points = PyArray1::from_iter(py, (0..axis.count).map(|cell| axis.centre(cell)));
            (points, axis.spacing(), usize::from(fenced && !axis.is_closed()))
        });
        Ok((axes.collect(), PyArray1::from_slice(py, masses)))
    }

    fn density<'py>(
        mut this: PyRefMut<'py, Self>,
        points: PyReadonlyArray2<f64>,
    ) -> PyResult<Array<'py>> {
        let (py, count, n) = (this.py(), points.shape()[1], this.as_super().shape().n_states);
        let points = Points { count, values: elements("points", &points, &[n, count])?.to_vec() };
        let filter = this.as_super().inner::<GridFilter>();
        Ok(PyArray1::from_vec(
            py,
            detached(py, || filter.density(&points))?.map_err(failure_error)?,
        ))
    }

    /// Fills a row of `out` for each of the `trails`, or else one for the present.
    fn quantiles(
        mut this: PyRefMut<Self>,
        levels: PyReadonlyArray1<f64>,
        trails: Option<PyReadonlyArray2<f64>>,
        mut out: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let (py, width) = (levels.py(), levels.len() * this.as_super().shape().n_states);
        let count = trails.as_ref().map_or(1, |trails| trails.shape()[0]);
        let (levels, out) = (levels.as_slice()?, elements_mut("out", &mut out, &[count, width])?);
        let trails = trails.as_ref().map(|trails| trails.as_slice()).transpose()?;
        let filter = this.as_super().inner::<GridFilter>();
        let trail = |row: usize| trails.map(|all| &all[row * (all.len() / count)..]);
        let mut rows = out.chunks_exact_mut(width).enumerate();
        detached(py, || rows.try_for_each(|(row, out)| filter.quantiles(trail(row), levels, out)))?
            .map_err(failure_error)
    }

    /// The belief, and its twin.
    fn snapshot(
        mut this: PyRefMut<'_, Self>,
    ) -> PyResult<(Belief<Array<'_>>, Option<Belief<Array<'_>>>)> {
        let py = this.py();
        let (own, twin) =
            this.as_super().inner::<GridFilter>().snapshot().map_err(failure_error)?;
        Ok((written(py, own), twin.map(|twin| written(py, twin))))
    }

    fn restore(
        mut this: PyRefMut<Self>,
        own: Belief<Vec<f64>>,
        twin: Option<Belief<Vec<f64>>>,
    ) -> PyResult<()> {
        let (py, filter) = (this.py(), this.as_super().inner::<GridFilter>());
        detached(py, || filter.restore(read(own), twin.map(read)))?.map_err(value_error)
    }
}
