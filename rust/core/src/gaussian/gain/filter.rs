//! The half of a row that moves the estimate, and the filter around both halves.

use super::Failure;
use super::design::{Case, Criterion, Design, Designer};
use super::matrix::Matrix;
use super::minimax::{largest, least_favorable};
use super::plant::{Line, Plant, add_row_times};
use super::smoother::Link;
use crate::gaussian::quads::{Quad, flat, flat_mut, width, zeros};

/// An estimate, and how its row compared with the prediction.
#[derive(Clone, Debug)]
pub(super) struct Track {
    pub mean: Vec<Quad>,
    /// The innovation, with 0 where nothing was observed.
    pub known: Vec<Quad>,
}

#[derive(Clone, Debug)]
pub struct GainFilter {
    pub(super) plant: Plant,
    pub(super) criterion: Criterion,
    pub(super) sizes: (usize, usize),
    pub(super) design: Design,
    pub(super) track: Track,
    pub(super) designer: Designer,
    /// Whether the last row left the design as it was. The next such row then needs no designer.
    /// The short cut gives the bits of the long way, and so is no part of the state.
    pub(super) settled: bool,
    pub(super) row_len: usize,
    /// Of the last step, if it was asked for.
    pub(super) link: Option<Link>,
    trial: Track,
    pub(super) expected: Vec<Quad>,
    pub(super) innovation: Vec<Quad>,
    residuals: Vec<Quad>,
    pub(super) nis: f64,
}

impl GainFilter {
    /// `output` is L in C order: the errors that count are those of L times the state.
    pub fn new(plant: Plant, criterion: Criterion, output: &[f64], row_len: usize) -> Self {
        let (n, m) = plant.sizes();
        let count = if let Criterion::HInfinity(_) = criterion { 2 } else { plant.n_vertices() };
        let mut designer = Designer::new(Matrix::transpose_of(output, output.len() / n), count);
        designer.next = blank_design(&plant, count);
        let track = Track { mean: zeros(1, n), known: zeros(1, m) };
        Self {
            design: blank_design(&plant, count),
            plant,
            criterion,
            sizes: (n, m),
            designer,
            settled: false,
            row_len,
            link: None,
            trial: track.clone(),
            track,
            expected: zeros(1, m),
            innovation: zeros(1, m),
            residuals: zeros(1, m),
            nis: f64::NAN,
        }
    }

    pub fn begin(&mut self, row: &[f64]) -> Result<(), Failure> {
        let (mean, factors) = self.plant.prior(row)?;
        let (n, m) = self.sizes;
        let mut design = blank_design(&self.plant, self.design.cases.len());
        let (mut block, mut costs) = (Matrix::default(), Vec::new());
        for (case, factor) in design.cases.iter_mut().zip(factors.iter().cycle()) {
            case.error.add(0, factor);
            if self.plant.scales() {
                block.copy_from(factor);
                block.set_rows(n + 1);
                block.row_mut(n).copy_from_slice(&mean);
                case.moment.set_triangular(&mut block);
            }
            block.set_product(factor, &self.designer.output.quads, self.designer.output.columns);
            costs.push(block.squares());
        }
        design.covariance.set_covariance(&design.cases[largest(costs)].error);
        flat_mut(&mut self.track.mean)[..n].copy_from_slice(&mean);
        (self.design, self.track.known, self.settled) = (design, zeros(1, m), false);
        Ok(())
    }

