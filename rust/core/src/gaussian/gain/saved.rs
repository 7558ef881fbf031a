//! The filter's state as named arrays.

use super::design::Criterion;
use super::filter::GainFilter;
use super::matrix::Matrix;
use crate::gaussian::quads::{flat, flat_mut};

/// With zeros for any further sources, up to `rows`.
fn transposed(matrix: &Matrix, rows: usize, columns: usize) -> Vec<f64> {
    let (mut whole, mut values) = (Matrix::zeros(rows, columns), vec![0.0; rows * columns]);
    whole.add(0, matrix);
    whole.write_transposed(&mut values);
    values
}

impl GainFilter {
    /// The sources that the H-infinity filter adds to its first case after an update.
    fn widening(&self) -> usize {
        let widens = matches!(self.criterion, Criterion::HInfinity(gamma) if gamma.is_finite());
        usize::from(widens) * self.designer.output.columns
    }

    /// Each array's name, shape and values in C order. A factor has a column for each source.
    pub fn arrays(&self) -> Vec<(&'static str, Vec<usize>, Vec<f64>)> {
        let (design, (n, m)) = (&self.design, self.sizes);
        let (cases, sources) = (design.cases.iter(), n + self.plant.n_sources());
        let (p, wide) = (cases.len(), sources + self.widening());
        let errors = cases.clone().flat_map(|case| transposed(&case.error, wide, n));
        let surprises = cases.clone().flat_map(|case| transposed(&case.surprise, sources, m));
        let moments = cases.clone().flat_map(|case| transposed(&case.moment, n, n));
        vec![
            ("mean", vec![n], flat(&self.track.mean)[..n].to_vec()),
            ("innovation", vec![m], flat(&self.track.known)[..m].to_vec()),
            ("seen", vec![m], design.seen.iter().map(|&seen| f64::from(seen)).collect()),
            ("cov", vec![n, n], transposed(&design.covariance, n, n)),
            ("gain", vec![n, m], transposed(&design.gain, m, n)),
            ("predictor_gain", vec![n, m], transposed(&design.predictor_gain, m, n)),
            ("errors", vec![p, n, wide], errors.collect()),
            ("surprises", vec![p, m, sources], surprises.collect()),
            ("moments", vec![p, n, n], moments.collect()),
            ("sizes", vec![p, m], cases.flat_map(|case| case.sizes.clone()).collect()),
        ]
    }

    /// Takes values in the order and of the lengths that `arrays` gives.
    pub fn restore(&mut self, arrays: [&[f64]; 10]) {
        let [mean, known, seen, cov, gain, predictor_gain, errors, surprises, moments, sizes] =
            arrays;
        let ((n, m), widening) = (self.sizes, self.widening());
        let design = &mut self.design;
        flat_mut(&mut self.track.mean)[..n].copy_from_slice(mean);
        flat_mut(&mut self.track.known)[..m].copy_from_slice(known);
        design.seen = seen.iter().map(|&seen| seen > 0.0).collect();
        design.covariance = Matrix::transpose_of(cov, n);
        design.gain = Matrix::transpose_of(gain, n);
        design.predictor_gain = Matrix::transpose_of(predictor_gain, n);
        let (count, updated) = (design.cases.len(), design.seen.contains(&true));
        for (index, case) in design.cases.iter_mut().enumerate() {
            let own = |all: &[f64]| all[index * all.len() / count..][..all.len() / count].to_vec();
            case.surprise = Matrix::transpose_of(&own(surprises), m);
            case.error = Matrix::transpose_of(&own(errors), n);
            case.error.set_rows(case.surprise.rows + widening * usize::from(updated && index == 0));
            if self.plant.scales() {
                case.moment = Matrix::transpose_of(&own(moments), n);
            }
            case.sizes = own(sizes);
        }
        self.settled = false;
    }
}
