//! Steps of a batch model, whose states and log-likelihoods are computed outside the engine.

use super::engine::{Descent, Engine, Failure, Report};
use super::states::{self, States};
use super::sweep::Source;
use crate::columns::{BLOCK, Columns};
use crate::parallel;

impl Engine {
    /// Takes `states`, one column for each state, as a sample of the prior.
    pub fn start_with(&mut self, seed: u64, states: &[f64]) -> Result<Report, Failure> {
        let states = self.given(states)?;
        self.shop.begin(seed, Source::Given(states))
    }

    /// The states that the next move starts from: the cloud's, resampled if it is time to.
    pub fn parents(&mut self) -> Result<States, Failure> {
        let shop = &mut self.shop;
        shop.check_started()?;
        if shop.select(None)? == Descent::Kept {
            return Ok(shop.cloud.states.clone());
        }
        let (from, ancestors) = (shop.cloud.states.columns(), &shop.ancestors);
        let out = shop.spare.states.overwrite(ancestors.len())?;
        parallel::for_each(&mut shop.workers, out, |_, block, mut out| {
            states::gather(
                from,
                &ancestors[block * BLOCK..ancestors.len().min((block + 1) * BLOCK)],
                &mut out,
            );
        });
        Ok(shop.spare.states.clone())
    }

    /// Takes the children of `parents`, if there was a move, and their log-likelihoods, if any.
    pub fn accept(
        &mut self,
        children: Option<&[f64]>,
        scores: Option<&[f64]>,
    ) -> Result<Report, Failure> {
        self.shop.check_started()?;
        let mover =
            children.map_or(Ok(Source::Nothing), |states| self.given(states).map(Source::Given))?;
        if scores.is_some_and(|scores| scores.len() != self.settings().n_particles) {
            return Err(Failure::Misuse("there must be one log-likelihood for each particle"));
        }
        let resampled = children.is_some() && self.shop.is_degenerate(self.cloud().weights.ess());
        let descent = if resampled { Descent::Resampled } else { Descent::Kept };
        self.shop.sweep(descent, None, mover, scores.map_or(Source::Nothing, Source::Given))
    }

    fn given<'a>(&self, states: &'a [f64]) -> Result<Columns<'a>, Failure> {
        let (n, count) = (self.settings().n_states, self.settings().n_particles);
        if states.len() != n * count {
            return Err(Failure::Misuse("there must be one state for each particle"));
        }
        Ok(Columns::new(states, count, n, count))
    }
}
