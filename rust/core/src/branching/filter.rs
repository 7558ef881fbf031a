//! The branching engine as a filter that a [`Runner`](crate::engine::Runner) drives.

use super::{Engine, Failure, Snapshot};
use crate::engine::{self, Entry, Field, Move, Saved, Shape};

impl From<Failure> for engine::Failure {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Extinct => "extinct",
            Failure::Exploded(_) => "exploded",
            Failure::TooManyEvents(_) => "events",
            Failure::Jump => "jump",
            Failure::Long => "long",
            Failure::Invalid => "invalid",
            Failure::Misuse(what) => return Self::Misuse(what),
            Failure::Memory(cause) => return cause.into(),
        };
        Self::step(kind, failure)
    }
}

pub struct Filter {
    pub engine: Engine,
    shape: Shape,
    seed: u64,
    /// The memory at row 0.
    memory: Vec<f64>,
}

impl Filter {
    pub fn new(engine: Engine, shape: Shape, memory: Vec<f64>) -> Self {
        Self { engine, shape, seed: 0, memory }
    }
}

impl engine::Engine for Filter {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn fields(&self) -> Vec<Field> {
        let counts = ["n_paths", "branchings", "deaths"].map(|name| Field::count(name, &[]));
        let estimate = Field::estimate(self.shape.n_states).into_iter();
        estimate.chain([Field::real("ess", &[])]).chain(counts).collect()
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        Ok(self.engine.start(self.seed, row, &self.memory)?)
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        let short = matches!(how, Move::FirstPart | Move::LaterPart);
        let log_likelihood = self.engine.advance(row, how.predicts(), short)?;
        if let Some(entry) = entry {
            entry.fill(self.engine.summary());
        }
        Ok(log_likelihood)
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        let slots = mean.iter_mut().chain(covariance);
        slots.zip(self.engine.summary()).for_each(|(slot, value)| *slot = value);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        saved.put(self.engine.snapshot());
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        Ok(self.engine.restore(saved.get::<Snapshot>()?)?)
    }

    fn set_seed(&mut self, seed: u64) {
        self.seed = seed;
    }
}
