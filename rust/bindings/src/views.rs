//! Read-only numpy views of the engine's buffers, without a copy.

use motes_core::particle::States;
use numpy::ndarray::{ArrayView, Dimension, ShapeBuilder, StrideShape};
use numpy::{PyArray, PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;

use crate::convert::value_error;

/// The base object of a view. While it lives, the engine writes elsewhere.
#[pyclass(frozen, module = "motes._core")]
struct Loan(States);

fn lend<D: Dimension>(
    py: Python<'_>,
    states: States,
    shape: StrideShape<D>,
) -> PyResult<Bound<'_, PyArray<f64, D>>> {
    let loan = Bound::new(py, Loan(states))?;
    let view = ArrayView::from_shape(shape, loan.get().0.layout().0).map_err(value_error)?;
    // SAFETY: the array keeps `loan` alive, and a lent buffer is never written, moved or freed.
    let array = unsafe { PyArray::borrow_from_array(&view, loan.clone().into_any()) };
    array.try_readwrite()?.make_nonwriteable();
    Ok(array)
}

/// Shape (particles, states).
pub fn lend_states(py: Python<'_>, states: States) -> PyResult<Bound<'_, PyArray2<f64>>> {
    let shape = (states.count(), states.n_states()).strides((1, states.layout().1));
    lend(py, states, shape)
}

/// The first column alone.
pub fn lend_column(py: Python<'_>, states: States) -> PyResult<Bound<'_, PyArray1<f64>>> {
    let shape = states.count().into();
    lend(py, states, shape)
}
