//! Artemiev and Naumov's self-organizing bank of polynomial filters, which needs no model.
//!
//! Each observed value has a bank of its own. All that they share is the correlation of their errors.

mod channel;
mod filter;
mod members;

use channel::{Channel, Prediction, Scratch};
pub use filter::Filter;
pub use members::{Members, ORDERS};

/// Beyond this, sums of squared errors could overflow.
const LARGEST: f64 = 1e100;
/// A standardised error counts for at most this much in the correlations.
const CLIP: f64 = 4.0;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("y is {0:e}, and its square would overflow; rescale it to below 1e100")]
    TooLarge(f64),
    #[error(
        "column {0} of y was already observed at this row, and a self-organizing filter takes one \
         value a row; give their mean, or call predict first"
    )]
    Repeated(usize),
}

/// One row's results, for m observed values. An unknown variance is infinite.
pub struct Entry<'a> {
    /// (4, m): the estimate, its variance, the prediction, and the variance of the signal about it.
    pub moments: &'a mut [f64],
    /// (m, m): of the errors.
    pub correlation: &'a mut [f64],
    /// (m, m): of the observation about the prediction.
    pub innovation_cov: &'a mut [f64],
    pub order: &'a mut [f64],
}

/// A view of a filter's state, which starts as zeros.
pub struct Bank<'a> {
    members: &'a Members,
    channels: Vec<Channel<'a>>,
    /// (m, m): discounted products of standardised innovations.
    products: &'a mut [f64],
    scratch: Scratch,
    predictions: Vec<Prediction>,
    /// The values that count in this row's likelihood, and their standardised innovations.
    scored: Vec<(usize, f64)>,
    root: Vec<f64>,
}

impl<'a> Bank<'a> {
    pub fn state_len(members: &Members, m: usize) -> usize {
        m * (m + Channel::state_len(members.gains.len()))
    }

    /// `state` has the length `state_len(members, m)`.
    pub fn new(members: &'a Members, m: usize, state: &'a mut [f64]) -> Self {
        let n_members = members.gains.len();
        let (products, rest) = state.split_at_mut(m * m);
        let channels = rest.chunks_exact_mut(Channel::state_len(n_members));
        Self {
            members,
            channels: channels.map(|state| Channel::new(state, n_members)).collect(),
            products,
            scratch: Scratch::new(members),
            predictions: vec![Prediction::default(); m],
            scored: Vec::with_capacity(m),
            root: vec![0.0; m * m],
        }
    }

    /// (m, members): the weights in each value's latest estimate.
    pub fn weights(&self) -> Vec<f64> {
        self.channels.iter().flat_map(|channel| channel.weights()).copied().collect()
    }

    /// Takes the observation of row number `row`, and gives its log-likelihood. With nothing
    /// observed, or on failure, the state stays as it is.
    pub fn take(&mut self, row: f64, observed: &[f64], entry: Entry) -> Result<f64, Failure> {
        let m = self.channels.len();
        for (i, (channel, &value)) in self.channels.iter().zip(observed).enumerate() {
            if value.abs() > LARGEST {
                return Err(Failure::TooLarge(value));
            }
            if !value.is_nan() && channel.last_row().is_some_and(|last| last >= row) {
                return Err(Failure::Repeated(i));
            }
        }
        self.scored.clear();
        for (i, (channel, &value)) in self.channels.iter_mut().zip(observed).enumerate() {
            let prediction = channel.predict(row);
            let variance = prediction.observation_variance;
            if !value.is_nan() {
                channel.observe(self.members, &mut self.scratch, row, value);
                if variance.is_normal() {
                    self.scored.push((i, (value - prediction.mean) / variance.sqrt()));
                }
            }
            (entry.moments[i], entry.moments[m + i]) = if channel.last_row() == Some(row) {
                channel.estimate()
            } else {
                (prediction.mean, prediction.signal_variance)
            };
            entry.moments[2 * m + i] = prediction.mean;
            entry.moments[3 * m + i] = prediction.signal_variance;
            entry.order[i] = channel.order() as f64;
            self.predictions[i] = prediction;
        }
        self.correlation(entry.correlation);
        for (place, cov) in entry.innovation_cov.iter_mut().enumerate() {
            let [a, b] = [place / m, place % m].map(|i| self.predictions[i].observation_variance);
            *cov = match place / m == place % m {
                true => a,
                false if a.is_finite() && b.is_finite() => {
                    entry.correlation[place] * (a.sqrt() * b.sqrt())
                }
                false => 0.0,
            };
        }
        let log_likelihood = self.log_likelihood(entry.correlation);
        self.learn_correlation();
        self.correlation(entry.correlation);
        Ok(log_likelihood)
    }

    /// Shrunk as if m + 1 uncorrelated rows had been seen too, which keeps it positive definite.
    fn correlation(&self, out: &mut [f64]) {
        let m = self.channels.len();
        let weight = |i: usize| self.products[i * m + i] + (m + 1) as f64;
        for (place, entry) in out.iter_mut().enumerate() {
            let (i, j) = (place / m, place % m);
            *entry =
                if i == j { 1.0 } else { self.products[place] / (weight(i) * weight(j)).sqrt() };
        }
    }

    fn learn_correlation(&mut self) {
        let m = self.channels.len();
        if self.scored.len() < 2 {
            return;
        }
        self.products.iter_mut().for_each(|product| *product *= self.members.memory);
        for &(i, a) in &self.scored {
            for &(j, b) in &self.scored {
                self.products[i * m + j] += a.clamp(-CLIP, CLIP) * b.clamp(-CLIP, CLIP);
            }
        }
    }

    /// Student's t, since the variances are estimates from a limited number of errors.
    fn log_likelihood(&mut self, correlation: &[f64]) -> f64 {
        let (m, size) = (self.channels.len(), self.scored.len());
        if size == 0 {
            return 0.0;
        }
        // Cholesky's method. The diagonal is kept as reciprocals; the whitened errors go in a
        // scratch vector, as `scored` is needed again.
        let (mut distance, mut log_scale, mut degrees) = (0.0_f64, 0.0, f64::INFINITY);
        let mut whitened = Vec::with_capacity(size);
        for (a, &(i, error)) in self.scored.iter().enumerate() {
            let mut rest = error;
            for (b, &(j, _)) in self.scored[..=a].iter().enumerate() {
                let explained: f64 =
                    (0..b).map(|c| self.root[a * m + c] * self.root[b * m + c]).sum();
                let left = correlation[i * m + j] - explained;
                if b < a {
                    self.root[a * m + b] = left * self.root[b * m + b];
                    rest -= self.root[a * m + b] * whitened[b];
                } else {
                    self.root[a * m + a] = 1.0 / left.sqrt();
                    log_scale += 0.5 * (left * self.predictions[i].observation_variance).ln();
                }
            }
            whitened.push(rest * self.root[a * m + a]);
            distance = distance.hypot(whitened[a]);
            degrees = degrees.min(self.predictions[i].degrees);
        }
        let half = 0.5 * (degrees + size as f64);
        libm::lgamma(half)
            - libm::lgamma(0.5 * degrees)
            - 0.5 * size as f64 * (degrees * std::f64::consts::PI).ln()
            - log_scale
            - 2.0 * half * (distance / degrees.sqrt()).hypot(1.0).ln()
    }
}
