//! `GainEngine` and `NoisyPlant`: the robust and the H-infinity filter.

use std::sync::Arc;

use motes_core::engine::HEAD;
use motes_core::gaussian::gain::{self as core, Criterion, GainFilter, Plant};
use numpy::{PyArray1, PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use numpy::{
    PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArray3, PyReadonlyArrayDyn, PyReadwriteArray2,
};
use pyo3::prelude::*;

use super::step::GaussianStep;
use crate::convert::{detached, elements, failure_error, value_error};
use crate::engine::Engine;

type Named<'py> = (&'static str, Bound<'py, PyArrayDyn<f64>>);

#[pyclass(frozen, module = "motes._core")]
pub struct NoisyPlant(Arc<core::NoisyPlant>);

#[pymethods]
impl NoisyPlant {
    /// Each term is a stack each of A, B, C and D; a constant matrix is a stack of one.
    #[new]
    fn new(
        terms: Vec<[PyReadonlyArray3<f64>; 4]>,
        mean: PyReadonlyArray1<f64>,
        vertices: PyReadonlyArray3<f64>,
    ) -> PyResult<Self> {
        let nominal = terms.first().ok_or_else(|| value_error("a plant needs its matrices"))?;
        let (py, n, m, q) = (mean.py(), mean.len(), nominal[3].shape()[1], nominal[3].shape()[2]);
        let mut stacks = vec![[&[][..]; 4]; terms.len()];
        for (stacks, term) in stacks.iter_mut().zip(&terms) {
            for ((stack, given), [rows, columns]) in
                stacks.iter_mut().zip(term).zip([[n, n], [n, q], [m, n], [m, q]])
            {
                *stack = elements("a matrix", given, &[given.shape()[0], rows, columns])?;
            }
        }
        let vertices = elements("vertices", &vertices, &[vertices.shape()[0], n, n])?;
        let mean = mean.as_slice()?;
        detached(py, || Self(Arc::new(core::NoisyPlant::new(&stacks, mean, vertices, m, q))))
    }

    fn simulate(
        &self,
        vertex: usize,
        draws: PyReadonlyArray1<f64>,
        mut states: PyReadwriteArray2<f64>,
        mut observations: PyReadwriteArray2<f64>,
    ) -> PyResult<()> {
        let (states, observations) = (states.as_slice_mut()?, observations.as_slice_mut()?);
        let (py, draws) = (draws.py(), draws.as_slice()?);
        detached(py, || self.0.simulate(vertex, draws, states, observations))
    }
}

#[derive(FromPyObject)]
enum Source<'py> {
    Linear(PyRef<'py, GaussianStep>),
    Noisy(PyRef<'py, NoisyPlant>),
}

#[pyclass(extends = Engine, module = "motes._core")]
pub struct GainEngine;

#[pymethods]
impl GainEngine {
    /// With `gamma` it is the H-infinity filter, and with neither that nor `weights` a minimax one.
    #[new]
    #[pyo3(signature = (plant, output, *, gamma = None, weights = None))]
    fn new(
        plant: Source,
        output: PyReadonlyArray2<f64>,
        gamma: Option<f64>,
        weights: Option<Vec<f64>>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let (plant, row_len) = match plant {
            Source::Linear(it) => (Plant::Linear(Box::new(it.step.clone())), Some(it.row_len)),
            Source::Noisy(it) => (Plant::Noisy(Arc::clone(&it.0)), None),
        };
        let (n, m) = plant.sizes();
        let output = elements("output", &output, &[output.shape()[0].max(1), n])?;
        if weights.as_ref().is_some_and(|weights| weights.len() != plant.n_vertices()) {
            return Err(value_error("one weight is needed for each vertex"));
        }
        let criterion = gamma.map(Criterion::HInfinity).or(weights.map(Criterion::Mixture));
        let (criterion, row_len) =
            (criterion.unwrap_or(Criterion::Minimax), row_len.unwrap_or(HEAD + m));
        Ok(Engine::under(Self, GainFilter::new(plant, criterion, output, row_len)))
    }

    fn best_mixture(mut this: PyRefMut<Self>, rows: PyReadonlyArray2<f64>) -> PyResult<Vec<f64>> {
        let (py, row_len) = (rows.py(), this.as_super().shape().row_len);
        let rows = elements("rows", &rows, &[rows.shape()[0], row_len])?;
        let filter = this.as_super().inner::<GainFilter>();
        detached(py, || filter.best_mixture(rows))?.map_err(failure_error)
    }

    /// Named arrays, which `restore` takes in this order.
    fn snapshot(mut this: PyRefMut<'_, Self>) -> PyResult<Vec<Named<'_>>> {
        let (py, arrays) = (this.py(), this.as_super().inner::<GainFilter>().arrays());
        let shaped = |(name, shape, values)| {
            Ok((name, PyArray1::from_vec(py, values).reshape::<Vec<_>>(shape)?))
        };
        arrays.into_iter().map(shaped).collect()
    }

    fn restore(mut this: PyRefMut<Self>, arrays: [PyReadonlyArrayDyn<f64>; 10]) -> PyResult<()> {
        let (filter, mut values) = (this.as_super().inner::<GainFilter>(), [&[][..]; 10]);
        for ((values, array), (name, shape, _)) in
            values.iter_mut().zip(&arrays).zip(filter.arrays())
        {
            let sound = |values: &&[f64]| values.iter().all(|value| value.is_finite());
            *values = (elements(name, array, &shape).ok().filter(sound))
                .ok_or_else(|| value_error(format!("the saved {name} does not fit the model")))?;
        }
        filter.restore(values);
        Ok(())
    }
}
