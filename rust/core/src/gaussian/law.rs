//! One of a model's laws, and its linear Gaussian stand-in around a belief.

use std::f64::consts::FRAC_1_SQRT_2;

use fearless_simd::Simd;

use super::belief::{Belief, sources, write_transposed};
use super::points::PointRule;
use super::quads::{self, Quad, ZERO, at, at_mut, column_variance, flat, flat_mut, width, zeros};
use super::terms::Terms;
use super::triangular::{absorb_rows, downdate, triangularise};
use super::{ROUND_OFF, UNDERFLOW};
use crate::geometry::Geometry;

/// How the stand-in is found, and so what the rows of a law's [`Terms`] are.
///
/// With `n` states, row 0 is a value, the next `n` rows are its derivatives by the states, and
/// the rows after them are the sources of the noise. All but row 0 are offsets of the law's
/// [`Geometry`], and derivatives are by offsets of the state's.
#[derive(Clone, Debug)]
pub enum Method {
    /// The law is linear, and the value is that at the origin.
    Exact,
    /// The value and the derivatives are those at the mean.
    FirstOrder,
    /// As `FirstOrder`. The last `d * d` rows are the second derivatives, by the states and then
    /// by `d - n` standard normal draws.
    SecondOrder { d: usize },
    /// The terms hold only a linear part, and the noise that is the same at every point.
    Points(Box<PointRule>),
}

/// `mean + z slope + e noise`, where `z` are the sources of a belief and `e` are new ones.
#[derive(Clone, Debug)]
pub struct Linear {
    pub(super) n: usize,
    pub(super) size: usize,
    /// NaN for a component that could not be computed. Angles are not wrapped.
    pub(super) mean: Vec<Quad>,
    pub(super) slope: Vec<Quad>,
    /// Upper triangular.
    pub(super) noise: Vec<Quad>,
    /// The variance of each component's noise.
    pub(super) variances: Vec<f64>,
    /// Whether some component has no noise of its own, given the others'.
    pub(super) singular: bool,
    /// If so, the square of the size of what was added up to give each component.
    pub(super) magnitudes: Vec<f64>,
    /// The variance that rounding alone gives a slope that was found from differences.
    pub(super) roundings: Vec<f64>,
    /// A source of negative variance, which a negative weight left and `noise` could not cover.
    pub(super) deficit: Vec<Quad>,
    pub(super) in_deficit: bool,
}

impl Linear {
    pub fn mean(&self) -> &[f64] {
        &flat(&self.mean)[..self.size]
    }

    /// The transpose of the slope, (size, n) in C order.
    pub fn write_slope(&self, out: &mut [f64]) {
        write_transposed(&self.slope, self.n, self.size, out);
    }

    /// The lower triangular factor of the noise, (size, size) in C order.
    pub fn write_noise(&self, out: &mut [f64]) {
        write_transposed(&self.noise, self.size, self.size, out);
    }

    fn inspect_noise(&mut self) {
        let w = width(self.size);
        self.singular = false;
        for (i, variance) in self.variances.iter_mut().enumerate() {
            *variance = column_variance(&self.noise, w, i + 1, i);
            let own = at(&self.noise, w, i, i).powi(2);
            self.singular |= own <= ROUND_OFF * ROUND_OFF * *variance + UNDERFLOW;
        }
    }
}

/// Noise to add to a law's own: a mean, and any factor with a row for each component, in C order.
#[derive(Clone, Copy, Debug)]
pub struct Noise<'a> {
    pub mean: &'a [f64],
    pub factor: &'a [f64],
}

#[derive(Clone, Debug)]
pub struct Law {
    pub(super) linear: Linear,
    pub(super) geometry: Geometry,
    terms: Terms,
    method: Method,
    /// The rows of `terms` that are sources of noise.
    n_sources: usize,
    noise_is_stale: bool,
    /// Those sources, and then the ones that stand for what is not linear.
    block: Vec<Quad>,
    scratch: Vec<Quad>,
    state_variances: Vec<f64>,
}

impl Law {
    /// A law of `n` states, which is 0 for a prior.
    pub fn new(n: usize, terms: Terms, method: Method, geometry: Geometry) -> Self {
        let size = terms.columns;
        let (curvatures, added) = match &method {
            Method::SecondOrder { d } => (d * d, d * (d + 1) / 2),
            Method::Points(rule) => (0, rule.n_sources(n, size)),
            _ => (0, 0),
        };
        assert!(terms.rows > n + curvatures && geometry.fits(size));
        let n_sources = terms.rows - 1 - n - curvatures;
        let linear = Linear {
            n,
            size,
            mean: zeros(1, size),
            slope: zeros(n, size),
            noise: zeros(size, size),
            variances: vec![0.0; size],
            singular: false,
            magnitudes: vec![0.0; size],
            roundings: vec![0.0; size],
            deficit: zeros(1, size),
            in_deficit: false,
        };
        Self {
            linear,
            geometry,
            noise_is_stale: true,
            terms,
            method,
            n_sources,
            block: zeros(n_sources + added, size),
            scratch: zeros(curvatures.max(size + 1), size),
            state_variances: vec![0.0; n],
        }
    }

