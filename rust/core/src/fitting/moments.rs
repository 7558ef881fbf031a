//! A Gaussian in the form that the gradient is taken in, and its update by one number.

use std::f64::consts::TAU;

use crate::learning::dense::{add_scaled, dot};

/// A diffuse loading below this share of the terms that it was summed from is round-off.
const CANCELLED: f64 = 1e-8;
/// The same, for a state's loading on all the sources.
pub(super) const ROUND_OFF: f64 = 1e-12;

/// The covariance is `cov + wide' wide`. Kept apart, a vague prior costs `cov` no digits, and a
/// diffuse one is the limit in which `wide` outweighs all else. Adjoints have the same form.
#[derive(Clone, Debug, Default)]
pub(super) struct Moments {
    pub mean: Vec<f64>,
    pub cov: Vec<f64>,
    pub wide: Vec<f64>,
}

/// The numbers that the way back needs, last in first out.
#[derive(Debug, Default)]
pub(super) struct Stack(pub Vec<f64>);

impl Stack {
    pub fn push(&mut self, values: &[f64]) {
        self.0.extend_from_slice(values);
        self.0.push(values.len() as f64);
    }

    pub fn pop(&mut self, into: &mut Vec<f64>) {
        let len = self.0.pop().expect("every pop has its push") as usize;
        into.clear();
        into.extend(self.0.drain(self.0.len() - len..));
    }

    pub fn pop_numbers<const N: usize>(&mut self) -> [f64; N] {
        let first = self.0.len() - N;
        let numbers = std::array::from_fn(|index| self.0[first + index]);
        self.0.truncate(first);
        numbers
    }
}

pub(super) fn zeroed(values: &mut Vec<f64>, len: usize) -> &mut [f64] {
    values.clear();
    values.resize(len, 0.0);
    values
}

impl Moments {
    pub fn clear(&mut self, n: usize, sources: usize) {
        zeroed(&mut self.mean, n);
        zeroed(&mut self.cov, n * n);
        zeroed(&mut self.wide, sources * n);
    }

    pub fn sources(&self) -> usize {
        self.wide.len() / self.mean.len().max(1)
    }

    pub fn push(&self, stack: &mut Stack) {
        [&self.mean, &self.cov, &self.wide].into_iter().for_each(|part| stack.push(part));
    }

    pub fn pop(&mut self, stack: &mut Stack) {
        [&mut self.wide, &mut self.cov, &mut self.mean]
            .into_iter()
            .for_each(|part| stack.pop(part));
    }

    /// Becomes the first `n` components of `other`, with zeros for any that it lacks.
    pub fn take_leading(&mut self, other: &Self, n: usize) {
        self.clear(n, other.sources());
        let (size, shared) = (other.mean.len(), n.min(other.mean.len()));
        self.mean[..shared].copy_from_slice(&other.mean[..shared]);
        for (ours, theirs) in [(&mut self.cov, &other.cov), (&mut self.wide, &other.wide)] {
            for (ours, theirs) in ours.chunks_mut(n).zip(theirs.chunks(size)) {
                ours[..shared].copy_from_slice(&theirs[..shared]);
            }
        }
    }

    /// Adds `scale (a b' + b a')` to the covariance.
    fn add_symmetric(&mut self, scale: f64, a: &[f64], b: &[f64]) {
        for (i, row) in self.cov.chunks_exact_mut(a.len()).enumerate() {
            let (a_i, b_i) = (scale * a[i], scale * b[i]);
            row.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (a, b))| *out += a_i * b + b_i * a);
        }
    }
}

/// One observed number: `offset + Σ slope x[column] + noise`.
pub(super) struct Sensor<'a> {
    pub columns: &'a [usize],
    pub slopes: &'a [f64],
    pub variance: f64,
    /// The observed value less the offset.
    pub value: f64,
}

impl Sensor<'_> {
    fn read(&self, state: &[f64]) -> f64 {
        self.columns.iter().zip(self.slopes).map(|(&j, slope)| slope * state[j]).sum()
    }

    fn add_to(&self, out: &mut [f64], scale: f64) {
        self.columns.iter().zip(self.slopes).for_each(|(&j, slope)| out[j] += scale * slope);
    }
}

/// Conditions on one number at a time, in Joseph's form, and takes that step back.
#[derive(Debug, Default)]
pub(super) struct Updater {
    /// `cov h`, `wide h`, and the gain.
    cross: Vec<f64>,
    loads: Vec<f64>,
    gain: Vec<f64>,
    /// The covariance changes by `-(gain shift' + shift gain')`.
    shift: Vec<f64>,
    back: [Vec<f64>; 2],
}

