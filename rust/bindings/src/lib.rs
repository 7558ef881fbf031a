//! `motes._core`: conversions, errors and the GIL. The numerics are in `motes-core`.

mod branching;
mod callback;
mod convert;
mod engine;
mod fitting;
mod gaussian;
mod graph;
mod grid;
mod learning;
mod localization;
mod pace;
mod particle;
mod posterior;
mod program;
mod regularize;
mod resample;
mod self_organizing;
mod simulate;
mod structural;
mod views;

use pyo3::prelude::*;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("SIMD_LEVEL", motes_core::simd::Level::active().name())?;
    module.add("MAX_THREADS", motes_core::parallel::MAX_THREADS)?;
    module.add_function(wrap_pyfunction!(default_threads, module)?)?;
    module.add_function(wrap_pyfunction!(graph::walk, module)?)?;
    module.add_class::<program::Program>()?;
    module.add_class::<engine::Engine>()?;
    module.add_class::<callback::CallbackEngine>()?;
    module.add_class::<pace::Pacer>()?;
    posterior::register(module)?;
    gaussian::register(module)?;
    fitting::register(module)?;
    localization::register(module)?;

    module.add_class::<branching::BranchingEngine>()?;
    module.add_class::<grid::GridEngine>()?;
    module.add("N_STRAYS", motes_core::grid::N_STRAYS)?;
    module.add("ESCAPED", motes_core::grid::ESCAPED)?;
    module.add_class::<particle::ParticleEngine>()?;
    module.add("StepFailure", module.py().get_type::<convert::StepFailure>())?;
    module.add("BLOCK", motes_core::columns::BLOCK)?;
    module.add("MAX_PARTICLES", motes_core::resample::MAX_PARTICLES)?;
    module.add("RESAMPLING", motes_core::resample::Scheme::NAMED.map(|(name, _)| name))?;
    module.add_function(wrap_pyfunction!(regularize::regularize, module)?)?;
    module.add_function(wrap_pyfunction!(resample::resample, module)?)?;
    module.add_class::<learning::LearningEngine>()?;
    module.add_class::<self_organizing::PolynomialBank>()?;
    module.add_class::<simulate::Simulator>()?;
    structural::register(module)?;
    Ok(())
}

#[pyfunction]
fn default_threads() -> usize {
    motes_core::parallel::default_threads()
}
