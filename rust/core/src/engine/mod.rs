//! What every filter is to the code that drives it.
//!
//! A filter implements [`Engine`], which takes one step. [`Runner`] is the only loop over rows: it
//! cuts long rows into sub-steps, fills a [`Table`] and watches the clock.
//!
//! A row is `k`, `t` and `dt`, then the inputs, then the observed values, NaN where missing.

mod many;
mod pace;
mod runner;
mod table;

use std::any::Any;

pub use many::{Job, TOGETHER, run_many};
pub use pace::{Ladder, Pacer};
pub use runner::{Runner, Span};
pub use table::{Entry, Field, Kind, Table};

use crate::memory::OutOfMemory;

pub const K: usize = 0;
pub const T: usize = 1;
pub const DT: usize = 2;
/// Where a row's inputs begin.
pub const HEAD: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub n_states: usize,
    pub n_observed: usize,
    pub row_len: usize,
}

/// What comes before a step's update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// Nothing: the filter is already at this row.
    Stay,
    /// A prediction over the whole row.
    Whole,
    /// A prediction over a row's first sub-step.
    FirstPart,
    /// A prediction over a later one. What happens once a row, such as resampling, is left out.
    LaterPart,
}

impl Move {
    pub fn predicts(self) -> bool {
        self != Move::Stay
    }
}

/// Why a step was not taken. The engine is as it was before.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The model and the data allow no step. `kind` is a short word for programs to match on.
    #[error("{message}")]
    Step { kind: &'static str, message: String },
    #[error("the engine cannot do that: {0}")]
    Misuse(&'static str),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
    /// From an engine that is written outside this crate.
    #[error(transparent)]
    Foreign(Box<dyn std::error::Error + Send + Sync>),
}

impl Failure {
    pub fn step(kind: &'static str, message: impl ToString) -> Self {
        Failure::Step { kind, message: message.to_string() }
    }

    pub fn is(&self, wanted: &str) -> bool {
        matches!(self, Failure::Step { kind, .. } if *kind == wanted)
    }
}

/// An engine's state, in a form that only that kind of engine reads. `save` may reuse its room.
#[derive(Default)]
pub struct Saved(Option<Box<dyn Any + Send + Sync>>);

impl Saved {
    pub fn put(&mut self, state: impl Any + Send + Sync) {
        self.0 = Some(Box::new(state));
    }

    pub fn get<S: Any>(&self) -> Result<&S, Failure> {
        let state = self.0.as_ref().and_then(|state| state.downcast_ref());
        state.ok_or(Failure::Misuse("it has saved no such state"))
    }

    pub fn get_mut<S: Any>(&mut self) -> Option<&mut S> {
        self.0.as_mut()?.downcast_mut()
    }
}

/// A filter. A call that fails changes nothing. Rows have the length that `shape` states.
pub trait Engine: Any + Send + Sync {
    fn shape(&self) -> Shape;

    /// What `advance` writes for each row, beside the log-likelihood.
    fn fields(&self) -> Vec<Field>;

    /// Further fields that a smoother needs. They follow the others in a table that has them.
    fn smoothing_fields(&self) -> Vec<Field> {
        Vec::new()
    }

    /// Forgets everything, and takes the prior at this row 0 as the state.
    fn start(&mut self, row: &[f64]) -> Result<(), Failure>;

    /// Moves to `row`, updates with what it observed, and returns its log-likelihood.
    fn advance(&mut self, row: &[f64], how: Move, entry: Option<Entry>) -> Result<f64, Failure>;

    /// Writes the mean (n,) and the covariance (n, n).
    fn estimate(&mut self, mean: &mut [f64], covariance: &mut [f64]) -> Result<(), Failure>;

    /// With `load`, this undoes a row whose last sub-step fails.
    fn save(&self, saved: &mut Saved) -> Result<(), Failure>;

    fn load(&mut self, saved: &Saved) -> Result<(), Failure>;

    /// Takes one or more whole rows, unless one fails, and returns how many it took.
    /// `first` is the first one's
    /// place in `table`. For an engine whose step is so short that a call for each would show.
    fn advance_many(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        mut table: Option<&mut Table>,
        first: usize,
    ) -> (usize, Result<(), Failure>) {
        for (index, row) in rows.chunks_exact(self.shape().row_len).enumerate() {
            let entry = table.as_mut().map(|table| table.entry(first + index));
            match self.advance(row, Move::Whole, entry) {
                Ok(value) => log_likelihoods[index] = value,
                Err(failure) => return (index, Err(failure)),
            }
        }
        (log_likelihoods.len(), Ok(()))
    }

    /// Smooths the first of two rows' entries, given the second, or the series' last entry alone.
    /// The entries have the smoothing fields, and the engine stands at the last row.
    fn smooth(&mut self, _rows: &[f64], _entries: Entry) -> Result<(), Failure> {
        Err(Failure::Misuse("it does not smooth a row at a time"))
    }

    /// The last row's normalised innovation squared, for each value that it observed, if the engine
    /// knows it. With this a caller can watch for a lost track without a table.
    fn surprise(&self) -> f64 {
        f64::INFINITY
    }

    /// Roughly the multiplications in one row, which decides how often the clock is read.
    fn cost(&self) -> usize {
        usize::MAX
    }

    /// Gives the model's parameters new values, for the steps to come.
    fn set_parameters(&mut self, _values: &[f64]) -> Result<(), Failure> {
        Err(Failure::Misuse("its parameters are fixed when it is built"))
    }

    /// Sets the seed that the next `start` uses, if the engine draws as it goes.
    fn set_seed(&mut self, _seed: u64) {}

    /// Whether it has a `run_together` that is worth trying.
    fn runs_together(&self) -> bool {
        false
    }

    /// Runs up to [`TOGETHER`] whole series from the prior, with no row cut and no smoothing fields.
    /// Returns which it has finished; the others are then run one by one.
    fn run_together(&mut self, _jobs: &mut [Job]) -> [bool; TOGETHER] {
        [false; TOGETHER]
    }

    /// A copy for another thread, if the engine can give one.
    fn duplicate(&self) -> Option<Box<dyn Engine>> {
        None
    }
}
