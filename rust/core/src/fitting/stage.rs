//! A map from one Gaussian to another, and the way back through it.

use super::moments::{Moments, ROUND_OFF, Sensor, zeroed};
use crate::learning::dense::add_scaled;
use crate::tape::Frame;

/// The entries of a matrix that are not always 0, row by row.
#[derive(Clone, Debug)]
pub struct Pattern {
    /// Where each row's entries begin, and then their number.
    pub starts: Vec<usize>,
    pub columns: Vec<usize>,
}

impl Pattern {
    fn row(&self, index: usize) -> std::ops::Range<usize> {
        self.starts[index]..self.starts[index + 1]
    }

    /// Each entry's row and column.
    fn entries(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..self.starts.len() - 1)
            .flat_map(|i| self.columns[self.row(i)].iter().map(move |&j| (i, j)))
    }
}

/// `mean' = offset + slope mean` and `cov' = slope cov slope' + noise`.
///
/// A law that is not linear has no slope. Its offset and noise then depend on the Gaussian.
#[derive(Clone, Debug)]
pub struct Stage {
    /// Gives the terms: the offsets, the slope's entries, and the noise's on and above the
    /// diagonal. It reads a row, and after that the mean and the covariance if it needs them.
    terms: Frame,
    /// Reads the same and then the terms' adjoints. Gives the adjoints of the mean and the
    /// covariance if it read them, and then those of `parameters`.
    back: Frame,
    parameters: Vec<usize>,
    /// The places in a row that it reads.
    reads: Vec<usize>,
    slope: Pattern,
    noise: Pattern,
    row_len: usize,
    values: Vec<f64>,
    is_current: bool,
    /// Of the terms, summed over the rows for which they have stayed the same.
    adjoints: Vec<f64>,
    is_owing: bool,
    scratch: [Vec<f64>; 2],
}

