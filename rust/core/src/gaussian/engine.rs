//! A belief, and the steps that take it through rows.

use fearless_simd::Simd;

use super::belief::Belief;
use super::condition::{Fit, Link};
use super::quads::{self, Quad, ZERO, width, zeros};
use super::refine::{Refinements, Refiner};
use super::smoother::write_trail;
use super::step::{Failure, Step};
use crate::dispatch;
use crate::simd::Level;

/// Runs `$body` with `$sizes` as constants if they are among the commonest, so its loops unroll.
macro_rules! unrolled {
    ($value:expr, [$($common:expr),*], $sizes:ident => $body:expr) => {
        $(if $value == $common {
            dispatch!(Level::active(), simd => { let $sizes = (simd, $common); $body })
        } else)* {
            dispatch!(Level::active(), simd => { let $sizes = (simd, $value); $body })
        }
    };
}
pub(super) use unrolled;

/// Where each row's results go.
pub struct History<'a> {
    pub log_likelihood: &'a mut [f64],
    /// Of the last row, as [`crate::engine::Engine::surprise`] gives it.
    pub surprise: f64,
    pub details: Option<Details<'a>>,
    /// What the [`super::Smoother`] needs. Its covariances then replace those of `details`, which
    /// are not written.
    pub trail: Option<&'a mut [f64]>,
}

pub struct Details<'a> {
    pub mean: &'a mut [f64],
    pub covariance: &'a mut [f64],
    pub observation_mean: &'a mut [f64],
    pub observation_covariance: &'a mut [f64],
    pub innovation: &'a mut [f64],
    pub nis: &'a mut [f64],
    pub outlier: &'a mut [f64],
}

#[derive(Clone, Debug)]
pub struct Engine {
    pub step: Step,
    belief: Belief,
    /// For each observed value, the outliers on end among the rows that had it. With one count for
    /// all, a sensor that fits would keep one that does not locked out.
    streaks: Vec<u64>,
    /// Set while the last row's matrices can be used again: whether they include those of the
    /// details, and those of the trail.
    settled: Option<(bool, bool)>,
    pub(super) surprise: f64,
    row_len: usize,
    refiner: Option<Refiner>,
    /// A row is worked on here, so that a failure leaves the belief as it was.
    trial: Belief,
    link: Link,
    product: Vec<Quad>,
}

impl Engine {
    pub fn new(step: Step, row_len: usize, refinements: Refinements) -> Self {
        let (n, m) = step.sizes();
        assert!(row_len >= m);
        Self {
            refiner: Refiner::new(refinements, &step),
            step,
            belief: Belief::new(n),
            streaks: vec![0; m],
            settled: None,
            surprise: 0.0,
            row_len,
            trial: Belief::new(n),
            link: Link::new(n),
            product: zeros(n, n),
        }
    }

    /// All that changes as it runs: the belief, and each observed value's outliers on end.
    pub fn state(&self) -> (&Belief, &[u64]) {
        (&self.belief, self.streaks.as_slice())
    }

    pub fn restore(&mut self, belief: Belief, streaks: &[u64]) {
        assert_eq!(belief.n, self.belief.n);
        self.streaks.copy_from_slice(streaks);
        (self.belief, self.settled) = (belief, None);
    }

    /// Whether several series can share its steps.
    pub(super) fn has_lanes(&self) -> bool {
        self.refiner.is_none() && self.step.has_lanes()
    }

    pub fn row_len(&self) -> usize {
        self.row_len
    }

    /// Roughly the multiplications in one row.
    pub fn cost(&self) -> usize {
        let passes = self.refiner.as_ref().map_or(1, |it| 10 + it.settings.relinearisations);
        (self.step.transition.cost() + 200).saturating_add(self.step.observation.cost() * passes)
    }