impl Updater {
    /// The log-likelihood. `diffuse` counts the directions that are still diffuse, if any were.
    pub fn update(
        &mut self,
        state: &mut Moments,
        sensor: &Sensor,
        diffuse: &mut Option<usize>,
        stack: &mut Stack,
    ) -> f64 {
        let (n, Self { cross, loads, gain, shift, .. }) = (state.mean.len(), self);
        zeroed(cross, n);
        for (&j, &slope) in sensor.columns.iter().zip(sensor.slopes) {
            add_scaled(cross, slope, &state.cov[j * n..][..n]);
        }
        let (innovation, spread) =
            (sensor.value - sensor.read(&state.mean), sensor.read(cross) + sensor.variance);
        loads.clear();
        loads.extend(state.wide.chunks(n).map(|source| sensor.read(source)));
        let mut weight = 1.0;
        if let Some(left) = diffuse.as_mut().filter(|_| !loads.is_empty()) {
            let size = |source: &[f64]| -> f64 {
                sensor
                    .columns
                    .iter()
                    .zip(sensor.slopes)
                    .map(|(&j, h)| (h * source[j]).powi(2))
                    .sum()
            };
            let sizes = state.wide.chunks(n).map(size).sum::<f64>();
            if *left > 0 && dot(loads, loads) > CANCELLED.powi(2) * sizes {
                (weight, *left) = (0.0, *left - 1);
            } else {
                loads.clear();
            }
        }
        let variance = dot(loads, loads) + weight * spread;
        if variance <= 0.0 {
            stack.0.extend([0.0; 4]);
            // A value that was known already must be just that.
            return if innovation.abs() <= 1e-9 * sensor.value.abs() { 0.0 } else { f64::NAN };
        }
        add_scaled(zeroed(gain, n), weight / variance, cross);
        for (source, load) in state.wide.chunks(n).zip(&*loads) {
            add_scaled(gain, load / variance, source);
        }
        stack.push(&state.wide);
        [&*cross, loads, gain].into_iter().for_each(|part| stack.push(part));
        stack.0.extend([innovation, spread, variance, weight]);

        add_scaled(&mut state.mean, innovation, gain);
        shift.clone_from(cross);
        add_scaled(shift, -0.5 * spread, gain);
        state.add_symmetric(-1.0, gain, shift);
        for (j, gain) in gain.iter().enumerate().filter(|_| !loads.is_empty()) {
            let (mut before, mut after) = (0.0, 0.0);
            for (entry, load) in state.wide[j..].iter_mut().step_by(n).zip(&*loads) {
                before += *entry * *entry;
                *entry -= load * gain;
                after += *entry * *entry;
            }
            if weight == 0.0 && after < ROUND_OFF.powi(2) * before {
                state.wide[j..].iter_mut().step_by(n).for_each(|entry| *entry = 0.0);
            }
        }
        -0.5 * ((TAU * variance).ln() + weight * innovation * innovation / variance)
    }

    /// Takes `state` and `adjoint` back to before an `update`, whose log-likelihood counts `share`
    /// times. Adds to the slopes' adjoints, and returns those of the offset and the variance.
    pub fn undo(
        &mut self,
        (state, adjoint): (&mut Moments, &mut Moments),
        sensor: &Sensor,
        share: f64,
        slopes: &mut [f64],
        stack: &mut Stack,
    ) -> (f64, f64) {
        let [innovation, spread, variance, weight] = stack.pop_numbers();
        if variance == 0.0 {
            return (0.0, 0.0);
        }
        let (n, Self { cross, loads, gain, shift, back: [to_gain, to_cross] }) =
            (state.mean.len(), self);
        [&mut *gain, loads, cross, &mut state.wide].into_iter().for_each(|part| stack.pop(part));
        shift.clone_from(cross);
        add_scaled(shift, -0.5 * spread, gain);
        state.add_symmetric(1.0, gain, shift);
        add_scaled(&mut state.mean, -innovation, gain);

        // `to_x` is the derivative of the whole log-likelihood by x.
        add_scaled(shift, -0.5 * spread, gain);
        add_scaled(zeroed(to_gain, n), innovation, &adjoint.mean);
        zeroed(to_cross, n);
        for (i, row) in adjoint.cov.chunks_exact(n).enumerate() {
            add_scaled(to_gain, -2.0 * shift[i], row);
            add_scaled(to_cross, -2.0 * gain[i], row);
        }
        for (source, load) in adjoint.wide.chunks(n).zip(&*loads) {
            add_scaled(to_gain, -load, source);
        }
        let surprise = weight * innovation / variance;
        let to_innovation = dot(gain, &adjoint.mean) - share * surprise;
        let to_variance =
            -dot(to_gain, gain) / variance - 0.5 * share * (1.0 / variance - surprise * surprise);
        let to_spread = weight * to_variance - 0.5 * dot(gain, to_cross);
        add_scaled(to_cross, weight / variance, to_gain);
        sensor.add_to(to_cross, to_spread);
        for ((source, back), load) in
            state.wide.chunks(n).zip(adjoint.wide.chunks_mut(n)).zip(&*loads)
        {
            let to_load =
                2.0 * to_variance * load + dot(source, to_gain) / variance - dot(back, gain);
            add_scaled(back, load / variance, to_gain);
            sensor.add_to(back, to_load);
            slopes
                .iter_mut()
                .zip(sensor.columns)
                .for_each(|(slope, &j)| *slope += to_load * source[j]);
        }
        for (index, &j) in sensor.columns.iter().enumerate() {
            slopes[index] += to_spread * cross[j] + dot(&state.cov[j * n..][..n], to_cross)
                - to_innovation * state.mean[j];
            let half = 0.5 * sensor.slopes[index];
            add_scaled(&mut adjoint.cov[j * n..][..n], half, to_cross);
            let column = adjoint.cov[j..].iter_mut().step_by(n);
            column.zip(&*to_cross).for_each(|(entry, value)| *entry += half * value);
        }
        sensor.add_to(&mut adjoint.mean, -to_innovation);
        (-to_innovation, to_spread)
    }
}
