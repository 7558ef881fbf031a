//! The numerical core of motes. Nothing in this crate knows about Python.

pub mod branching;
pub mod columns;
pub mod engine;
pub mod fitting;
pub mod gaussian;
pub mod geometry;
pub mod grid;
pub mod learning;
pub mod localization;
pub mod math;
pub mod memory;
pub mod parallel;
pub mod particle;
pub mod posterior;
pub mod random;
pub mod resample;
pub mod self_organizing;
pub mod simd;
pub mod simulate;
pub mod structural;
pub mod tape;
pub mod weights;