    pub(super) fn set_parameters(&mut self, values: &[f64]) {
        self.terms.set_parameters(values);
        if let Method::Points(rule) = &mut self.method {
            rule.frame.set_parameters(values);
        }
    }

    /// The places in a row, and after it in the state, that its terms depend on.
    pub(super) fn reads(&self) -> &[usize] {
        self.terms.formulas.as_ref().map_or(&[], |formulas| &formulas.reads)
    }

    pub(super) fn is_exact(&self) -> bool {
        matches!(self.method, Method::Exact)
    }

    pub(super) fn is_first_order(&self) -> bool {
        matches!(self.method, Method::FirstOrder)
    }

    /// Roughly the multiplications in one use.
    pub(super) fn cost(&self) -> usize {
        let Linear { n, size, .. } = self.linear;
        let tape = if let Method::Points(rule) = &self.method { rule.cost() } else { 0 };
        (n + size) * (n + size) * (n + size + self.block.len() / width(size)) + tape
    }

    /// The derivatives by the states, as of the last linearisation.
    pub(super) fn jacobian(&self) -> &[Quad] {
        let w = width(self.linear.size);
        &self.terms.values[w..][..self.linear.n * w]
    }

    /// Brings the terms up to date, and returns whether any but the value changed.
    #[inline(always)]
    pub(super) fn refresh(&mut self, belief: &Belief, row: &[f64]) -> bool {
        let last_changed = self.terms.refresh(row, flat(&belief.mean));
        self.noise_is_stale |= last_changed > self.linear.n;
        last_changed > 0
    }

    /// As `refresh`, for an exact law, whose noise it also brings up to date.
    #[inline(always)]
    pub(super) fn refresh_exact(&mut self, row: &[f64]) -> bool {
        let nowhere = Belief::new(0);
        let changed = self.refresh(&nowhere, row);
        if self.noise_is_stale {
            self.gather_noise(&nowhere, row);
        }
        changed
    }

    /// An exact law's value at the origin; NaN for a component that cannot be computed.
    #[inline(always)]
    pub(super) fn write_offset(&self, out: &mut [Quad]) {
        for ((out, value), spoiled) in
            out.iter_mut().zip(&self.terms.values).zip(&self.terms.spoiled)
        {
            out.0 = std::array::from_fn(|lane| value.0[lane] + spoiled.0[lane]);
        }
    }

    /// The offset, the gain and the noise's variance of a linear law of one state and one output.
    #[inline(always)]
    pub(super) fn scalar_terms(&mut self, belief: &Belief, row: &[f64]) -> (f64, f64, f64) {
        self.refresh(belief, row);
        if self.noise_is_stale {
            self.gather_noise(belief, row);
        }
        let Terms { values, spoiled, .. } = &self.terms;
        (values[0].0[0] + spoiled[0].0[0], values[1].0[0], self.linear.variances[0])
    }

    /// Sets the stand-in's mean, to the first order, from terms that are up to date.
    #[inline(always)]
    pub(super) fn set_mean<S: Simd>(
        &mut self,
        simd: S,
        (n, size): (usize, usize),
        belief: &Belief,
    ) {
        let (w, mean) = (width(size), &mut self.linear.mean);
        let (value, jacobian) = self.terms.values[..(1 + n) * w].split_at(w);
        for ((mean, value), spoiled) in
            mean[..w].iter_mut().zip(value).zip(&self.terms.spoiled[..w])
        {
            mean.store(value.load(simd) + spoiled.load(simd));
        }
        if let Method::Exact = self.method {
            quads::add_row_times(simd, mean, flat(&belief.mean), jacobian, (n, w));
        }
    }

    #[inline(always)]
    pub(super) fn linearise<S: Simd>(
        &mut self,
        simd: S,
        (n, size): (usize, usize),
        belief: &Belief,
        row: &[f64],
    ) {
        self.refresh(belief, row);
        self.set_mean(simd, (n, size), belief);
        let (w, slope) = (width(size), &mut self.linear.slope);
        quads::upper_times(simd, slope, &belief.factor, &self.terms.values[w..], (n, w));
        if self.noise_is_stale {
            self.gather_noise(belief, row);
        }
        if self.linear.singular && !matches!(self.method, Method::Points(_)) {
            self.clear_round_off(belief);
        }
    }

