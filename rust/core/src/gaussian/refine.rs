//! Updates that are done again: to reject an outlier, to weigh it down, or to linearise anew.

use std::f64::consts::{PI, TAU};

use super::belief::Belief;
use super::condition::{Fit, Link};
use super::quads::{Quad, at, flat_mut, width};
use super::step::{Failure, Step};

/// The heavy-tailed update stops here if its weight is still changing.
const MAX_REWEIGHTINGS: usize = 100;
/// An iteration has converged when it changes things by this share of their spread.
const CONVERGED: f64 = 1e-9;

#[derive(Clone, Debug, Default)]
pub struct Refinements {
    /// Entry `i` is the NIS above which `i + 1` values are an outlier; empty if none is.
    pub limits: Vec<f64>,
    /// Whether an outlier is left out.
    pub rejects: bool,
    /// The degrees of freedom of Student's t, if the observation's noise is to be taken as that.
    pub tails: Option<f64>,
    /// After this many outliers on end, rows get the plain update until one is no outlier.
    pub patience: u64,
    /// How often the observation may be linearised again, at the updated mean.
    pub relinearisations: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Refiner {
    pub settings: Refinements,
    prior: Belief,
    prior_link: Link,
    /// The prior's factor, about the mean at which the observation was last linearised.
    around: Belief,
    first_innovation: Vec<Quad>,
    whitened: Vec<f64>,
    gap: Vec<f64>,
}

impl Refiner {
    /// None if the plain update is all that is asked for.
    pub fn new(mut settings: Refinements, step: &Step) -> Option<Self> {
        let (n, m) = step.sizes();
        assert!(settings.limits.is_empty() || settings.limits.len() == m);
        if !step.observation.is_first_order() {
            settings.relinearisations = 0;
        }
        (!settings.limits.is_empty() || settings.relinearisations > 0).then(|| Self {
            settings,
            prior: Belief::new(n),
            prior_link: Link::new(n),
            around: Belief::new(n),
            first_innovation: step.innovation.clone(),
            whitened: vec![0.0; m],
            gap: vec![0.0; n],
        })
    }

    /// The whole update, once `step` has compared the row with its prediction.
    ///
    /// `streak` is the longest run of outliers among the row's values, and is brought up to date.
    pub fn update(
        &mut self,
        step: &mut Step,
        row: &[f64],
        belief: &mut Belief,
        mut link: Option<&mut Link>,
        streak: &mut u64,
    ) -> Result<Fit, Failure> {
        self.prior.copy_from(belief, belief.n);
        if let Some(link) = &link {
            copy_link(&mut self.prior_link, link);
        }
        let mut fit = step.condition_widened(1.0, belief, link.as_deref_mut())?;
        if fit.count == 0 {
            return Ok(fit);
        }
        let beyond = self.settings.limits.get(fit.count - 1).is_some_and(|&limit| fit.nis > limit);
        let wary = !beyond || *streak < self.settings.patience;
        *streak = if beyond { streak.saturating_add(1) } else { 0 };
        fit.outlier = beyond && wary;
        if fit.outlier && self.settings.rejects {
            self.restore(belief, link);
            return Ok(Fit { log_likelihood: 0.0, ..fit });
        }
        if let Some(degrees) = self.settings.tails {
            fit.log_likelihood = student_likelihood(step, &fit, degrees);
        }
        self.iterate(step, row, belief, link, self.settings.tails.filter(|_| wary))?;
        Ok(fit)
    }

    fn restore(&self, belief: &mut Belief, link: Option<&mut Link>) {
        belief.copy_from(&self.prior, belief.n);
        if let Some(link) = link {
            copy_link(link, &self.prior_link);
        }
    }

