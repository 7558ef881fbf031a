//! The bank as a filter that a [`Runner`](crate::engine::Runner) drives.

use super::{Bank, Members};
use crate::engine::{Engine, Entry, Failure, Field, HEAD, K, Move, Saved, Shape, Table};

/// Its states are the observed values without their noise.
pub struct Filter {
    members: Members,
    n_observed: usize,
    pub state: Vec<f64>,
    /// Where an entry goes that nobody asked for.
    spare: Vec<f64>,
}

impl Filter {
    pub fn new(members: Members, n_observed: usize) -> Self {
        let (state, m) = (vec![0.0; Bank::state_len(&members, n_observed)], n_observed);
        let spare = vec![0.0; m * (5 + 2 * m)];
        Self { members, n_observed, state, spare }
    }

    /// As [`Bank::weights`].
    pub fn weights(&mut self) -> Vec<f64> {
        Bank::new(&self.members, self.n_observed, &mut self.state).weights()
    }
}

fn take(
    bank: &mut Bank,
    row: &[f64],
    entry: Option<Entry>,
    spare: &mut [f64],
) -> Result<f64, Failure> {
    let m = row.len() - HEAD;
    let [moments, correlation, innovation_cov, order] = match entry {
        Some(mut entry) => entry.take(),
        None => {
            let mut rest = spare;
            [4 * m, m * m, m * m, m].map(|len| rest.split_off_mut(..len).expect("it has room"))
        }
    };
    let entry = super::Entry { moments, correlation, innovation_cov, order };
    bank.take(row[K], &row[HEAD..], entry).map_err(|failure| Failure::step("observation", failure))
}

impl Engine for Filter {
    fn shape(&self) -> Shape {
        let m = self.n_observed;
        Shape { n_states: m, n_observed: m, row_len: HEAD + m }
    }

    fn fields(&self) -> Vec<Field> {
        let m = self.n_observed;
        vec![
            Field::real("moments", &[4, m]),
            Field::real("correlation", &[m, m]),
            Field::real("innovation_cov", &[m, m]),
            Field::count("order", &[m]),
        ]
    }

    fn start(&mut self, _row: &[f64]) -> Result<(), Failure> {
        self.state.fill(0.0);
        Ok(())
    }

    fn advance(&mut self, row: &[f64], _how: Move, entry: Option<Entry>) -> Result<f64, Failure> {
        let bank = &mut Bank::new(&self.members, self.n_observed, &mut self.state);
        take(bank, row, entry, &mut self.spare)
    }

    fn advance_many(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        mut table: Option<&mut Table>,
        first: usize,
    ) -> (usize, Result<(), Failure>) {
        let bank = &mut Bank::new(&self.members, self.n_observed, &mut self.state);
        for (index, row) in rows.chunks_exact(HEAD + self.n_observed).enumerate() {
            let entry = table.as_mut().map(|table| table.entry(first + index));
            match take(bank, row, entry, &mut self.spare) {
                Ok(value) => log_likelihoods[index] = value,
                Err(failure) => return (index, Err(failure)),
            }
        }
        (log_likelihoods.len(), Ok(()))
    }

    fn estimate(&mut self, _mean: &mut [f64], _covariance: &mut [f64]) -> Result<(), Failure> {
        Err(Failure::Misuse("its estimate is the entry of a row that observes nothing"))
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
        10_000 * self.n_observed
    }
}
