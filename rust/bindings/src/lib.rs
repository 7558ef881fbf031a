//! `motes._core`: conversions, errors and the GIL. The numerics are in `motes-core`.

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("SIMD_LEVEL", motes_core::simd::Level::active().name())?;
    Ok(())
}