    fn iterate(
        &mut self,
        step: &mut Step,
        row: &[f64],
        belief: &mut Belief,
        mut link: Option<&mut Link>,
        tails: Option<f64>,
    ) -> Result<(), Failure> {
        self.around.copy_from(&self.prior, belief.n);
        self.first_innovation.copy_from_slice(&step.innovation);
        let mut weight = 1.0;
        for pass in 0..self.settings.relinearisations.max(MAX_REWEIGHTINGS) {
            let new_weight = tails.map_or(1.0, |degrees| self.noise_weight(step, weight, degrees));
            let moves = pass < self.settings.relinearisations && self.has_moved(step, belief);
            if !moves && (new_weight - weight).abs() <= CONVERGED * weight {
                break;
            }
            weight = new_weight;
            if moves {
                self.around.mean.copy_from_slice(&belief.mean);
                step.observation_at(row, &self.around, None);
            }
            self.set_residuals(step, row)?;
            self.restore(belief, link.as_deref_mut());
            step.condition_widened(weight.sqrt().recip(), belief, link.as_deref_mut())?;
        }
        step.innovation.copy_from_slice(&self.first_innovation);
        Ok(())
    }

    fn has_moved(&mut self, step: &Step, belief: &Belief) -> bool {
        step.geometry().unwrapped_difference(belief.mean(), self.around.mean(), &mut self.gap);
        self.gap.iter().enumerate().any(|(k, gap)| {
            let variance = super::quads::column_variance(&belief.factor, width(belief.n), k + 1, k);
            gap.abs() > CONVERGED * variance.sqrt()
        })
    }

    /// The residuals at the prior mean, of the tangent at the point of linearisation.
    fn set_residuals(&mut self, step: &mut Step, row: &[f64]) -> Result<(), Failure> {
        let m = step.sizes().1;
        step.compare(m, row)?;
        step.geometry().unwrapped_difference(self.around.mean(), self.prior.mean(), &mut self.gap);
        let residuals = &mut flat_mut(&mut step.conditioner.residuals)[..m];
        for (k, gap) in self.gap.iter().enumerate() {
            for (i, residual) in residuals.iter_mut().enumerate() {
                *residual += at(step.observation.jacobian(), width(m), k, i) * gap;
            }
        }
        Ok(())
    }

    /// The expected precision of Student's t noise, given the update that used `weight` for it.
    ///
    /// This is the variational update of Piché, Särkkä and Hartikainen (2012). The squared noise
    /// is found from the sources' posterior, so the noise's covariance may be singular.
    fn noise_weight(&mut self, step: &Step, weight: f64, degrees: f64) -> f64 {
        let (m, found) = (step.sizes().1, &step.conditioner);
        let used = || (0..m).filter(|&i| found.variances[i] > 0.0);
        let count = used().count() as f64;
        let mut squares = count;
        for source in 0..m {
            for (i, value) in self.whitened.iter_mut().enumerate() {
                *value = at(&step.observation.linear.noise, width(m), source, i) / weight.sqrt();
            }
            let mut mean = 0.0;
            for i in used() {
                let amount = self.whitened[i] / found.variances[i];
                mean += amount * found.surprises[i];
                squares -= amount * self.whitened[i];
                for later in i + 1..m {
                    self.whitened[later] -= amount * at(&found.pivots, width(m), i, later);
                }
            }
            squares += mean * mean;
        }
        (degrees + count) / (degrees + squares.max(0.0) / weight)
    }
}

fn copy_link(out: &mut Link, from: &Link) {
    out.shift.copy_from_slice(&from.shift);
    out.gain.copy_from_slice(&from.gain);
}

/// The log-density of Student's t whose scale matrix is the innovation's covariance.
fn student_likelihood(step: &Step, fit: &Fit, degrees: f64) -> f64 {
    let used = step.conditioner.variances.iter().filter(|&&variance| variance > 0.0);
    let (count, log_determinant) = (fit.count as f64, used.map(|value| value.ln()).sum::<f64>());
    let half = 0.5 * (degrees + count);
    // The two log-gammas cancel to round-off long before the constant differs from a Gaussian's.
    let constant = if degrees > 1e8 {
        -0.5 * count * TAU.ln()
    } else {
        libm::lgamma(half) - libm::lgamma(0.5 * degrees) - 0.5 * count * (degrees * PI).ln()
    };
    constant - 0.5 * log_determinant - half * (fit.nis / degrees).ln_1p()
}
