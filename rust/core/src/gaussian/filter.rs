//! The Gaussian engine as a filter that a [`Runner`](crate::engine::Runner) drives.

use super::belief::Belief;
use super::engine::{Details, Engine, History};
use super::smoother::Smoother;
use super::step::Failure;
use crate::engine::{self, Entry, Field, Job, Move, Saved, Shape, TOGETHER, Table};

impl From<Failure> for engine::Failure {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Initial => "initial",
            Failure::Transition => "transition",
            Failure::Observation => "observation",
            Failure::Overflow => "overflow",
            Failure::Indefinite => "indefinite",
            Failure::Contradiction(_) => "impossible",
        };
        Self::step(kind, failure)
    }
}

fn history<'t>(log_likelihood: &'t mut [f64], entry: Option<Entry<'t, '_>>) -> History<'t> {
    let Some(mut entry) = entry else {
        return History { log_likelihood, surprise: 0.0, details: None, trail: None };
    };
    let [mean, covariance, observation_mean, innovation, observation_covariance, nis, outlier] =
        entry.take();
    let details = Details {
        mean,
        covariance,
        observation_mean,
        observation_covariance,
        innovation,
        nis,
        outlier,
    };
    History { log_likelihood, surprise: 0.0, details: Some(details), trail: entry.next_field() }
}

impl engine::Engine for Engine {
    fn shape(&self) -> Shape {
        let (n_states, n_observed) = self.step.sizes();
        Shape { n_states, n_observed, row_len: self.row_len() }
    }

    fn fields(&self) -> Vec<Field> {
        let (n, m) = self.step.sizes();
        let predictions = [
            Field::real("predicted_observations", &[m]),
            Field::real("innovations", &[m]),
            Field::real("innovation_cov", &[m, m]),
            Field::real("nis", &[]),
            Field::flag("outliers"),
        ];
        Field::estimate(n).into_iter().chain(predictions).collect()
    }

    fn smoothing_fields(&self) -> Vec<Field> {
        vec![Field::real("trail", &[Smoother::trail_len(self.step.sizes().0)])]
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        Ok(Engine::start(self, row)?)
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        let mut value = [0.0];
        self.run(row, !how.predicts(), &mut history(&mut value, entry)).1?;
        Ok(value[0])
    }

    fn advance_many(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        table: Option<&mut Table>,
        first: usize,
    ) -> (usize, Result<(), engine::Failure>) {
        let entries = table.map(|table| table.entries(first, log_likelihoods.len()));
        let (done, outcome) = self.run(rows, false, &mut history(log_likelihoods, entries));
        (done, outcome.map_err(Into::into))
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        let belief = self.state().0;
        mean.copy_from_slice(belief.mean());
        belief.write_covariance(covariance);
        self.step.geometry().embed_covariance(mean, covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        let (belief, streaks) = self.state();
        match saved.get_mut::<(Belief, Vec<u64>)>() {
            Some(room) => {
                room.0.copy_from(belief, belief.n);
                room.1.copy_from_slice(streaks);
            }
            None => saved.put((belief.clone(), streaks.to_vec())),
        }
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        let (belief, streaks) = saved.get::<(Belief, Vec<u64>)>()?;
        self.restore(belief.clone(), streaks);
        Ok(())
    }

    fn surprise(&self) -> f64 {
        self.surprise
    }

    fn cost(&self) -> usize {
        Engine::cost(self)
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), engine::Failure> {
        Engine::set_parameters(self, values);
        Ok(())
    }

    fn runs_together(&self) -> bool {
        self.has_lanes()
    }

    fn run_together(&mut self, jobs: &mut [Job]) -> [bool; TOGETHER] {
        let row_len = self.row_len();
        self.step.run_lanes(jobs, row_len)
    }

    fn duplicate(&self) -> Option<Box<dyn engine::Engine>> {
        Some(Box::new(self.clone()))
    }
}
