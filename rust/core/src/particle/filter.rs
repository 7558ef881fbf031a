//! The particle engine as a filter that a [`Runner`](crate::engine::Runner) drives.

use super::engine::{Engine, Failure, Report};
use super::snapshot::Snapshot;
use super::states::States;
use crate::engine::{self, Entry, Field, Move, Saved, Shape};
use crate::memory::OutOfMemory;

impl From<Failure> for engine::Failure {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Impossible => "impossible",
            Failure::InvalidWeight => "weight",
            Failure::InvalidState => "state",
            Failure::Misuse(what) => return Self::Misuse(what),
            Failure::Memory(cause) => return cause.into(),
        };
        Self::step(kind, failure)
    }
}

pub struct Filter {
    engine: Engine,
    seed: u64,
    /// Whether a row that is impossible for every particle is taken as missing.
    skips: bool,
    blank: Vec<f64>,
    /// The normalised weights, once they have been asked for since the last change.
    normalised: Option<States>,
}

impl Filter {
    pub fn new(engine: Engine, skips: bool) -> Self {
        let blank = vec![0.0; engine.settings().row_len];
        Self { engine, seed: 0, skips, blank, normalised: None }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn engine_mut(&mut self) -> &mut Engine {
        self.normalised = None;
        &mut self.engine
    }

    /// One column, which sums to 1.
    pub fn normalised_weights(&mut self) -> Result<States, OutOfMemory> {
        if let Some(column) = &self.normalised {
            return Ok(column.clone());
        }
        let weights = &self.engine.cloud().weights;
        let mut column = States::with_capacity(1, weights.count())?;
        weights.write_normalised(column.overwrite(weights.count())?.column_mut(0));
        Ok(self.normalised.insert(column).clone())
    }

    /// The numbers of a step's entry, in the order of the fields.
    pub fn describe(&self, report: Report, skipped: bool) -> impl Iterator<Item = f64> {
        let cloud = self.engine.cloud();
        let (count, alarm) = (cloud.states.count() as f64, self.engine.alarm().level());
        let health = [report.ess, report.resampled.into(), skipped.into(), count, alarm];
        cloud.moments.mean.iter().chain(&cloud.moments.covariance).copied().chain(health)
    }
}

impl engine::Engine for Filter {
    fn shape(&self) -> Shape {
        let it = self.engine.settings();
        Shape { n_states: it.n_states, n_observed: it.n_observed, row_len: it.row_len }
    }

    fn fields(&self) -> Vec<Field> {
        let settings = self.engine.settings();
        let health = [
            Field::real("ess", &[]),
            Field::flag("resampled").peaking(),
            Field::flag("skipped"),
            Field::count("n_particles", &[]),
        ];
        let alarm = settings.recovery.map(|_| Field::real("alarm", &[]));
        Field::estimate(settings.n_states).into_iter().chain(health).chain(alarm).collect()
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        let seed = self.seed;
        self.engine_mut().start(seed, row)?;
        Ok(())
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        self.engine_mut().set_continuing(how == Move::LaterPart);
        let (report, skipped) = match self.engine.advance(row, how.predicts()) {
            Err(Failure::Impossible) if self.skips => {
                self.blank.copy_from_slice(row);
                self.blank[row.len() - self.engine.settings().n_observed..].fill(f64::NAN);
                (self.engine.advance(&self.blank, how.predicts())?, true)
            }
            outcome => (outcome?, false),
        };
        if let Some(entry) = entry {
            entry.fill(self.describe(report, skipped));
        }
        Ok(report.log_likelihood)
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        let moments = &self.engine.cloud().moments;
        mean.copy_from_slice(&moments.mean);
        covariance.copy_from_slice(&moments.covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        saved.put(self.engine.snapshot()?);
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        let restored = self.engine_mut().restore(saved.get::<Snapshot>()?);
        restored.map_err(|error| engine::Failure::Foreign(error.into()))
    }

    fn cost(&self) -> usize {
        self.engine.settings().n_particles.saturating_mul(500)
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), engine::Failure> {
        self.engine.set_parameters(values);
        Ok(())
    }

    fn set_seed(&mut self, seed: u64) {
        self.seed = seed;
    }
}