    pub fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        self.settled = None;
        self.step.start(row, &mut self.trial)?;
        std::mem::swap(&mut self.belief, &mut self.trial);
        self.streaks.fill(0);
        Ok(())
    }

    pub fn set_parameters(&mut self, values: &[f64]) {
        self.step.set_parameters(values);
        self.settled = None;
    }

    /// Takes rows until they end or one fails, and returns how many it took.
    ///
    /// With `update_first`, the first row is an update alone.
    pub fn run(
        &mut self,
        rows: &[f64],
        update_first: bool,
        history: &mut History,
    ) -> (usize, Result<(), Failure>) {
        let (count, sizes, mut done) = (rows.len() / self.row_len, self.step.sizes(), 0);
        let scalar = self.step.is_scalar() && self.refiner.is_none() && history.trail.is_none();
        while done < count {
            let mut end = count;
            if scalar {
                let (belief, rows) = (&mut self.belief, (rows, self.row_len));
                done = self.step.run_scalar(belief, rows, done..end, update_first, history);
                (end, self.settled) = (end.min(done + 1), None);
            }
            let outcome = unrolled!(sizes, [(1, 1), (2, 1), (4, 2)], known => loop {
                if done == end {
                    break Ok(());
                }
                let row = &rows[done * self.row_len..][..self.row_len];
                let predict = done > 0 || !update_first;
                if let Err(failure) = self.take(known.0, known.1, row, predict, history, done) {
                    break Err(failure);
                }
                done += 1;
            });
            if outcome.is_err() {
                return (done, outcome);
            }
        }
        self.surprise = history.surprise;
        (done, Ok(()))
    }

    #[inline(always)]
    fn take<S: Simd>(
        &mut self,
        simd: S,
        (n, m): (usize, usize),
        row: &[f64],
        predict: bool,
        history: &mut History,
        index: usize,
    ) -> Result<(), Failure> {
        let Self { step, trial, .. } = self;
        let mut link = history.trail.is_some().then_some(&mut self.link);
        let values = &row[row.len() - m..];
        let seen = values.iter().filter(|value| !value.is_nan()).count();
        let (ordinary, kind) = (predict && seen == m, (history.details.is_some(), link.is_some()));
        let settled = self.settled.take() == Some(kind)
            && ordinary
            && step.has_same_matrices(&self.belief, row);
        if settled {
            step.predict_means(simd, (n, m), &self.belief, trial, link.as_deref_mut())?;
        } else if predict {
            step.transition.linearise(simd, (n, n), &self.belief, row);
            step.advance(simd, n, trial, link.as_deref_mut())?;
        } else {
            trial.copy_from(&self.belief, n);
        }
        if seen > 0 || history.details.is_some() {
            if !settled {
                step.observation.linearise(simd, (n, m), trial, row);
            }
            step.compare(m, row)?;
        }
        if let Some(out) = &mut history.details {
            let mean = &mut out.observation_mean[index * m..][..m];
            let covariance = &mut out.observation_covariance[index * m * m..][..m * m];
            step.describe(simd, (n, m), settled, mean, covariance);
        }
        let mut streak: u64 = 0;
        let fit = match &mut self.refiner {
            _ if seen == 0 => Fit { nis: f64::NAN, ..Fit::default() },
            _ if settled => {
                step.conditioner.move_mean(simd, (n, m), &step.observation.linear, trial, link)?
            }
            Some(refiner) => {
                for (own, value) in self.streaks.iter().zip(values) {
                    if !value.is_nan() {
                        streak = streak.max(*own);
                    }
                }
                refiner.update(step, row, trial, link, &mut streak)?
            }
            None => step.conditioner.condition(
                simd,
                (n, m),
                &step.observation.linear,
                1.0,
                trial,
                link,
            )?,
        };
        trial.wrap(&step.transition.geometry);
        let finite =
            if settled { trial.is_finite_in(simd, n, 0) } else { trial.is_finite(simd, n) };
        if !(finite && fit.log_likelihood.is_finite()) {
            return Err(Failure::Overflow);
        }
        let belief = &mut self.belief;
        let can_settle = ordinary && self.refiner.is_none() && step.can_settle();
        if settled || can_settle && trial.has_factor_of(belief) {
            self.settled = Some(kind);
        } else {
            std::mem::swap(&mut belief.factor, &mut trial.factor);
        }
        quads::copy(&mut belief.mean, &trial.mean, width(n));
        if self.refiner.is_some() && fit.count > 0 {
            for (own, value) in self.streaks.iter_mut().zip(values) {
                if !value.is_nan() {
                    *own = if streak == 0 { 0 } else { own.saturating_add(1) };
                }
            }
        }
        history.log_likelihood[index] = fit.log_likelihood;
        history.surprise = fit.nis / seen as f64;
        if let Some(trail) = &mut history.trail {
            write_trail(trail, index, n, belief, &self.link);
        }
        if let Some(out) = &mut history.details {
            quads::unpad(&trial.mean, 1, n, &mut out.mean[index * n..]);
            quads::unpad(&step.innovation, 1, m, &mut out.innovation[index * m..]);
            if step.observation.geometry.has_quaternions() {
                let (observed, at) = (step.observed_geometry(), index * m..(index + 1) * m);
                let predicted = &out.observation_mean[at.clone()];
                let covariance = &mut out.observation_covariance[index * m * m..];
                observed.embed(predicted, &mut out.innovation[at]);
                observed.embed_covariance(predicted, covariance);
            }
            (out.nis[index], out.outlier[index]) = (fit.nis, fit.outlier.into());
            if history.trail.is_none() {
                if !settled {
                    self.product[..n * width(n)].fill(ZERO);
                    quads::add_gram(simd, &mut self.product, &belief.factor, (n, n), true);
                }
                let covariance = &mut out.covariance[index * n * n..];
                quads::unpad(&self.product, n, n, covariance);
                step.geometry().embed_covariance(&quads::flat(&trial.mean)[..n], covariance);
            }
        }
        Ok(())
    }
}
