//! Sums and exponentials of arrays of any length.

use crate::math;
use crate::simd::{LANES, Level};

/// Eight running values, which the compiler keeps in vectors.
#[inline(always)]
fn reduce(values: &[f64], start: f64, join: impl Fn(f64, f64) -> f64) -> f64 {
    let (chunks, rest) = values.as_chunks::<8>();
    let mut lanes = [start; 8];
    for chunk in chunks {
        (0..8).for_each(|i| lanes[i] = join(lanes[i], chunk[i]));
    }
    lanes.iter().chain(rest).fold(start, |all, &value| join(all, value))
}

pub fn sum(values: &[f64]) -> f64 {
    reduce(values, 0.0, |a, b| a + b)
}

/// NaN is passed over.
pub fn max(values: &[f64]) -> f64 {
    reduce(values, f64::NEG_INFINITY, |a, b| if b > a { b } else { a })
}

/// Whether a log-density is neither NaN nor plus infinity.
#[inline(always)]
pub fn is_defined(log: f64) -> bool {
    log < f64::INFINITY
}

pub fn all_defined(logs: &[f64]) -> bool {
    logs.iter().fold(true, |all, &log| all & is_defined(log))
}

/// One of the vector functions of [`math`], after `before`.
#[inline(always)]
fn map(
    values: &[f64],
    before: impl Fn(f64) -> f64,
    function: fn(Level, &[f64], &mut [f64]),
) -> Vec<f64> {
    let (mut out, mut staged) = (vec![0.0; values.len().next_multiple_of(LANES)], [1.0; 256]);
    for (values, out) in values.chunks(256).zip(out.chunks_mut(256)) {
        staged.iter_mut().zip(values).for_each(|(staged, &value)| *staged = before(value));
        function(Level::active(), &staged[..out.len()], out);
    }
    out.truncate(values.len());
    out
}

pub fn ln(values: &[f64]) -> Vec<f64> {
    map(values, |value| value, math::log)
}

/// `exp(logs - shift)`.
pub fn exp(logs: &[f64], shift: f64) -> Vec<f64> {
    map(logs, |log| log - shift, math::exp)
}

/// The shares of the exponentials in their sum, and the logarithm of that sum.
pub fn normalised(logs: &[f64]) -> (Vec<f64>, f64) {
    let peak = max(logs);
    if peak == f64::NEG_INFINITY {
        return (vec![0.0; logs.len()], peak);
    }
    let mut masses = exp(logs, peak);
    let total = sum(&masses);
    let scale = 1.0 / total;
    masses.iter_mut().for_each(|mass| *mass *= scale);
    (masses, peak + total.ln())
}

pub fn log_sum(logs: &[f64]) -> f64 {
    normalised(logs).1
}

/// The values whose places are chosen.
pub fn kept<T: Copy>(values: &[T], chosen: &[bool]) -> Vec<T> {
    let mut out = Vec::new();
    extend_kept(&mut out, values, chosen);
    out
}

/// Without a branch, as the choices are often random.
pub fn extend_kept<T: Copy>(out: &mut Vec<T>, values: &[T], chosen: &[bool]) {
    let mut len = out.len();
    out.extend_from_slice(values);
    for (&value, &chosen) in values.iter().zip(chosen) {
        out[len] = value;
        len += usize::from(chosen);
    }
    out.truncate(len);
}

pub fn add(values: &mut [f64], added: &[f64]) {
    values.iter_mut().zip(added).for_each(|(value, added)| *value += added);
}

/// 0, and then the running sums.
pub fn cumulative(shares: &[f64]) -> Vec<f64> {
    let sums = shares.iter().scan(0.0, |sum, share| {
        *sum += share;
        Some(*sum)
    });
    std::iter::once(0.0).chain(sums).collect()
}

/// Where the first of the largest values is.
pub fn argmax(values: &[f64]) -> usize {
    let peak = max(values);
    values.iter().position(|&value| value == peak).unwrap_or(0)
}
