//! `Pacer`: how rows are cut into sub-steps.

use motes_core::engine::{self as core, Ladder, Shape};
use motes_core::tape::Frame;
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use crate::convert::failure_error;
use crate::program::Program;

#[pyclass(frozen, module = "motes._core")]
pub struct Pacer {
    longest: f64,
    marks: bool,
    ladder: Option<(Frame, Vec<f64>)>,
}

impl Pacer {
    pub fn for_shape(&self, shape: Shape) -> PyResult<core::Pacer> {
        let ladder =
            self.ladder.as_ref().map(|(frame, probes)| Ladder::new(frame.clone(), probes, shape));
        let mut pacer =
            core::Pacer::new(shape, self.longest, ladder.transpose().map_err(failure_error)?);
        pacer.marks = self.marks;
        Ok(pacer)
    }
}

#[pymethods]
impl Pacer {
    #[new]
    fn new(
        longest: f64,
        marks: bool,
        ladder: Option<(PyRef<Program>, PyReadonlyArray2<f64>)>,
    ) -> Self {
        let ladder = ladder
            .map(|(test, probes)| (test.frame(), probes.as_array().iter().copied().collect()));
        Self { longest, marks, ladder }
    }
}
