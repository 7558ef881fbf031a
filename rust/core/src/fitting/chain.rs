//! Metropolis-Hastings on a model's parameters. With a particle filter's unbiased likelihood it is
//! particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

use super::Binder;
use crate::engine::{Failure, Runner};
use crate::learning::dense::{dot, whiten};
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::Frame;

/// The degrees of freedom of the independent proposal, whose tails must outlast the posterior's.
const TAILS: usize = 5;

/// The posterior's density, as a function of unconstrained coordinates.
pub struct Target<'a> {
    /// From the coordinates to the parameters' values, and last the coordinates' log prior.
    pub prior: Frame,
    pub binder: Binder,
    pub runner: &'a mut Runner,
    /// The rows of each series, and the first that counts.
    pub series: Vec<(&'a [f64], usize)>,
}

impl Target<'_> {
    /// The logarithm; NaN if the filter fails on values that the model accepts.
    pub fn density(&mut self, point: &[f64], seed: u64) -> Result<f64, Failure> {
        self.prior.prepare(point);
        let mut values = Vec::from_iter(self.prior.scalar_outputs());
        let mut total = values.pop().unwrap_or(f64::NAN);
        values.resize(values.len() + self.binder.n_derived(), 0.0);
        if !total.is_finite() || self.binder.complete(&mut values).is_err() {
            return Ok(f64::NEG_INFINITY);
        }
        self.runner.set_parameters(&values)?;
        for (index, &(rows, first)) in self.series.iter().enumerate() {
            self.runner.engine_mut().set_seed(seed.wrapping_add(index as u64));
            let mut scores = vec![0.0; rows.len() / self.runner.engine().shape().row_len];
            match self.runner.run_series(rows, &mut scores, None) {
                Ok(()) => total += scores[first..].iter().sum::<f64>(),
                Err(failure) if failure.is("impossible") => return Ok(f64::NEG_INFINITY),
                Err(Failure::Step { .. }) => return Ok(f64::NAN),
                Err(failure) => return Err(failure),
            }
        }
        Ok(total)
    }
}

/// A guess at the posterior's shape.
pub struct Proposal<'a> {
    pub centre: &'a [f64],
    /// The lower triangular factor of its covariance.
    pub root: &'a [f64],
    /// The share of moves that are drawn from Student's t of that shape. The others walk.
    pub independent: f64,
    /// The share of walking moves that should be accepted, while their size is being tuned.
    pub aim: Option<f64>,
}

impl Proposal<'_> {
    /// Of the t, but for a constant.
    fn log_density(&self, point: &[f64]) -> f64 {
        let mut offsets: Vec<f64> = point.iter().zip(self.centre).map(|(a, b)| a - b).collect();
        whiten(self.root, point.len(), &mut offsets);
        -0.5 * (TAILS + point.len()) as f64 * (dot(&offsets, &offsets) / TAILS as f64).ln_1p()
    }
}

pub struct Chain {
    pub seed: u64,
    /// The moves tried so far, which keys the next one's random numbers.
    pub turn: u64,
    pub point: Vec<f64>,
    pub density: f64,
    /// Of a walking move, in units of the proposal's shape.
    pub log_step: f64,
    /// The moves tried since the proposal last changed.
    pub tuned: u64,
    /// The proposals on which the filter failed.
    pub failures: u64,
}

impl Chain {
    /// Tries one move. `density` takes a point and a seed.
    pub fn step(
        &mut self,
        proposal: &Proposal,
        mut density: impl FnMut(&[f64], u64) -> Result<f64, Failure>,
    ) -> Result<(), Failure> {
        let (d, stream) = (self.point.len(), &mut Stream::new(self.seed, self.turn, 0));
        let mut normals = vec![0.0; padded(d + TAILS)];
        stream.fill_normal(Level::active(), &mut normals);
        let walks = stream.uniform() >= proposal.independent;
        let squares = dot(&normals[d..][..TAILS], &normals[d..]);
        let (from, size) = match walks {
            true => (&self.point[..], self.log_step.exp()),
            false => (proposal.centre, (TAILS as f64 / squares).sqrt()),
        };
        let rows = proposal.root.chunks(d).zip(from);
        let point: Vec<f64> = rows.map(|(row, from)| from + size * dot(row, &normals)).collect();
        let found = density(&point, (stream.uniform() * 2_f64.powi(64)) as u64)?;
        let mut odds = found - self.density;
        if !walks {
            odds += proposal.log_density(&self.point) - proposal.log_density(&point);
        }
        let chance = if odds.is_nan() { 0.0 } else { odds.min(0.0).exp() };
        if stream.uniform() < chance {
            (self.point, self.density) = (point, found);
        }
        (self.turn, self.tuned) = (self.turn + 1, self.tuned + 1);
        self.failures += u64::from(found.is_nan());
        if let (true, Some(aim)) = (walks, proposal.aim) {
            self.log_step += 2.0 * (chance - aim) / (self.tuned as f64 + 3.0).powf(0.6);
        }
        Ok(())
    }
}
