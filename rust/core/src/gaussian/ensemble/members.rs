//! Members as a mean and deviations, and a program's run over them.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::dispatch;
use crate::gaussian::quads::{self, Quad, flat, flat_mut, width, zeros};
use crate::math::wrap_scalar;
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::{Frame, Registers};

/// The most reflections in one random rotation.
const REFLECTIONS: usize = 16;

#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[Quad], b: &[Quad]) -> f64 {
    let mut sum = f64x4::splat(simd, 0.0);
    for (a, b) in a.iter().zip(b) {
        sum = a.load(simd).mul_add(b.load(simd), sum);
    }
    let [a, b, c, d]: [f64; 4] = sum.into();
    (a + b) + (c + d)
}

#[inline(always)]
pub fn scale<S: Simd>(simd: S, row: &mut [Quad], factor: f64) {
    row.iter_mut().for_each(|quad| quad.store(quad.load(simd) * factor));
}

/// Takes their mean off the values, and returns it. Equal values leave exact zeros.
pub fn centre(values: &mut [f64]) -> f64 {
    let first = values[0];
    let shift = values.iter().map(|value| value - first).sum::<f64>() / values.len() as f64;
    values.iter_mut().for_each(|value| *value = (*value - first) - shift);
    first + shift
}

#[derive(Clone, Debug)]
pub struct Ensemble {
    pub mean: Vec<f64>,
    /// A row for each component, with an entry for each member.
    pub(super) deviations: Vec<Quad>,
    pub count: usize,
}

impl Ensemble {
    pub fn new(size: usize, count: usize) -> Self {
        Self { mean: vec![0.0; size], deviations: zeros(size, count), count }
    }

    /// `deviations` is (size, count) in C order.
    pub fn set(&mut self, mean: &[f64], deviations: &[f64]) {
        self.mean.copy_from_slice(mean);
        quads::pad(deviations, mean.len(), self.count, &mut self.deviations);
    }

    pub fn write_deviations(&self, out: &mut [f64]) {
        quads::unpad(&self.deviations, self.mean.len(), self.count, out);
    }

    #[inline(always)]
    pub(super) fn row(&self, index: usize) -> &[Quad] {
        &self.deviations[index * width(self.count)..][..width(self.count)]
    }

    #[inline(always)]
    pub(super) fn row_mut(&mut self, index: usize) -> &mut [Quad] {
        &mut self.deviations[index * width(self.count)..][..width(self.count)]
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.mean.copy_from_slice(&other.mean);
        self.deviations.copy_from_slice(&other.deviations);
    }

    pub(super) fn is_finite(&self) -> bool {
        let squares = dispatch!(Level::active(), simd => {
            dot(simd, &self.deviations, &self.deviations)
        });
        squares.is_finite() && self.mean.iter().all(|value| value.is_finite())
    }

    pub(super) fn wrap(&mut self, angles: &[usize]) {
        angles.iter().for_each(|&angle| self.mean[angle] = wrap_scalar(self.mean[angle]));
    }

    /// Of the first components, as many as `out` has.
    pub fn write_variances(&self, out: &mut [f64]) {
        dispatch!(Level::active(), simd => for (i, out) in out.iter_mut().enumerate() {
            *out = dot(simd, self.row(i), self.row(i)) / (self.count - 1) as f64;
        });
    }

    /// Of the first `size` components.
    pub fn write_covariance(&self, size: usize, out: &mut [f64]) {
        dispatch!(Level::active(), simd => for i in 0..size {
            for j in 0..=i {
                let entry = dot(simd, self.row(i), self.row(j)) / (self.count - 1) as f64;
                (out[i * size + j], out[j * size + i]) = (entry, entry);
            }
        });
    }

