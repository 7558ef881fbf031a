//! The filter as the [`Runner`](crate::engine::Runner) drives it.

use super::Failure;
use super::design::{Criterion, Design};
use super::filter::{GainFilter, Track};
use super::plant::Plant;
use super::smoother::trail_len;
use crate::engine::{self, Engine, Entry, Field, Move, Saved, Shape, Table};
use crate::gaussian::engine::unrolled;
use crate::gaussian::quads::{at, flat, unpad, width};
use crate::{dispatch, simd::Level};

impl From<Failure> for engine::Failure {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Step(failure) => failure.into(),
            Failure::Overflow => Self::step("overflow", failure),
            Failure::Infeasible(_) => Self::step("infeasible", failure),
        }
    }
}

impl GainFilter {
    fn is_robust(&self) -> bool {
        !matches!(self.criterion, Criterion::HInfinity(_))
    }

    /// Takes rows, and writes their entries one after another.
    pub(super) fn run(
        &mut self,
        rows: &[f64],
        predict: bool,
        values: &mut [f64],
        entry: Option<Entry>,
    ) -> (usize, Result<(), Failure>) {
        let (mut columns, mut trails): ([&mut [f64]; 9], _) = (Default::default(), None);
        let written = entry.is_some();
        if let Some(mut entry) = entry {
            let count = if self.is_robust() { 9 } else { 7 };
            columns[..count].iter_mut().for_each(|column| [*column] = entry.take());
            trails = entry.next_field().map(|all| all.chunks_exact_mut(trail_len(self.sizes.0)));
        }
        let mut rows = rows.chunks_exact(self.row_len).zip(values).enumerate();
        let (mut done, sizes) = (0, self.sizes);
        let outcome = unrolled!(sizes, [(1, 1), (2, 1), (4, 2)], known => loop {
            let Some((index, (row, value))) = rows.next() else { break Ok(()) };
            match self.take(known.1, row, predict, trails.as_mut().and_then(Iterator::next)) {
                Ok(log_likelihood) => (*value, done) = (log_likelihood, index + 1),
                Err(failure) => break Err(failure),
            }
            if written {
                self.write(known.1, &mut columns, index);
            }
        });
        (done, outcome)
    }

    #[inline(always)]
    fn write(&self, (n, m): (usize, usize), columns: &mut [&mut [f64]; 9], index: usize) {
        let [mean, cov, gain, expected, innovation, spread, nis, predictor_gain, costs] = columns;
        let (design, designer) = (&self.design, &self.designer);
        unpad(&self.track.mean, 1, n, &mut mean[index * n..]);
        unpad(&design.covariance.quads, n, n, &mut cov[index * n * n..]);
        unpad(&self.expected, 1, m, &mut expected[index * m..]);
        unpad(&self.innovation, 1, m, &mut innovation[index * m..]);
        nis[index] = self.nis;
        let (spread, values) = (&mut spread[index * m * m..][..m * m], &flat(&self.expected)[..m]);
        unpad(&designer.innovation_covariance.quads, m, m, spread);
        // A value that cannot be computed has no variance either.
        for i in (0..m).filter(|&i| values[i].is_nan()) {
            (0..m).for_each(|j| (spread[i * m + j], spread[j * m + i]) = (f64::NAN, f64::NAN));
        }
        for (column, gain) in [(gain, &design.gain), (predictor_gain, &design.predictor_gain)] {
            if let Some(out) = column.get_mut(index * n * m..(index + 1) * n * m) {
                for j in 0..m {
                    (0..n).for_each(|i| out[i * m + j] = at(&gain.quads, width(n), j, i));
                }
            }
        }
        if let Some(out) = costs.get_mut(index * designer.costs.len()..) {
            match (out, &designer.costs[..]) {
                ([out, ..], [cost]) => *out = *cost,
                (out, costs) => out.iter_mut().zip(costs).for_each(|(out, cost)| *out = *cost),
            }
        }
    }
}

impl Engine for GainFilter {
    fn shape(&self) -> Shape {
        Shape { n_states: self.sizes.0, n_observed: self.sizes.1, row_len: self.row_len }
    }

    fn fields(&self) -> Vec<Field> {
        let (n, m) = self.sizes;
        let further = [
            Field::real("gain", &[n, m]),
            Field::real("predicted_observations", &[m]),
            Field::real("innovations", &[m]),
            Field::real("innovation_cov", &[m, m]),
            Field::real("nis", &[]),
            Field::real("predictor_gain", &[n, m]),
            Field::real("mean_square_errors", &[self.design.cases.len()]),
        ];
        Field::estimate(n)
            .into_iter()
            .chain(further)
            .take(if self.is_robust() { 9 } else { 7 })
            .collect()
    }

    fn smoothing_fields(&self) -> Vec<Field> {
        vec![Field::real("trail", &[trail_len(self.sizes.0)])]
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        Ok(self.begin(row)?)
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        let mut value = [0.0];
        self.run(row, how.predicts(), &mut value, entry).1?;
        Ok(value[0])
    }

    fn advance_many(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        table: Option<&mut Table>,
        first: usize,
    ) -> (usize, Result<(), engine::Failure>) {
        let entries = table.map(|table| table.entries(first, log_likelihoods.len()));
        let (done, outcome) = self.run(rows, true, log_likelihoods, entries);
        (done, outcome.map_err(Into::into))
    }

    fn smooth(&mut self, _: &[f64], mut entries: Entry) -> Result<(), engine::Failure> {
        if self.design.cases.len() > 1 {
            return Err(engine::Failure::Misuse("only a filter with one case can smooth"));
        }
        let [means, covariances, .., costs, trails] = entries.take::<10>();
        self.smooth_row([means, covariances, costs, trails]);
        Ok(())
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        unpad(&self.track.mean, 1, self.sizes.0, mean);
        self.design.covariance.write_transposed(covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        saved.put((self.design.clone(), self.track.clone()));
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        (self.design, self.track) = saved.get::<(Design, Track)>()?.clone();
        self.settled = false;
        Ok(())
    }

    fn cost(&self) -> usize {
        let ((n, m), cases) = (self.sizes, self.design.cases.len());
        4 * cases * cases * (n + m) * (n + m) * (2 * n + self.plant.n_sources()) + 200
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), engine::Failure> {
        if let Plant::Linear(step) = &mut self.plant {
            step.set_parameters(values);
        }
        self.settled = false;
        Ok(())
    }

    fn duplicate(&self) -> Option<Box<dyn Engine>> {
        Some(Box::new(self.clone()))
    }
}
