//! The numerical core of motes. Nothing in this crate knows about Python.

pub mod math;
pub mod random;
pub mod simd;
