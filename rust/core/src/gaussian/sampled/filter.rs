//! One row: predict, update, and draw, weigh and measure a sample of that update.

use std::sync::Arc;

use super::algebra::{Gaussian, change, moved, times, triangular};
use crate::engine::{Engine, Entry, Failure, Field, Move, Saved, Shape};
use crate::gaussian::{Belief, Step};
use crate::learning::dense::{add_scaled, dot, factorise};
use crate::memory;
use crate::particle;
use crate::random::side_seed;

/// An angle with a wider spread, in radians, has a tail beyond the half turn, and wrapping that
/// tail at every row would shrink the variance without any evidence.
const NARROW: f64 = 0.7;

/// All that is needed to draw a sample again.
#[derive(Clone, Debug)]
pub struct Sample {
    pub seed: u64,
    /// The sampler's shared inputs: the row, the centre, `A`, `a`, `B`, and the columns of `W` that
    /// belong to angles.
    pub shared: Vec<f64>,
    /// The particles are its mean plus its factor times `e`.
    pub proposal: Gaussian,
}

#[derive(Clone, Debug)]
pub struct State {
    pub seed: u64,
    pub belief: Gaussian,
    pub updates: u64,
    pub ess: f64,
    /// What gave the belief, if it was an update.
    pub sample: Option<Arc<Sample>>,
}

pub struct SampledFilter {
    pub step: Step,
    pub state: State,
    /// Its prior is a particle's `e` with its log-weight, and it is only ever started.
    sampler: particle::Engine,
    row_len: usize,
    /// Whether a row that is impossible for every particle is taken as missing.
    skips: bool,
    next_seed: u64,
}

impl SampledFilter {
    pub fn new(step: Step, sampler: particle::Engine, row_len: usize, skips: bool) -> Self {
        let belief = Gaussian::from(&Belief::new(step.sizes().0));
        let state = State { seed: 0, belief, updates: 0, ess: 1.0, sample: None };
        Self { step, state, sampler, row_len, skips, next_seed: 0 }
    }

    pub fn n_shared(&self) -> usize {
        self.sampler.settings().row_len
    }

    fn count(&self) -> usize {
        self.sampler.settings().n_particles
    }

    /// The last update's particles, a state after the other, and their weights.
    ///
    /// Filtering needs only their moments, so they are drawn again.
    pub fn cloud(&mut self) -> Result<Option<[Vec<f64>; 2]>, Failure> {
        let Some(sample) = &self.state.sample else { return Ok(None) };
        self.sampler.start(sample.seed, &sample.shared)?;
        let (Gaussian { mean, factor }, count) = (&sample.proposal, self.count());
        let (cloud, n) = (self.sampler.cloud(), mean.len());
        let (mut states, mut weights) =
            (memory::filled(0.0, n * count)?, memory::filled(0.0, count)?);
        cloud.weights.write_normalised(&mut weights);
        for (i, column) in states.chunks_mut(count).enumerate() {
            (0..n).for_each(|j| {
                add_scaled(column, factor[i * n + j], cloud.states.columns().column(j))
            });
        }
        let mut point = vec![0.0; n];
        for particle in 0..count {
            (0..n).for_each(|i| point[i] = states[i * count + particle]);
            self.step.geometry().add(mean, &mut point);
            (0..n).for_each(|i| states[i * count + particle] = point[i]);
        }
        Ok(Some([states, weights]))
    }

    fn plan(&self, predicted: &Gaussian, updated: &Gaussian, row: &[f64]) -> Sample {
        let (n, geometry) = (predicted.mean.len(), self.step.geometry());
        let [spread, whiten] = predicted.sources();
        let shift = times(&whiten, &change(&predicted.mean, &updated.mean, geometry), n);
        // A source that moves no state keeps its standard normal law, and so cancels in the weight.
        let idle = |source: usize| whiten[source * n..][..n].iter().all(|&x| x == 0.0);
        let kept: Vec<f64> =
            (0..n * n).map(|at| f64::from(at % (n + 1) == 0 && idle(at / n))).collect();
        let narrowing = triangular(&times(&whiten, &updated.factor, n), &kept, n);
        let mut mean = times(&spread, &shift, n);
        add_scaled(&mut mean, 1.0, &predicted.mean);
        geometry.retract(&predicted.mean, &mut mean);
        let factor = times(&spread, &narrowing, n);
        let mut shared = [row, &mean, &spread, &shift, &narrowing].concat();
        for source in whiten.chunks(n) {
            let narrow =
                |angle: usize| dot(&factor[angle * n..][..n], &factor[angle * n..]).sqrt() < NARROW;
            shared.extend(
                geometry
                    .angles
                    .iter()
                    .map(|&angle| if narrow(angle) { source[angle] } else { 0.0 }),
            );
        }
        let seed = side_seed(&format!("({}, 'update', {})", self.state.seed, self.state.updates));
        Sample { seed, shared, proposal: Gaussian { mean, factor } }
    }

