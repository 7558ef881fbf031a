//! Steps of a batch model, whose states and log-likelihoods are computed outside the engine.

use super::engine::{Engine, Failure, Report};
use super::states::{self, States};
use super::sweep::Source;
use super::workshop::{Descent, Stages};
use crate::columns::{BLOCK, Columns};
use crate::parallel;

impl Engine {
    /// Takes `states`, one column for each state, as a sample of the prior.
    pub fn start_with(&mut self, seed: u64, states: &[f64]) -> Result<Report, Failure> {
        let states = self.given(states, self.settings().n_particles)?;
        self.shop.begin(seed, Source::Given(states))
    }

    /// The states that the next move starts from: the cloud's, resampled if it is time to.
    /// Beside them, how many particles are to jump; those go after the children.
    pub fn parents(&mut self) -> Result<(States, usize), Failure> {
        let shop = &mut self.shop;
        shop.check_started()?;
        if shop.select(None)? == Descent::Kept {
            return Ok((shop.cloud.states.clone(), 0));
        }
        let (from, ancestors) =
            (shop.cloud.states.columns(), &shop.ancestors[..shop.brood.children]);
        let out = shop.spare.states.overwrite(ancestors.len())?;
        parallel::for_each(&mut shop.workers, out, |_, block, mut out| {
            states::gather(
                from,
                &ancestors[block * BLOCK..ancestors.len().min((block + 1) * BLOCK)],
                &mut out,
            );
        });
        Ok((shop.spare.states.clone(), shop.brood.jumpers))
    }

    /// Takes the children of `parents`, if there was a move, and their log-likelihoods, if any.
    pub fn accept(
        &mut self,
        children: Option<&[f64]>,
        scores: Option<&[f64]>,
    ) -> Result<Report, Failure> {
        self.shop.check_started()?;
        let descent = if children.is_some() { self.shop.selected } else { Descent::Kept };
        let count = self.shop.count_after(descent);
        let mover = children
            .map_or(Ok(Source::Nothing), |states| self.given(states, count).map(Source::Given))?;
        if scores.is_some_and(|scores| scores.len() != count) {
            return Err(Failure::Misuse("there must be one log-likelihood for each particle"));
        }
        self.shop.sweep(descent, Stages::new(mover, scores.map_or(Source::Nothing, Source::Given)))
    }

    fn given<'a>(&self, states: &'a [f64], count: usize) -> Result<Columns<'a>, Failure> {
        let n = self.settings().n_states;
        if states.len() != n * count {
            return Err(Failure::Misuse("there must be one state for each particle"));
        }
        Ok(Columns::new(states, count, n, count))
    }
}
