//! The engine's state as plain numbers, from which it goes on with the same bits.

use std::mem::swap;

use super::engine::{Engine, Ledger};
use super::{Failure, require};
use crate::columns::Columns;
use crate::particle::states;
use crate::particle::sweep::Turn;

pub struct Snapshot {
    /// The seed, the turn, the branchings, the deaths, and the ledger's two flags.
    pub counters: [u64; 6],
    /// The paths column by column, the stored weights, their tallies, and the last row and memory.
    pub arrays: [Vec<f64>; 4],
}

impl Engine {
    pub fn snapshot(&self) -> Snapshot {
        let Ledger { turn, branchings, deaths, degenerate, bridged } = self.ledger;
        let (columns, count) = (self.current.paths.columns(), self.current.paths.count());
        let mut paths = Vec::with_capacity(columns.count() * count);
        // Only a bridge writes the last columns; after any other step they hold leftovers.
        let live = columns.count() - if bridged { 0 } else { self.settings.n_observed };
        (0..live).for_each(|index| paths.extend(&columns.column(index)[..count]));
        paths.resize(columns.count() * count, 0.0);
        let (weights, tallies) = self.current.weights.export();
        Snapshot {
            counters: [
                turn.seed,
                turn.number,
                branchings,
                deaths,
                degenerate.into(),
                bridged.into(),
            ],
            arrays: [paths, weights.to_vec(), tallies, self.past.clone()],
        }
    }

    /// The snapshot may come from a damaged file. If it is refused, nothing has changed.
    pub fn restore(&mut self, snapshot: &Snapshot) -> Result<(), Failure> {
        let [paths, weights, tallies, past] = &snapshot.arrays;
        let [seed, number, branchings, deaths, degenerate, bridged] = snapshot.counters;
        let (count, width) = (weights.len(), self.current.paths.n_states());
        let balance = u128::from(branchings) + self.settings.n_paths as u128;
        let fits = (1..=self.settings.max_paths).contains(&count)
            && balance == u128::from(deaths) + count as u128
            && (paths.len(), past.len()) == (count * width, self.past.len())
            && branchings < 1 << 63;
        require(fits, "the saved paths do not fit the filter")?;
        self.spare.reserve(count, self.settings.max_paths)?;
        let saved = Columns::new(paths, count, width, count);
        states::copy(saved, count, &mut self.spare.paths.overwrite(count)?);
        self.spare.weights.restore(weights, tallies)?;
        self.spare.measure(self.settings.level)?;
        swap(&mut self.current, &mut self.spare);
        let (turn, degenerate, bridged) = (Turn { seed, number }, degenerate != 0, bridged != 0);
        self.ledger = Ledger { turn, branchings, deaths, degenerate, bridged };
        self.past.copy_from_slice(past);
        self.follow_lineage(false);
        Ok(())
    }
}