impl Stage {
    pub fn new(
        [terms, back]: [Frame; 2],
        parameters: Vec<usize>,
        reads: Vec<usize>,
        [slope, noise]: [Pattern; 2],
        row_len: usize,
    ) -> Self {
        let count = terms.program().n_outputs();
        assert_eq!(count + 1, slope.starts.len() + slope.columns.len() + noise.columns.len());
        let (values, adjoints, scratch) = (vec![0.0; count], vec![0.0; count], Default::default());
        let (is_current, is_owing) = (false, false);
        Self {
            terms,
            back,
            parameters,
            reads,
            slope,
            noise,
            row_len,
            values,
            is_current,
            adjoints,
            is_owing,
            scratch,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.slope.starts.len() - 1
    }

    fn reads_state(&self) -> bool {
        self.terms.program().n_shared() > self.row_len
    }

    pub(super) fn set_parameters(&mut self, values: &[f64]) {
        self.terms.set_parameters(values);
        self.back.set_parameters(values);
        self.adjoints.fill(0.0);
        (self.is_current, self.is_owing) = (false, false);
    }

    /// Brings the terms up to date, having passed what the old ones owe on to `gradient`.
    pub(super) fn visit(&mut self, row: &[f64], state: &Moments, gradient: &mut [f64]) {
        let (reads_state, inputs) = (self.reads_state(), self.terms.shared_mut());
        let same = self.reads.iter().all(|&at| inputs[at].to_bits() == row[at].to_bits());
        if same && self.is_current && !reads_state {
            return;
        }
        self.settle(None, gradient);
        let given = row.iter().chain(&state.mean).chain(&state.cov);
        self.terms.shared_mut().iter_mut().zip(given).for_each(|(slot, value)| *slot = *value);
        self.terms.refresh();
        self.values
            .iter_mut()
            .zip(self.terms.scalar_outputs())
            .for_each(|(slot, value)| *slot = value);
        self.is_current = true;
    }

    /// Passes the terms' adjoints on, to `gradient` and to the Gaussian that they were read from.
    pub(super) fn settle(&mut self, state: Option<&mut Moments>, gradient: &mut [f64]) {
        if !std::mem::take(&mut self.is_owing) {
            return;
        }
        if self.back.program().n_outputs() > 0 {
            let given = self.terms.shared_mut().iter().chain(&self.adjoints);
            self.back.shared_mut().iter_mut().zip(given).for_each(|(slot, value)| *slot = *value);
            self.back.refresh();
            let mut found = self.back.scalar_outputs();
            if let Some(Moments { mean, cov, .. }) = state {
                mean.iter_mut().chain(cov).for_each(|slot| *slot += found.next().unwrap_or(0.0));
            }
            self.parameters.iter().zip(found).for_each(|(&index, value)| gradient[index] += value);
        }
        self.adjoints.fill(0.0);
    }

    /// Sets `scratch[0]` to `slope matrix`, for a matrix with `n` columns.
    fn times(&mut self, matrix: &[f64], n: usize) {
        let size = self.size();
        let out = zeroed(&mut self.scratch[0], size * n);
        for ((i, j), &value) in self.slope.entries().zip(&self.values[size..]) {
            add_scaled(&mut out[i * n..][..n], value, &matrix[j * n..][..n]);
        }
    }

    /// `visit` has been called.
    pub(super) fn apply(&mut self, from: &Moments, to: &mut Moments) {
        let (n, size) = (from.mean.len(), self.size());
        to.clear(size, from.sources());
        self.times(&from.cov, n);
        let (offsets, rest) = self.values.split_at(size);
        let (slopes, noises) = rest.split_at(self.slope.columns.len());
        to.mean.copy_from_slice(offsets);
        for ((i, j), &value) in self.slope.entries().zip(slopes) {
            to.mean[i] += value * from.mean[j];
            let column = self.scratch[0][j..].iter().step_by(n);
            to.cov[i * size..][..=i]
                .iter_mut()
                .zip(column)
                .for_each(|(out, it)| *out += value * it);
            for (out, source) in to.wide.chunks_mut(size).zip(from.wide.chunks(n)) {
                out[i] += value * source[j];
            }
        }
        self.noise.entries().zip(noises).for_each(|((i, j), value)| to.cov[j * size + i] += value);
        for i in 0..size {
            (0..i).for_each(|j| to.cov[j * size + i] = to.cov[i * size + j]);
        }
    }

    /// Clears the diffuse loadings that `apply` left as round-off, which would pass for real ones.
    pub(super) fn clear_round_off(&mut self, from: &Moments, to: &mut Moments) {
        let (n, size) = (from.mean.len(), self.size());
        let square = |wide: &[f64], j: usize, width| -> f64 {
            wide.iter().skip(j).step_by(width).map(|it| it * it).sum()
        };
        let sizes = zeroed(&mut self.scratch[0], size);
        for ((i, j), value) in self.slope.entries().zip(&self.values[size..]) {
            sizes[i] += value * value * square(&from.wide, j, n);
        }
        for (i, own) in sizes.iter().enumerate() {
            if square(&to.wide, i, size) < ROUND_OFF * ROUND_OFF * own {
                to.wide.iter_mut().skip(i).step_by(size).for_each(|entry| *entry = 0.0);
            }
        }
    }

    /// From the adjoint of what `apply` made of `from`, to that of `from`.
    pub(super) fn undo(
        &mut self,
        from: &Moments,
        after: &Moments,
        before: &mut Moments,
        gradient: &mut [f64],
    ) {
        let (n, size) = (from.mean.len(), self.size());
        before.clear(n, from.sources());
        let is_live = self.back.program().n_outputs() > 0;
        // (slope' after), as (n, size).
        let pulled = zeroed(&mut self.scratch[1], n * size);
        for ((i, j), &value) in self.slope.entries().zip(&self.values[size..]) {
            add_scaled(&mut pulled[j * size..][..size], value, &after.cov[i * size..][..size]);
        }
        let (offsets, rest) = self.adjoints.split_at_mut(size);
        let (slopes, noises) = rest.split_at_mut(self.slope.columns.len());
        add_scaled(offsets, 1.0, &after.mean);
        for (((i, j), &value), adjoint) in
            self.slope.entries().zip(&self.values[size..]).zip(slopes)
        {
            before.mean[j] += value * after.mean[i];
            let column = pulled[i..].iter().step_by(size);
            before.cov[j * n..][..n]
                .iter_mut()
                .zip(column.clone())
                .for_each(|(out, it)| *out += value * it);
            for ((back, later), source) in
                before.wide.chunks_mut(n).zip(after.wide.chunks(size)).zip(from.wide.chunks(n))
            {
                back[j] += value * later[i];
                *adjoint += later[i] * source[j];
            }
            if is_live {
                let through: f64 = column.zip(&from.cov[j * n..][..n]).map(|(a, b)| a * b).sum();
                *adjoint += after.mean[i] * from.mean[j] + 2.0 * through;
            }
        }
        for ((i, j), adjoint) in self.noise.entries().zip(noises) {
            *adjoint += after.cov[i * size + j] * if i == j { 1.0 } else { 2.0 };
        }
        self.is_owing = true;
        if self.reads_state() {
            self.settle(Some(before), gradient);
        }
    }

    /// Output `index` of a linear stage whose noise has its whole diagonal and nothing else.
    pub(super) fn sensor(&mut self, index: usize, observed: f64) -> (Sensor<'_>, &mut [f64]) {
        let (size, entries) = (self.size(), self.slope.row(index));
        let sensor = Sensor {
            columns: &self.slope.columns[entries.clone()],
            slopes: &self.values[size..][entries.clone()],
            variance: self.values[size + self.slope.columns.len() + index],
            value: observed - self.values[index],
        };
        (sensor, &mut self.adjoints[size..][entries])
    }

    /// Adds to the adjoints of that output's offset and variance.
    pub(super) fn owe(&mut self, index: usize, (offset, variance): (f64, f64)) {
        let noises = self.size() + self.slope.columns.len();
        self.adjoints[index] += offset;
        self.adjoints[noises + index] += variance;
        self.is_owing = true;
    }
}