    /// The Gaussian of the sample that has just been drawn.
    fn measure(&self, Gaussian { mean, factor }: &Gaussian) -> Gaussian {
        let (moments, n) = (&self.sampler.cloud().moments, mean.len());
        // It is singular if too few particles have any weight to span the states.
        let mut root = moments.covariance.clone();
        factorise(&mut root, n, |_| true);
        let mean = moved(mean, times(factor, &moments.mean, n), self.step.geometry());
        Gaussian { mean, factor: times(factor, &root, n) }
    }
}

impl Engine for SampledFilter {
    fn shape(&self) -> Shape {
        let (n_states, n_observed) = self.step.sizes();
        Shape { n_states, n_observed, row_len: self.row_len }
    }

    fn fields(&self) -> Vec<Field> {
        let health = [
            Field::real("ess", &[]),
            Field::flag("resampled"),
            Field::flag("skipped"),
            Field::count("n_particles", &[]),
        ];
        Field::estimate(self.step.sizes().0).into_iter().chain(health).collect()
    }

    fn smoothing_fields(&self) -> Vec<Field> {
        vec![Field::real("trail", &[self.state.belief.factor.len()])]
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        let mut prior = Belief::new(self.step.sizes().0);
        self.step.start(row, &mut prior)?;
        let (belief, ess) = (Gaussian::from(&prior), self.count() as f64);
        self.state = State { seed: self.next_seed, belief, updates: 0, ess, sample: None };
        Ok(())
    }

    fn advance(&mut self, row: &[f64], how: Move, entry: Option<Entry>) -> Result<f64, Failure> {
        let (mut now, mut belief) = (self.state.clone(), self.state.belief.belief());
        if how.predicts() {
            self.step.predict(row, &mut belief, None)?;
            (now.belief, now.ess, now.sample) =
                (Gaussian::from(&belief), self.count() as f64, None);
        }
        let (mut log_likelihood, mut skipped) = (0.0, false);
        if row[row.len() - self.step.sizes().1..].iter().any(|value| !value.is_nan()) {
            self.step.update(row, &mut belief, None)?;
            let sample = self.plan(&now.belief, &Gaussian::from(&belief), row);
            match self.sampler.start(sample.seed, &sample.shared) {
                Ok(report) => {
                    (now.belief, now.updates) = (self.measure(&sample.proposal), now.updates + 1);
                    (now.ess, now.sample) = (report.ess, Some(Arc::new(sample)));
                    log_likelihood = report.log_likelihood;
                }
                Err(particle::Failure::Impossible) if self.skips => skipped = true,

                Err(failure) => return Err(failure.into()),
            }
        }
        if let Some(mut entry) = entry {
            let [mean, covariance] = entry.take();
            now.belief.write(self.step.geometry(), mean, covariance);
            let health = [now.ess, 0.0, skipped.into(), self.count() as f64];
            entry.fill(health.into_iter().chain(now.belief.factor.iter().copied()));
        }
        self.state = now;
        Ok(log_likelihood)
    }

    fn smooth(&mut self, rows: &[f64], mut entries: Entry) -> Result<(), Failure> {
        let ([means, covariances, .., factors], n) = (entries.take::<7>(), self.step.sizes().0);
        if rows.len() > self.row_len {
            let [own, later] = [0, 1].map(|row| Gaussian {
                mean: means[row * n..][..n].to_vec(),
                factor: factors[row * n * n..][..n * n].to_vec(),
            });
            let smoothed = own.smoothed(&mut self.step, &rows[self.row_len..], &later)?;
            smoothed.write(self.step.geometry(), means, covariances);
            factors[..n * n].copy_from_slice(&smoothed.factor);
        }
        Ok(())
    }

    fn estimate(&mut self, mean: &mut [f64], covariance: &mut [f64]) -> Result<(), Failure> {
        self.state.belief.write(self.step.geometry(), mean, covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), Failure> {
        saved.put(self.state.clone());
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), Failure> {
        self.state.clone_from(saved.get()?);
        Ok(())
    }

    fn cost(&self) -> usize {
        self.count().saturating_mul(500)
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), Failure> {
        self.step.set_parameters(values);
        self.sampler.set_parameters(values);
        Ok(())
    }

    fn set_seed(&mut self, seed: u64) {
        self.next_seed = seed;
    }
}
