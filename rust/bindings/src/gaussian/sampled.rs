//! `SampledEngine`: the Gaussian particle filters.

use std::sync::Arc;

use motes_core::gaussian::sampled::{Gaussian, Sample, SampledFilter, State};
use motes_core::geometry::Geometry;
use motes_core::particle::{self, Programs, Settings};
use motes_core::resample::Scheme;
use motes_core::simd::Level;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::step::GaussianStep;
use super::{Matrix, Vector, matrix};
use crate::convert::{detached, failure_error, value_error};
use crate::engine::Engine;
use crate::particle::setup_error;
use crate::program::Program;

/// A mean and a factor.
type Arrays<'py> = (Vector<'py>, Matrix<'py>);
/// The seed, the belief, the number of updates and the effective sample size; then the last
/// sample's seed, shared inputs and proposal.
type Snapshot<G, V> = (u64, G, u64, f64, Option<(u64, V, G)>);

#[pyclass(extends = Engine, module = "motes._core")]
pub struct SampledEngine;

#[pymethods]
impl SampledEngine {
    #[new]
    fn new(
        step: PyRef<GaussianStep>,
        draw: &Program,
        n_particles: usize,
        threads: usize,
        skips: bool,
    ) -> PyResult<PyClassInitializer<Self>> {
        let settings = Settings {
            n_states: step.step.sizes().0,
            row_len: draw.0.n_shared(),
            n_observed: 0,
            geometry: Geometry::default(),
            n_particles,
            adaptive_count: None,
            recovery: None,
            scheme: Scheme::Systematic,
            threshold: 0.0,
            threads,
            level: Level::active(),
        };
        let programs = Programs { initial: Some(Arc::clone(&draw.0)), ..Programs::default() };
        let sampler = detached(step.py(), || particle::Engine::new(settings, &programs))?;
        let filter = SampledFilter::new(
            step.step.clone(),
            sampler.map_err(setup_error)?,
            step.row_len,
            skips,
        );
        Ok(Engine::under(Self, filter))
    }

    /// For a rule whose points depend on the seed.
    fn set_step(mut this: PyRefMut<Self>, step: PyRef<GaussianStep>) -> PyResult<()> {
        let own = &mut this.as_super().inner::<SampledFilter>().step;
        if own.sizes() != step.step.sizes() {
            return Err(value_error("the step is of another model"));
        }
        own.clone_from(&step.step);
        Ok(())
    }

    /// The last update's particles, a state after the other, and their weights.
    fn cloud(mut this: PyRefMut<'_, Self>) -> PyResult<Option<[Vector<'_>; 2]>> {
        let (py, filter) = (this.py(), this.as_super().inner::<SampledFilter>());
        let cloud = detached(py, || filter.cloud())?.map_err(failure_error)?;
        Ok(cloud.map(|arrays| arrays.map(|values| PyArray1::from_vec(py, values))))
    }

    /// The effective sample size.
    fn ess(mut this: PyRefMut<Self>) -> f64 {
        this.as_super().inner::<SampledFilter>().state.ess
    }

    fn snapshot(mut this: PyRefMut<'_, Self>) -> Snapshot<Arrays<'_>, Vector<'_>> {
        let py = this.py();
        let State { seed, belief, updates, ess, sample } =
            &this.as_super().inner::<SampledFilter>().state;
        let arrays = |Gaussian { mean, factor }: &Gaussian| {
            (
                PyArray1::from_slice(py, mean),
                matrix(py, [mean.len(); 2], |out| out.copy_from_slice(factor)),
            )
        };
        let sample = sample
            .as_ref()
            .map(|it| (it.seed, PyArray1::from_slice(py, &it.shared), arrays(&it.proposal)));
        (*seed, arrays(belief), *updates, *ess, sample)
    }

    /// The factors are flat here.
    fn restore(
        mut this: PyRefMut<Self>,
        snapshot: Snapshot<[Vec<f64>; 2], PyReadonlyArray1<f64>>,
    ) -> PyResult<()> {
        let (filter, (seed, belief, updates, ess, sample)) =
            (this.as_super().inner::<SampledFilter>(), snapshot);
        let n = filter.step.sizes().0;
        let gaussian = |[mean, factor]: [Vec<f64>; 2]| {
            let sound = (mean.len(), factor.len()) == (n, n * n)
                && mean.iter().chain(&factor).all(|x| x.is_finite());
            let complaint = "the saved mean and factor must be finite and fit the model";
            sound.then_some(Gaussian { mean, factor }).ok_or_else(|| value_error(complaint))
        };
        let sample = sample.map(|(seed, shared, proposal)| {
            let shared = shared.as_array().to_vec();
            if shared.len() != filter.n_shared() {
                return Err(value_error("the saved sample does not fit the model"));
            }
            Ok(Arc::new(Sample { seed, shared, proposal: gaussian(proposal)? }))
        });
        let sample = sample.transpose()?;
        filter.state = State { seed, belief: gaussian(belief)?, updates, ess, sample };
        Ok(())
    }
}