    /// Makes a mean and deviations of rows that hold the members themselves.
    fn settle(&mut self, angles: &[usize]) {
        let count = self.count;
        for index in 0..self.mean.len() {
            let values = &mut flat_mut(self.row_mut(index))[..count];
            if angles.binary_search(&index).is_ok() {
                let [sine, cosine] =
                    [f64::sin, f64::cos].map(|part| values.iter().copied().map(part).sum::<f64>());
                let direction = sine.atan2(cosine);
                values.iter_mut().for_each(|it| *it = direction + wrap_scalar(*it - direction));
            }
            self.mean[index] = centre(values);
        }
        self.wrap(angles);
    }
}

/// Mixes the members of all the ensembles alike, which keeps their means and covariances.
///
/// Without it, a nonlinear model tends to leave the whole spread to one stray member.
pub fn rotate(ensembles: &mut [Ensemble], stream: &mut Stream) {
    let count = ensembles[0].count;
    let mut mirrors = zeros(REFLECTIONS.min(count - 1), count);
    dispatch!(Level::active(), simd => {
        for mirror in mirrors.chunks_exact_mut(width(count)) {
            stream.fill_normal(Level::active(), &mut flat_mut(mirror)[..count]);
            centre(&mut flat_mut(mirror)[..count]);
            let square = dot(simd, mirror, mirror);
            scale(simd, mirror, if square > 0.0 { (2.0 / square).sqrt() } else { 0.0 });
            for ensemble in ensembles.iter_mut() {
                for row in ensemble.deviations.chunks_exact_mut(width(count)) {
                    let along = dot(simd, row, mirror);
                    quads::add_scaled(simd, row, -along, mirror);
                }
            }
        }
    });
}

/// A program over the members, with its working space.
pub struct Mapping {
    pub frame: Frame,
    /// The outputs that are angles, in order.
    pub angles: Vec<usize>,
    registers: Registers,
    inputs: Vec<f64>,
    outputs: Vec<f64>,
    stride: usize,
}

impl Mapping {
    pub fn new(frame: Frame, angles: Vec<usize>, count: usize) -> Self {
        let (program, stride) = (frame.program(), padded(count).min(BLOCK));
        Self {
            registers: Registers::new([program]).expect("a program's registers are few"),
            inputs: vec![0.0; program.n_varying() * stride],
            outputs: vec![0.0; program.n_outputs() * stride],
            stride,
            angles,
            frame,
        }
    }

    /// `turning` are the inputs that are angles. Draws come from the streams of `key`.
    pub fn apply(
        &mut self,
        row: &[f64],
        key: (u64, u64),
        (from, turning): (&Ensemble, &[usize]),
        to: &mut Ensemble,
    ) {
        self.frame.prepare(row);
        let (program, stride) = (self.frame.program(), self.stride);
        for start in (0..to.count).step_by(BLOCK) {
            let len = BLOCK.min(to.count - start);
            for (i, column) in self.inputs.chunks_exact_mut(stride).enumerate() {
                // The spare lanes hold the mean, where a loop in the model is as short as any.
                column.fill(from.mean[i]);
                let deviations = &flat(from.row(i))[start..][..len];
                column.iter_mut().zip(deviations).for_each(|(value, it)| *value += it);
            }
            for &angle in turning {
                let column = &mut self.inputs[angle * stride..][..stride];
                column.iter_mut().for_each(|value| *value = wrap_scalar(*value));
            }
            let inputs = Columns::new(&self.inputs, stride, program.n_varying(), padded(len));
            let mut outputs =
                ColumnsMut::new(&mut self.outputs, stride, program.n_outputs(), padded(len));
            let stream = &mut Stream::new(key.0, key.1, (start / BLOCK) as u64);
            let registers = &mut self.registers;
            self.frame.run(Level::active(), registers, stream, inputs, &mut outputs, &mut []);
            for (i, column) in self.outputs.chunks_exact(stride).enumerate() {
                flat_mut(to.row_mut(i))[start..][..len].copy_from_slice(&column[..len]);
            }
        }
        to.settle(&self.angles);
    }
}
