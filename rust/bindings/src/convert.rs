//! Arrays and errors on their way between Python and the core.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use motes_core::engine::Failure;
use motes_core::geometry;
use motes_core::memory::OutOfMemory;
use numpy::ndarray::Dimension;
use numpy::{Element, PyReadonlyArray, PyReadwriteArray, PyUntypedArrayMethods};
use pyo3::exceptions::{PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

pyo3::create_exception!(motes._core, StepFailure, PyRuntimeError, "A kind and a message.");

/// Python's `Geometry`.
#[derive(FromPyObject)]
pub struct Geometry {
    angles: Vec<usize>,
    quaternions: Vec<usize>,
}

impl From<Geometry> for geometry::Geometry {
    fn from(Geometry { angles, quaternions }: Geometry) -> Self {
        Self { angles, quaternions }
    }
}

pub fn failure_error(failure: impl Into<Failure>) -> PyErr {
    match failure.into() {
        Failure::Step { kind, message } => StepFailure::new_err((kind, message)),
        Failure::Memory(cause) => memory_error(cause),
        Failure::Foreign(error) => {
            error.downcast::<PyErr>().map_or_else(value_error, |error| *error)
        }
        misuse @ Failure::Misuse(_) => value_error(misuse),
    }
}

pub fn value_error(cause: impl Display) -> PyErr {
    PyValueError::new_err(cause.to_string())
}

pub fn memory_error(cause: OutOfMemory) -> PyErr {
    PyMemoryError::new_err(cause.to_string())
}

/// Runs native work without the GIL. A panic, which would be a bug, becomes an ordinary exception.
pub fn detached<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    py.detach(|| catch_unwind(AssertUnwindSafe(work))).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        PyRuntimeError::new_err(format!("internal error in motes, please report it: {text}"))
    })
}

fn check_layout(name: &str, given: &[usize], c_order: bool, shape: &[usize]) -> PyResult<()> {
    if given != shape {
        return Err(value_error(format!("{name} has shape {given:?}; {shape:?} is needed")));
    }
    if c_order { Ok(()) } else { Err(value_error(format!("{name} must be C-contiguous"))) }
}

/// The elements, in C order, of an array that must have `shape`.
pub fn elements<'a, T: Element, D: Dimension>(
    name: &str,
    array: &'a PyReadonlyArray<'_, T, D>,
    shape: &[usize],
) -> PyResult<&'a [T]> {
    check_layout(name, array.shape(), array.is_c_contiguous(), shape)?;
    Ok(array.as_slice()?)
}

/// As [`elements`], for writing.
pub fn elements_mut<'a, T: Element, D: Dimension>(
    name: &str,
    array: &'a mut PyReadwriteArray<'_, T, D>,
    shape: &[usize],
) -> PyResult<&'a mut [T]> {
    check_layout(name, array.shape(), array.is_c_contiguous(), shape)?;
    Ok(array.as_slice_mut()?)
}