    /// Also finishes the mean and the slope, for the methods that go beyond the first order.
    fn gather_noise(&mut self, belief: &Belief, row: &[f64]) {
        let Linear { n, size, .. } = self.linear;
        let w = width(size);
        let (own, added) = self.block.split_at_mut(self.n_sources * w);
        let (sources, curvatures) = self.terms.values[(1 + n) * w..].split_at(own.len());
        own.copy_from_slice(sources);
        let linear = &mut self.linear;
        linear.in_deficit = false;
        match &mut self.method {
            Method::SecondOrder { d } => {
                second_order(linear, added, belief, curvatures, *d, &mut self.scratch)
            }
            Method::Points(rule) => rule.regress(linear, added, belief, row),
            _ => {}
        }
        self.geometry.retract(flat(&self.terms.values), flat_mut(&mut linear.mean));
        triangularise(&mut linear.noise, &mut self.block, size);
        self.settle_noise();
        self.noise_is_stale = !matches!(self.method, Method::Exact | Method::FirstOrder);
    }

    fn settle_noise(&mut self) {
        let linear = &mut self.linear;
        if linear.in_deficit {
            let (trial, rest) = self.scratch.split_at_mut(linear.noise.len());
            trial.copy_from_slice(&linear.noise);
            quads::copy(rest, &linear.deficit, linear.deficit.len());
            if downdate(trial, rest, linear.size) {
                linear.noise.copy_from_slice(trial);
                linear.in_deficit = false;
            }
        }
        linear.inspect_noise();
    }

    pub(super) fn add_noise(&mut self, noise: Noise) {
        let linear = &mut self.linear;
        assert_eq!(noise.mean.len(), linear.size);
        for (mean, added) in flat_mut(&mut linear.mean).iter_mut().zip(noise.mean) {
            *mean += added;
        }
        absorb_rows(&mut linear.noise, &mut sources(noise.factor, linear.size), linear.size);
        self.settle_noise();
        self.noise_is_stale = true;
    }

    /// A component without noise, whose slope cancels to round-off, is known exactly.
    ///
    /// Left as it is, an exact measurement of it would take the round-off for information.
    fn clear_round_off(&mut self, belief: &Belief) {
        let Linear { n, size, slope, variances, magnitudes, .. } = &mut self.linear;
        let (n, w, mean) = (*n, width(*size), belief.mean());
        for (k, variance) in self.state_variances.iter_mut().enumerate() {
            *variance = column_variance(&belief.factor, width(n), k + 1, k);
        }
        for (i, magnitude) in magnitudes.iter_mut().enumerate() {
            let (mut spread, mut centre) = (0.0, 0.0);
            for (k, variance) in self.state_variances.iter().enumerate() {
                let gain = at(&self.terms.values, w, 1 + k, i);
                spread += gain * gain * variance;
                centre += (gain * mean[k]).powi(2);
            }
            *magnitude = spread + centre;
            let floor = ROUND_OFF * ROUND_OFF * spread;
            if variances[i] == 0.0 && column_variance(slope, w, n, i) < floor {
                (0..n).for_each(|k| *at_mut(slope, w, k, i) = 0.0);
            }
        }
    }
}

/// With the second derivatives `C` taken by the sources, `z C z' / 2` has the mean `trace(C) / 2`,
/// and each entry on or above the diagonal is an uncorrelated source of its spread.
fn second_order(
    linear: &mut Linear,
    added: &mut [Quad],
    belief: &Belief,
    curvatures: &[Quad],
    d: usize,
    half: &mut [Quad],
) {
    let (n, w) = (linear.n, width(linear.size));
    let reach = |a: usize| if a < n { a..n } else { a..a + 1 };
    let entry = |a, k| if a < n { at(&belief.factor, width(n), a, k) } else { 1.0 };
    half.fill(ZERO);
    added.fill(ZERO);
    crate::dispatch!(crate::simd::Level::active(), simd => {
        let mut rows = added.chunks_exact_mut(w);
        for a in 0..d {
            let half = &mut half[a * d * w..][..d * w];
            for k in reach(a) {
                quads::add_scaled(simd, half, entry(a, k), &curvatures[k * d * w..]);
            }
            for (b, row) in (a..d).zip(&mut rows) {
                let weight = if a == b { FRAC_1_SQRT_2 } else { 1.0 };
                for k in reach(b) {
                    quads::add_scaled(simd, row, weight * entry(b, k), &half[k * w..]);
                }
                if a == b {
                    quads::add_scaled(simd, &mut linear.mean, FRAC_1_SQRT_2, row);
                }
            }
        }
    });
}
