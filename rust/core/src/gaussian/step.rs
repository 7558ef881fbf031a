//! Predicting and updating a belief that the caller holds.

use fearless_simd::Simd;

use super::belief::Belief;
use super::condition::{Conditioner, Fit, Link};
use super::law::{Law, Linear, Noise};
use super::quads::{self, Quad, ZERO, at_mut, flat, flat_mut, width, zeros};
use super::triangular::{absorb, downdate};
use crate::dispatch;
use crate::geometry::Geometry;
use crate::simd::Level;

/// The belief that was being changed is spoiled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the prior gives NaN or infinity")]
    Initial,
    #[error("the transition gives NaN or infinity")]
    Transition,
    #[error("the observation gives NaN or infinity")]
    Observation,
    #[error("the estimate, its covariance or the likelihood overflows")]
    Overflow,
    #[error("the negative weight of the centre point leaves a negative variance")]
    Indefinite,
    #[error(
        "observed value {0} has no noise, but it contradicts what is already known exactly; \
         give the observation or the transition some noise"
    )]
    Contradiction(usize),
}

/// A model's three laws, and working space. It remembers nothing of earlier calls.
///
/// A row ends with its observed values, which are NaN where missing.
#[derive(Clone, Debug)]
pub struct Step {
    pub(super) initial: Law,
    pub(super) transition: Law,
    pub(super) observation: Law,
    pub(super) conditioner: Conditioner,
    /// The offset from the predicted to the measured values.
    pub(super) innovation: Vec<Quad>,
    /// The arrays of a prediction that keeps its link.
    wide: Vec<Quad>,
    block: Vec<Quad>,
    product: Vec<Quad>,
}

impl Step {
    pub fn new(initial: Law, transition: Law, observation: Law) -> Self {
        let (n, m) = (initial.linear.size, observation.linear.size);
        let sizes = [&initial, &transition, &observation].map(|law| law.linear.n);
        assert!(sizes == [0, n, n] && transition.linear.size == n);
        Self {
            conditioner: Conditioner::new(n, m, transition.geometry.clone()),
            initial,
            transition,
            observation,
            innovation: zeros(1, m),
            wide: zeros(2 * n, n),
            block: zeros(2 * n, n),
            product: zeros(m, m),
        }
    }

    /// The numbers of states and of observed values.
    pub fn sizes(&self) -> (usize, usize) {
        (self.initial.linear.size, self.observation.linear.size)
    }

    pub fn set_parameters(&mut self, values: &[f64]) {
        for law in [&mut self.initial, &mut self.transition, &mut self.observation] {
            law.set_parameters(values);
        }
    }

    /// Of the state.
    pub fn geometry(&self) -> &Geometry {
        &self.transition.geometry
    }

    pub fn observed_geometry(&self) -> &Geometry {
        &self.observation.geometry
    }

    /// Sets `belief` to the prior at this row.
    pub fn start(&mut self, row: &[f64], belief: &mut Belief) -> Result<(), Failure> {
        let n = belief.n;
        linearise(&mut self.initial, &Belief::new(0), row, None);
        let linear = &self.initial.linear;
        belief.mean.copy_from_slice(&linear.mean);
        belief.factor.copy_from_slice(&linear.noise);
        belief.wrap(&self.initial.geometry);
        if !dispatch!(Level::active(), simd => belief.is_finite(simd, n)) {
            return Err(Failure::Initial);
        }
        if linear.in_deficit { Err(Failure::Indefinite) } else { Ok(()) }
    }

    /// The transition's linear stand-in around `belief`.
    pub fn transition_at(&mut self, row: &[f64], belief: &Belief, noise: Option<Noise>) -> &Linear {
        linearise(&mut self.transition, belief, row, noise)
    }

    /// The observation's linear stand-in around `belief`.
    pub fn observation_at(
        &mut self,
        row: &[f64],
        belief: &Belief,
        noise: Option<Noise>,
    ) -> &Linear {
        linearise(&mut self.observation, belief, row, noise)
    }

    /// Moves `belief` on to `row`, and returns the stand-in that moved it.
    pub fn predict(
        &mut self,
        row: &[f64],
        belief: &mut Belief,
        noise: Option<Noise>,
    ) -> Result<&Linear, Failure> {
        self.transition_at(row, belief, noise);
        let n = belief.n;
        dispatch!(Level::active(), simd => {
            self.advance(simd, n, belief, None)?;
            if belief.is_finite(simd, n) { Ok(&self.transition.linear) } else { Err(Failure::Overflow) }
        })
    }

    /// Conditions `belief` on what `row` observed, and returns the stand-in that was used.
    pub fn update(
        &mut self,
        row: &[f64],
        belief: &mut Belief,
        noise: Option<Noise>,
    ) -> Result<(Fit, &Linear), Failure> {
        self.observation_at(row, belief, noise);
        self.compare(self.sizes().1, row)?;
        let fit = self.condition_widened(1.0, belief, None)?;
        belief.wrap(&self.transition.geometry);
        let finite = dispatch!(Level::active(), simd => belief.is_finite(simd, belief.n));
        if !(finite && fit.log_likelihood.is_finite()) {
            return Err(Failure::Overflow);
        }
        Ok((fit, &self.observation.linear))
    }

    /// Of the last update: the offset from the predicted to the measured values; NaN where missing.
    pub fn innovation(&self) -> &[f64] {
        &flat(&self.innovation)[..self.sizes().1]
    }

    /// Of the last update: the predicted observation, and its offsets' covariance in C order.
    pub fn write_prediction(&mut self, mean: &mut [f64], covariance: &mut [f64]) {
        let sizes = self.sizes();
        dispatch!(Level::active(), simd => self.describe(simd, sizes, false, mean, covariance));
    }

