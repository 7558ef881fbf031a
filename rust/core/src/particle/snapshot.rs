//! The engine's state as plain numbers, from which it goes on exactly as it would have.

use super::engine::Engine;
use super::recovery::Alarm;
use super::setup::SetupError;
use super::states;
use super::sweep::Turn;
use crate::columns::Columns;
use crate::memory::{self, OutOfMemory};

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub seed: u64,
    pub turn: u64,
    /// One column after another, without padding.
    pub states: Vec<f64>,
    /// As [`crate::weights::Weights::export`] gives them.
    pub weights: Vec<f64>,
    pub tallies: Vec<f64>,
    pub alarm: Alarm,
}

impl Engine {
    pub fn snapshot(&self) -> Result<Snapshot, OutOfMemory> {
        let (cloud, Turn { seed, number }) = (self.cloud(), self.shop.turn);
        let (count, columns) = (cloud.states.count(), cloud.states.columns());
        let mut states = memory::filled(0.0, count * columns.count())?;
        for index in 0..columns.count() {
            states[index * count..][..count].copy_from_slice(&columns.column(index)[..count]);
        }
        let (stored, tallies) = cloud.weights.export();
        let mut weights = memory::filled(0.0, count)?;
        weights.copy_from_slice(stored);
        Ok(Snapshot { seed, turn: number, states, weights, tallies, alarm: self.alarm() })
    }

    /// Leaves the engine as it was if the snapshot is not sound.
    pub fn restore(&mut self, snapshot: &Snapshot) -> Result<(), SetupError> {
        let shop = &mut self.shop;
        let (n, count) = (shop.settings.n_states, snapshot.weights.len());
        let most = shop.settings.n_particles;
        let fewest = shop.settings.adaptive_count.as_ref().map_or(most, |rule| rule.min_particles);
        if !(fewest..=most).contains(&count) || snapshot.states.len() != n * count {
            return Err(SetupError::Snapshot("their number does not match the settings"));
        }
        let Alarm { odds, jumpers } = snapshot.alarm;
        if jumpers >= count || !(0.0..f64::INFINITY).contains(&odds) {
            return Err(SetupError::Snapshot("the alarm is not valid"));
        }
        let spare = &mut shop.spare;
        (spare.weights.restore(&snapshot.weights, &snapshot.tallies))
            .map_err(|_| SetupError::Snapshot("the weights are not valid"))?;
        let saved = Columns::new(&snapshot.states, count, n, count);
        states::copy(saved, count, &mut spare.states.overwrite(count)?);
        shop.surveyor.measure(&mut shop.workers, &spare.states, &spare.weights, &mut spare.moments);
        if !spare.moments.is_finite() {
            return Err(SetupError::Snapshot("a state is not finite"));
        }
        std::mem::swap(&mut shop.cloud, spare);
        shop.turn = Turn { seed: snapshot.seed, number: snapshot.turn };
        shop.alarm = snapshot.alarm;
        Ok(())
    }
}
