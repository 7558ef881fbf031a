//! `EnsembleEngine`: the ensemble Kalman filters.

use motes_core::gaussian::ensemble::{Analysis, EnsembleFilter, Localization, Settings};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::{Matrix, Vector, matrix};
use crate::convert::{detached, elements, value_error};
use crate::engine::Engine;
use crate::program::Program;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct EnsembleEngine;

/// The state, the observed value and the weight of each entry of a sparse matrix.
type Entries<'py> = (Vec<usize>, Vec<usize>, PyReadonlyArray1<'py, f64>);

#[pymethods]
impl EnsembleEngine {
    #[new]
    #[allow(clippy::too_many_arguments, reason = "Python passes them by name")]
    fn new(
        py: Python<'_>,
        programs: [PyRef<Program>; 3],
        pairs: Vec<(usize, usize)>,
        angles: (Vec<usize>, Vec<usize>),
        n_members: usize,
        perturbed: bool,
        inflation: f64,
        localization: Option<Entries>,
        widest: usize,
    ) -> PyResult<PyClassInitializer<Self>> {
        let (n, frames) = (programs[0].0.n_outputs(), programs.map(|program| program.frame()));
        let localization = localization.map(|(states, values, weights)| {
            let mut near: Localization = vec![Vec::new(); n];
            for ((state, value), weight) in states.into_iter().zip(values).zip(weights.as_array()) {
                let own =
                    near.get_mut(state).ok_or_else(|| value_error("there is no such state"))?;
                own.push((value, weight.sqrt()));
            }
            PyResult::Ok(near)
        });
        let (localization, (angles, observed_angles)) = (localization.transpose()?, angles);
        let settings = Settings { n_members, inflation, angles, observed_angles, pairs, widest };
        let filter = detached(py, || {
            EnsembleFilter::new(frames, settings, Analysis::new(n_members, perturbed, localization))
        })?;
        Ok(Engine::under(Self, filter))
    }

    /// The seed, the steps taken, the mean, and the deviations (states, members); with `predicted`,
    /// those of the last prediction, even if its row failed.
    fn snapshot(
        mut this: PyRefMut<'_, Self>,
        predicted: bool,
    ) -> (u64, u64, Vector<'_>, Matrix<'_>) {
        let (py, filter) = (this.py(), this.as_super().inner::<EnsembleFilter>());
        let own = if predicted { &filter.predicted } else { &filter.members };
        let deviations = matrix(py, [own.mean.len(), own.count], |out| own.write_deviations(out));
        (filter.seed, filter.steps, PyArray1::from_slice(py, &own.mean), deviations)
    }

    fn restore(
        mut this: PyRefMut<Self>,
        seed: u64,
        steps: u64,
        mean: PyReadonlyArray1<f64>,
        deviations: PyReadonlyArray2<f64>,
    ) -> PyResult<()> {
        let filter = this.as_super().inner::<EnsembleFilter>();
        let shape = [filter.members.mean.len(), filter.members.count];
        let mean = elements("the saved mean", &mean, &shape[..1])?;
        filter.members.set(mean, elements("the saved ensemble", &deviations, &shape)?);
        (filter.seed, filter.steps) = (seed, steps);
        Ok(())
    }

    /// From now on an update also revises so many earlier rows. Forgets those that it has kept.
    fn set_lag(mut this: PyRefMut<Self>, lag: usize) {
        let filter = this.as_super().inner::<EnsembleFilter>();
        (filter.lag, filter.past) = (lag, Vec::new());
    }

    /// The means, variances and flat covariances of the first `size` states, of the earlier rows.
    fn past(mut this: PyRefMut<'_, Self>, size: usize) -> [Matrix<'_>; 3] {
        let (py, filter) = (this.py(), this.as_super().inner::<EnsembleFilter>());
        let n = filter.members.mean.len();
        let size = size.min(n);
        [(0, n), (1, n), (2, size * size)].map(|(field, width)| {
            matrix(py, [filter.past.len(), width], |out| {
                for (own, out) in filter.past.iter().zip(out.chunks_mut(width.max(1))) {
                    match field {
                        0 => out.copy_from_slice(&own.mean),
                        1 => own.write_variances(out),
                        _ => own.write_covariance(size, out),
                    }
                }
            })
        })
    }
}