    #[inline(always)]
    pub(super) fn take_mean(&self, n: usize, belief: &mut Belief) -> Result<(), Failure> {
        let mean = &self.transition.linear.mean;
        if flat(mean)[..n].iter().any(|value| value.is_nan()) {
            return Err(Failure::Transition);
        }
        quads::copy(&mut belief.mean, mean, width(n));
        belief.wrap(&self.transition.geometry);
        Ok(())
    }

    /// Replaces `belief` by the output of the transition, which has been linearised around it.
    #[inline(always)]
    pub(super) fn advance<S: Simd>(
        &mut self,
        simd: S,
        n: usize,
        belief: &mut Belief,
        link: Option<&mut Link>,
    ) -> Result<(), Failure> {
        self.take_mean(n, belief)?;
        let (w, linear) = (width(n), &self.transition.linear);
        let Some(link) = link else {
            quads::copy(&mut belief.factor, &linear.noise, n * w);
            quads::copy(&mut self.block, &linear.slope, n * w);
            absorb(simd, &mut belief.factor, &mut self.block, (n, n, w));
            if linear.in_deficit {
                quads::copy(&mut self.block, &linear.deficit, w);
                if !downdate(&mut belief.factor, &mut self.block, n) {
                    return Err(Failure::Indefinite);
                }
            }
            return Ok(());
        };
        if linear.in_deficit {
            return Err(Failure::Indefinite);
        }
        // The old sources ride along as further columns, which start as the identity.
        let (wide, block) = (&mut self.wide[..2 * n * w], &mut self.block[..2 * n * w]);
        wide.fill(ZERO);
        block.fill(ZERO);
        for k in 0..n {
            quads::copy(&mut wide[2 * k * w..], &linear.noise[k * w..], w);
            quads::copy(&mut block[2 * k * w..], &linear.slope[k * w..], w);
            *at_mut(block, w, 2 * k + 1, k) = 1.0;
        }
        absorb(simd, wide, block, (n, n, 2 * w));
        link.shift[..w].fill(ZERO);
        for k in 0..n {
            quads::copy(&mut belief.factor[k * w..], &wide[2 * k * w..], w);
            quads::copy(&mut link.gain[k * w..], &wide[(2 * k + 1) * w..], w);
            quads::copy(&mut link.rest[k * w..], &block[(2 * k + 1) * w..], w);
        }
        Ok(())
    }

    /// Sets the innovation, from the observation as it has been linearised.
    #[inline(always)]
    pub(super) fn compare(&mut self, m: usize, row: &[f64]) -> Result<(), Failure> {
        let (observed, linear) = (&row[row.len() - m..], &self.observation.linear);
        let innovation = &mut flat_mut(&mut self.innovation)[..m];
        for ((out, value), mean) in innovation.iter_mut().zip(observed).zip(flat(&linear.mean)) {
            *out = value - mean;
            if !value.is_nan() && !out.is_finite() {
                return Err(Failure::Observation);
            }
        }
        self.observation.geometry.straighten(observed, flat(&linear.mean), innovation);
        self.observation.geometry.wrap(innovation);
        if linear.in_deficit && observed.iter().any(|value| !value.is_nan()) {
            return Err(Failure::Indefinite);
        }
        quads::copy(&mut self.conditioner.residuals, &self.innovation, width(m));
        Ok(())
    }

    /// Conditions on the conditioner's residuals, with sizes that are not unrolled.
    pub(super) fn condition_widened(
        &mut self,
        widening: f64,
        belief: &mut Belief,
        link: Option<&mut Link>,
    ) -> Result<Fit, Failure> {
        let (sizes, linear) = (self.sizes(), &self.observation.linear);
        dispatch!(Level::active(), simd => {
            self.conditioner.condition(simd, sizes, linear, widening, belief, link)
        })
    }

    #[inline(always)]
    pub(super) fn describe<S: Simd>(
        &mut self,
        simd: S,
        (n, m): (usize, usize),
        settled: bool,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) {
        let (linear, product) = (&self.observation.linear, &mut self.product[..m * width(m)]);
        quads::unpad(&linear.mean, 1, m, mean);
        self.observation.geometry.wrap(mean);
        if !settled {
            product.fill(ZERO);
            quads::add_gram(simd, product, &linear.slope, (n, m), false);
            quads::add_gram(simd, product, &linear.noise, (m, m), true);
        }
        quads::unpad(product, m, m, covariance);
        if linear.in_deficit || mean[..m].iter().any(|value| value.is_nan()) {
            finish_covariance(linear, covariance);
        }
    }
}

/// Takes the deficit off, and marks the components that could not be computed.
#[cold]
fn finish_covariance(linear: &Linear, covariance: &mut [f64]) {
    let (m, mean, deficit) = (linear.size, linear.mean(), flat(&linear.deficit));
    for (index, entry) in covariance[..m * m].iter_mut().enumerate() {
        let (i, j) = (index / m, index % m);
        if mean[i].is_nan() || mean[j].is_nan() {
            *entry = f64::NAN;
        } else if linear.in_deficit {
            *entry -= deficit[i] * deficit[j];
        }
    }
}

fn linearise<'a>(
    law: &'a mut Law,
    belief: &Belief,
    row: &[f64],
    noise: Option<Noise>,
) -> &'a Linear {
    let sizes = (law.linear.n, law.linear.size);
    assert_eq!(belief.n, sizes.0);
    dispatch!(Level::active(), simd => law.linearise(simd, sizes, belief, row));
    if let Some(noise) = noise {
        law.add_noise(noise);
    }
    &law.linear
}
