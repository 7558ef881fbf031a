//! `GaussianEngine` and `GaussianSmoother`: the Kalman family's filter, and its way back.

use motes_core::gaussian::{self as core, Belief, Refinements, Smoother};
use numpy::PyUntypedArrayMethods;
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyReadwriteArray3};
use pyo3::prelude::*;

use super::step::GaussianStep;
use super::{Matrix, Vector, belief_arrays, mean_and_factor};
use crate::convert::{detached, elements, elements_mut, value_error};
use crate::engine::Engine;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct GaussianEngine;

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
    ) -> PyResult<PyClassInitializer<Self>> {
        let refinements = Refinements { limits, rejects, tails, patience, relinearisations };
        let (py, row_len, step) = (step.py(), step.row_len, &step.step);
        let engine = detached(py, || core::Engine::new(step.clone(), row_len, refinements))?;
        Ok(Engine::under(Self, engine))
    }

    fn snapshot(mut this: PyRefMut<'_, Self>) -> (Vector<'_>, Matrix<'_>, Vec<u64>) {
        let py = this.py();
        let (belief, streaks) = this.as_super().inner::<core::Engine>().state();
        let (mean, factor) = belief_arrays(py, belief);
        (mean, factor, streaks.to_vec())
    }

    fn restore(
        mut this: PyRefMut<Self>,
        mean: PyReadonlyArray1<f64>,
        factor: PyReadonlyArray2<f64>,
        streaks: Vec<u64>,
    ) -> PyResult<()> {
        let engine = this.as_super().inner::<core::Engine>();
        let (mean, factor) = mean_and_factor(engine.step.sizes().0, &mean, &factor)?;
        if streaks.len() != engine.step.sizes().1 {
            return Err(value_error("one streak is needed for each observed value"));
        }
        engine.restore(Belief::from_factor(&mean, &factor), &streaks);
        Ok(())
    }

    fn smoother(mut this: PyRefMut<Self>) -> GaussianSmoother {
        let step = &this.as_super().inner::<core::Engine>().step;
        let n = step.sizes().0;
        GaussianSmoother { n, smoother: Smoother::new(n, step.angles().to_vec()) }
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