    /// With a `trail`, it also writes there what the smoother needs of the step.
    #[inline(always)]
    pub(super) fn take(
        &mut self,
        (n, m): (usize, usize),
        row: &[f64],
        predict: bool,
        trail: Option<&mut [f64]>,
    ) -> Result<f64, Failure> {
        use crate::gaussian::Failure::{Observation, Transition};
        let Self { plant, track, trial, designer, .. } = self;
        let (wn, wm) = (width(n), width(m));
        let mut settled = std::mem::take(&mut self.settled) && predict;
        settled &= trail.is_none() || self.link.is_some();
        settled &= !(predict && plant.refresh(Line::Transition, row));
        settled &= !plant.refresh(Line::Observation, row);
        let observed = &row[row.len() - m..];
        for (seen, value) in designer.next.seen[..m].iter_mut().zip(observed) {
            settled &= std::mem::replace(seen, !value.is_nan()) == *seen;
        }
        if predict {
            plant.apply(Line::Transition, row, &flat(&track.mean)[..n], &mut trial.mean[..wn]);
            if flat(&trial.mean)[..n].iter().any(|value| value.is_nan()) {
                return Err(Transition.into());
            }
            if !settled {
                let (error, matrix) =
                    (&self.design.cases[0].error, plant.matrix(Line::Transition, row));
                self.link = None;
                let mut watch = |moved: &Matrix, noise: &Matrix| {
                    self.link = Some(Link::new(error, matrix, moved, noise));
                };
                let watch = trail.is_some().then_some(&mut watch as _);
                designer.predict((plant, &self.criterion), &self.design, row, watch);
            }
            if plant.shares_noise() {
                add_row_times(
                    &mut trial.mean[..wn],
                    &flat(&track.known)[..m],
                    &designer.shared_gain.quads,
                );
            }
            plant.geometry(Line::Transition).wrap(flat_mut(&mut trial.mean));
            if let (Some(trail), Some(link)) = (trail, &self.link) {
                link.write(&flat(&trial.mean)[..n], trail);
            }
        } else {
            trial.mean.copy_from_slice(&track.mean);
            designer.stay(&self.design);
        }

        plant.apply(Line::Observation, row, &flat(&trial.mean)[..n], &mut self.expected[..wm]);
        let expected = &mut flat_mut(&mut self.expected)[..m];
        let innovation = &mut flat_mut(&mut self.innovation)[..m];
        for ((out, value), expected) in innovation.iter_mut().zip(observed).zip(&*expected) {
            *out = value - expected;
            if !value.is_nan() && !out.is_finite() {
                return Err(if out.is_nan() { Observation.into() } else { Failure::Overflow });
            }
        }
        plant.geometry(Line::Observation).wrap(expected);
        plant.geometry(Line::Observation).wrap(innovation);
        let (known, residuals) = (flat_mut(&mut trial.known), flat_mut(&mut self.residuals));
        for ((known, residual), &value) in known.iter_mut().zip(residuals).zip(&*innovation) {
            (*known, *residual) = (if value.is_nan() { 0.0 } else { value }, value);
        }
        if !settled {
            designer.update((plant, &self.criterion), row)?;
        }
        let (log_likelihood, nis) = designer.regression.fit(&mut self.residuals, expected)?;
        add_row_times(&mut trial.mean[..wn], &flat(&trial.known)[..m], &designer.next.gain.quads);
        plant.geometry(Line::Transition).wrap(flat_mut(&mut trial.mean));
        if !flat(&trial.mean)[..n].iter().fold(log_likelihood, |sum, x| sum + 0.0 * x).is_finite() {
            return Err(Failure::Overflow);
        }

        self.nis = nis;
        if !predict && nis.is_nan() {
            return Ok(log_likelihood);
        }
        std::mem::swap(track, trial);
        self.settled = settled || predict && designer.next.is_within_round_off(&self.design);
        if !self.settled {
            std::mem::swap(&mut self.design, &mut designer.next);
        }
        Ok(log_likelihood)
    }

    /// The mixture of the vertices for which the worst sum of errors over these rows is least.
    ///
    /// The gains do not depend on the data, so the rows may observe zeros.
    pub fn best_mixture(&self, rows: &[f64]) -> Result<Vec<f64>, Failure> {
        let (mut trial, mut failure, row_len) = (self.clone(), None, self.row_len);
        let mut run = |weights: &[f64], totals: &mut [f64]| {
            trial.criterion = Criterion::Mixture(weights.to_vec());
            trial.begin(&rows[..row_len])?;
            trial.track.mean = zeros(1, self.sizes.0);
            totals.fill(0.0);
            for (k, row) in rows.chunks_exact(row_len).enumerate() {
                trial.run(row, k > 0, &mut [0.0], None).1?;
                totals.iter_mut().zip(&trial.designer.costs).for_each(|(sum, cost)| *sum += cost);
            }
            Ok(())
        };
        let mut costs_at = |weights: &[f64], totals: &mut [f64]| {
            if let Err(cause) = run(weights, totals) {
                failure = Some(cause);
                totals.fill(f64::NAN);
            }
        };
        let [mut weights, mut costs] = [(); 2].map(|()| vec![0.0; self.design.cases.len()]);
        least_favorable(&mut costs_at, &mut weights, &mut costs);
        failure.map_or(Ok(weights), Err)
    }
}

/// Of a row that knows the state exactly and has observed nothing.
fn blank_design(plant: &Plant, count: usize) -> Design {
    let (n, m) = plant.sizes();
    let case = Case {
        error: Matrix::zeros(n + plant.n_sources(), n),
        surprise: Matrix::zeros(n + plant.n_sources(), m),
        moment: if plant.scales() { Matrix::zeros(n, n) } else { Matrix::default() },
        sizes: vec![0.0; m],
    };
    Design {
        cases: vec![case; count],
        seen: vec![false; m],
        gain: Matrix::zeros(m, n),
        predictor_gain: Matrix::zeros(m, n),
        covariance: Matrix::zeros(n, n),
    }
}
