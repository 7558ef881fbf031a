//! `GaussianEngine` and `GaussianSmoother`: the Kalman family's filter, and its way back.

use motes_core::gaussian::{self as core, Belief, Diffuse, Refinements, Smoother};
use numpy::PyUntypedArrayMethods;
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyReadwriteArray3};
use pyo3::prelude::*;

use super::step::GaussianStep;
use super::{Matrix, Vector, belief_arrays, mean_and_factor};
use crate::convert::{detached, elements, elements_mut, value_error};
use crate::engine::Engine;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct GaussianEngine;

/// The ordinary engine, which a diffuse start may wrap.
fn engine<'a>(this: &'a mut PyRefMut<GaussianEngine>) -> &'a mut core::Engine {
    let base = this.as_super();
    match base.runner.downcast::<Diffuse>().is_some() {
        true => &mut base.inner::<Diffuse>().inner,
        false => base.inner(),
    }
}

#[pymethods]
impl GaussianEngine {
    #[new]
    fn new(
        step: PyRef<GaussianStep>,
        limits: Vec<f64>,
        rejects: bool,
        tails: Option<f64>,
        patience: u64,
        relinearisations: usize,
        diffuse: Vec<usize>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let refinements = Refinements { limits, rejects, tails, patience, relinearisations };
        let (py, row_len, step) = (step.py(), step.row_len, &step.step);
        let engine = detached(py, || core::Engine::new(step.clone(), row_len, refinements))?;
        Ok(match diffuse[..] {
            [] => Engine::under(Self, engine),
            _ => Engine::under(Self, Diffuse::new(engine, &diffuse)),
        })
    }

    fn snapshot(mut this: PyRefMut<'_, Self>) -> (Vector<'_>, Matrix<'_>, Vec<u64>) {
        let py = this.py();
        let (belief, streaks) = engine(&mut this).state();
        let (mean, factor) = belief_arrays(py, belief);
        (mean, factor, streaks.to_vec())
    }

    fn restore(
        mut this: PyRefMut<Self>,
        mean: PyReadonlyArray1<f64>,
        factor: PyReadonlyArray2<f64>,
        streaks: Vec<u64>,
    ) -> PyResult<()> {
        let engine = engine(&mut this);
        let (mean, factor) = mean_and_factor(engine.step.sizes().0, &mean, &factor)?;
        if streaks.len() != engine.step.sizes().1 {
            return Err(value_error("one streak is needed for each observed value"));
        }
        engine.restore(Belief::from_factor(&mean, &factor), &streaks);
        Ok(())
    }

    /// The loadings of the sources that are still diffuse, one after another.
    fn flat(mut this: PyRefMut<Self>) -> Vec<f64> {
        this.as_super().inner::<Diffuse>().flat.clone()
    }

    fn set_flat(mut this: PyRefMut<Self>, flat: Vec<f64>) {
        this.as_super().inner::<Diffuse>().flat = flat;
    }

    fn flat_rows(mut this: PyRefMut<Self>) -> usize {
        this.as_super().inner::<Diffuse>().flat_rows()
    }

    fn smooth_start(
        mut this: PyRefMut<Self>,
        rows: PyReadonlyArray2<f64>,
        mut mean: PyReadwriteArray2<f64>,
        mut cov: PyReadwriteArray3<f64>,
    ) -> PyResult<()> {
        let (py, engine) = (this.py(), this.as_super().inner::<Diffuse>());
        let (rows, mean, cov) = (rows.as_slice()?, mean.as_slice_mut()?, cov.as_slice_mut()?);
        detached(py, || engine.smooth_start(rows, mean, cov))
    }

    fn smoother(mut this: PyRefMut<Self>) -> GaussianSmoother {
        let step = &engine(&mut this).step;
        let n = step.sizes().0;
        GaussianSmoother { n, smoother: Smoother::new(n, step.geometry().clone()) }
    }
}

#[pyclass(module = "motes._core")]
pub struct GaussianSmoother {
    n: usize,
    smoother: Smoother,
}

#[pymethods]
impl GaussianSmoother {
    fn run(
        &mut self,
        py: Python<'_>,
        trail: PyReadonlyArray2<f64>,
        mut mean: PyReadwriteArray2<f64>,
        mut cov: PyReadwriteArray3<f64>,
    ) -> PyResult<()> {
        let (len, n) = (trail.shape()[0], self.n);
        let trail = elements("trail", &trail, &[len, Smoother::trail_len(n)])?;
        let mean = elements_mut("mean", &mut mean, &[len, n])?;
        let cov = elements_mut("cov", &mut cov, &[len, n, n])?;
        detached(py, || self.smoother.run(trail, mean, cov))
    }
}
