//! Gaussian filters that learn something beside the state: the size of the noise, or a mode.
//!
//! They take their rows with [`crate::gaussian::Step`], and share one smoother.

mod adaptive;
pub(crate) mod dense;
mod filter;
mod lattice;
mod mixture;
mod noise_fit;
mod reduction;
mod sensitivity;
mod switching;

pub use adaptive::Adaptive;
pub use filter::Filter;
pub use lattice::{Lattice, Node};
pub use noise_fit::Structure;
pub use switching::{Method, Switching};

use crate::gaussian::{Failure, Step};

/// Why a row failed, in which mode, and around which state.
#[derive(Clone, Debug)]
pub struct Trouble {
    pub failure: Failure,
    pub mode: usize,
    pub mean: Vec<f64>,
    pub factor: Vec<f64>,
}

/// How one row compares with its prediction, for m observed values.
pub struct Comparison<'a> {
    pub log_likelihood: &'a mut f64,
    pub nis: &'a mut f64,
    pub predicted: &'a mut [f64],
    pub innovation: &'a mut [f64],
    pub covariance: &'a mut [f64],
}

impl<'a> Comparison<'a> {
    pub fn len(m: usize) -> usize {
        2 + m * (2 + m)
    }

    /// The fields lie in `numbers` in their order here.
    pub fn new(numbers: &'a mut [f64], m: usize) -> Self {
        let [log_likelihood, nis, rest @ ..] = numbers else { unreachable!("too short") };
        let (predicted, rest) = rest.split_at_mut(m);
        let (innovation, covariance) = rest.split_at_mut(m);
        Self { log_likelihood, nis, predicted, innovation, covariance }
    }
}

/// A call that fails leaves the filter as it was.
pub trait Learner: Send + Sync {
    /// One for each mode.
    fn steps(&mut self) -> &mut [Step];

    fn start(&mut self, row: &[f64]) -> Result<(), Trouble>;

    fn advance(&mut self, row: &[f64], predict: bool, out: Comparison) -> Result<(), Trouble>;

    /// The length of what `describe` writes.
    fn description_len(&self) -> usize;

    /// The mean, the covariance, each mode's probability, and then what else has been learned.
    fn describe(&self, out: &mut [f64]);

    /// The hypotheses of the row just taken.
    fn nodes(&self) -> Vec<Node>;

    /// Keeps for good what has been learned of the noise, even through `start`.
    fn freeze(&mut self) {}

    /// Its length does not change with time.
    fn save(&self) -> Vec<f64>;

    /// `numbers` has the length of what `save` gives. Returns whether they make sense.
    fn load(&mut self, numbers: &[f64]) -> bool;
}
