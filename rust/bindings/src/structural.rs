//! The search for a structural model's variances.

use motes_core::structural::{HEAD, Prior, Series, VAGUE, predict, residuals, search};
use numpy::{
    PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyReadwriteArray3, PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, value_error};

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(search_structural, module)?)?;
    module.add_function(wrap_pyfunction!(predict_structural, module)?)?;
    module.add("VAGUE_LEVEL", VAGUE)
}

/// The values, the steps, the shifts, the design and the damping.
type Given<'py> = (
    PyReadonlyArray1<'py, f64>,
    PyReadonlyArray1<'py, f64>,
    PyReadonlyArray1<'py, bool>,
    PyReadonlyArray2<'py, f64>,
    f64,
);

fn series<'a>((y, steps, shifts, design, damping): &'a Given) -> PyResult<Series<'a>> {
    let (count, width) = (y.len(), design.shape()[1]);
    Ok(Series {
        y: elements("y", y, &[count])?,
        steps: elements("steps", steps, &[count])?,
        shifts: elements("shifts", shifts, &[count])?,
        design: elements("design", design, &[count, width])?,
        width,
        damping: *damping,
    })
}

/// Gives the point, the settings, the scale and the evidence. `out` (3, 2, rows) gets the
/// innovations, the outliers and the shifts, each with its variances.
#[pyfunction]
fn search_structural(
    py: Python<'_>,
    given: Given,
    centre: PyReadonlyArray1<f64>,
    loadings: PyReadonlyArray2<f64>,
    start: Vec<f64>,
    mut out: PyReadwriteArray3<f64>,
) -> PyResult<(Vec<f64>, Vec<f64>, f64, f64)> {
    let series = series(&given)?;
    let size = HEAD + 2 * series.width;
    let prior = Prior {
        centre: elements("centre", &centre, &[size])?,
        loadings: elements("loadings", &loadings, &[size, start.len()])?,
    };
    let out = elements_mut("out", &mut out, &[3, 2, series.y.len()])?;
    let work = || {
        let found = search(&series, prior, &start)?;
        let rest = residuals(&series, &found.settings);
        out.copy_from_slice(&[rest.innovations, rest.outliers, rest.shifts].concat().concat());
        Some((found.point, found.settings, found.scale, found.evidence))
    };
    detached(py, work)?.ok_or_else(|| value_error("the likelihood of the series is not finite"))
}

/// Gives the last state. `out` (2, rows) gets the forecasts' means and relative variances.
#[pyfunction]
fn predict_structural(
    py: Python<'_>,
    given: Given,
    settings: PyReadonlyArray1<f64>,
    origins: PyReadonlyArray1<usize>,
    mut out: PyReadwriteArray2<f64>,
) -> PyResult<Vec<f64>> {
    let series = series(&given)?;
    let count = series.y.len();
    let settings = elements("settings", &settings, &[HEAD + 2 * series.width])?;
    let origins = elements("origins", &origins, &[count])?;
    let (means, variances) = elements_mut("out", &mut out, &[2, count])?.split_at_mut(count);
    detached(py, || predict(&series, settings, origins, [means, variances]))
}
