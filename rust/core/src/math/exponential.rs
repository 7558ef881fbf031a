//! The exponential function, and its use for particle weights.
//!
//! A weight too small for an `f64` is not lost: a positive number is a weight, and a negative one
//! is the logarithm of a tiny weight.

use super::{kernels, pack::Pack, pack::set_bits, vectorized};
use crate::simd::{LANES, Level};

/// Below this log-weight, [`weigh`] keeps the logarithm, as the weight would soon underflow.
pub const WEIGHT_CUT: f64 = -700.0;

pub fn exp(level: Level, x: &[f64], out: &mut [f64]) {
    debug_assert!(out.len().is_multiple_of(LANES));
    match level {
        Level::Vector(token) => vectorized!(token, {
            let (inputs, outs) = (x.as_chunks::<LANES>().0, out.as_chunks_mut::<LANES>().0);
            for (input, out) in inputs.iter().zip(&mut *outs) {
                kernels::reduce_exp(Pack::<4>::load(token, input)).store(out);
            }
            for (input, out) in inputs.iter().zip(outs) {
                let x = Pack::<4>::load(token, input);
                let value = kernels::exp_in_range(x, Pack::load(token, out));
                value.store(out);
                let unusual = x.beyond(708.0);
                if unusual.any() {
                    // Densities underflow all the time, so that must not cost a scalar call.
                    let vanishes = x.below(-746.0);
                    value.without(vanishes).store(out);
                    let rest = set_bits(unusual.without(vanishes).bitmask());
                    rest.for_each(|lane| out[lane] = input[lane].exp());
                }
            }
        }),
        Level::Portable => out.iter_mut().zip(x).for_each(|(out, x)| *out = x.exp()),
    }
}

/// Turns log-weights into weights; [`unweigh`] is the inverse.
///
/// With `d = log_weight - shift` (at most 0, never NaN) it writes `exp(d)`, or `d` itself below
/// [`WEIGHT_CUT`]. Returns the sum and the sum of squares of the positive values written.
pub fn weigh(level: Level, log_weights: &[f64], shift: f64, out: &mut [f64]) -> (f64, f64) {
    debug_assert!(out.len().is_multiple_of(LANES));
    match level {
        Level::Vector(token) => vectorized!(token, {
            let inputs = log_weights.as_chunks::<LANES>().0;
            let outs = out.as_chunks_mut::<LANES>().0;
            let mut lowest = Pack::<4>::splat(token, 0.0);
            for (input, out) in inputs.iter().zip(&mut *outs) {
                let d = Pack::<4>::load(token, input) - shift;
                lowest = lowest.min(d);
                kernels::reduce_exp(d).store(out);
            }
            let has_tiny = lowest.below(WEIGHT_CUT).any();
            let mut sums = Pack::<1>::splat(token, 0.0);
            let mut squares = sums;
            for (input, out) in inputs.iter().zip(outs) {
                let d = Pack::<4>::load(token, input) - shift;
                let mut weights = kernels::exp_in_range(d, Pack::load(token, out));
                weights.store(out);
                if has_tiny {
                    let d = Pack::<4>::load(token, input) - shift;
                    let tiny = d.below(WEIGHT_CUT);
                    weights = weights.without(tiny);
                    (weights | (d & tiny)).store(out);
                }
                for index in 0..4 {
                    let part = weights.part(index);
                    sums = sums + part;
                    squares = part.mul_add(part, squares);
                }
            }
            (sums.sum(), squares.sum())
        }),
        Level::Portable => {
            let (mut sum, mut squares) = (0.0, 0.0);
            for (out, log_weight) in out.iter_mut().zip(log_weights) {
                *out = log_weight - shift;
                if *out >= WEIGHT_CUT {
                    *out = out.exp();
                    sum += *out;
                    squares += *out * *out;
                }
            }
            (sum, squares)
        }
    }
}

/// The log-weights behind what [`weigh`] wrote, plus `shift`.
pub fn unweigh(level: Level, weights: &[f64], shift: f64, out: &mut [f64]) {
    debug_assert!(out.len().is_multiple_of(LANES));
    match level {
        Level::Vector(token) => vectorized!(token, {
            let outs = out.as_chunks_mut::<LANES>().0;
            for (weights, out) in weights.as_chunks::<LANES>().0.iter().zip(outs) {
                let weights = Pack::<4>::load(token, weights);
                (weights.select(weights, kernels::log(weights).0) + shift).store(out);
            }
        }),
        Level::Portable => {
            for (out, &weight) in out.iter_mut().zip(weights) {
                *out = if weight < 0.0 { weight } else { weight.ln() } + shift;
            }
        }
    }
}
