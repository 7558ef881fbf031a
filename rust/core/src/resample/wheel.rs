//! The roulette wheel (Volkov and Kudryavtseva).
//!
//! The weights lie around a circle. A pointer starts at the edge of a particle chosen uniformly,
//! and each draw moves it on by a uniform distance of up to twice the largest weight. The start
//! ignores the weights, so the first draws are biased; the bias does not grow with their number.

use super::Draw;
use crate::columns::BLOCK;
use crate::weights::{Weights, linear};

/// `rim` is working space, one number for each particle.
pub(super) fn spin(weights: &Weights, draw: Draw, rim: &mut [f64], out: &mut [u32]) {
    let rim = &mut rim[..weights.count()];
    let (mut circumference, mut largest) = (0.0, 0.0_f64);
    for (block, rim) in rim.chunks_mut(BLOCK).enumerate() {
        let factor = weights.factor(block, 1.0);
        for (edge, &weight) in rim.iter_mut().zip(weights.block(block)) {
            largest = largest.max(linear(weight) * factor);
            circumference += linear(weight) * factor;
            *edge = circumference;
        }
    }
    let mut stream = draw.serial_stream();
    let start = ((stream.uniform() * rim.len() as f64) as usize).min(rim.len() - 1);
    let mut pointer = start.checked_sub(1).map_or(0.0, |before| rim[before]);
    for ancestor in out {
        pointer += 2.0 * largest * stream.uniform();
        while pointer >= circumference {
            pointer -= circumference;
        }
        // A search gives what the paper's walk gives, whose cost grows with the largest weight.
        *ancestor = rim.partition_point(|&edge| edge <= pointer) as u32;
    }
}
