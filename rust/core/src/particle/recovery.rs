//! Recovery from a jump that the model's transition knows nothing of.
//!
//! At each move the state jumps, with a small probability, to a place that does not depend on
//! where it was. The last particles of the cloud are drawn from there, and together they get that
//! probability as their weight. How many they are is then a matter of precision alone: the filter
//! is right for any number.
//!
//! The number follows an alarm, which is Shiryaev's statistic for a change: the odds that "anywhere"
//! has lately explained the rows better than the cloud has. It needs no scale for the likelihood.

use crate::columns::BLOCK;
use crate::weights::{Weights, linear};

#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    /// Of a jump, at each move.
    pub probability: f64,
    /// Of the particles that jump while the alarm is silent.
    pub share: f64,
}

/// Of the particles that jump at full alarm.
const ALARMED_SHARE: f64 = 0.5;
/// Without a cap, one gross misfit would keep the alarm loud long after the state was found.
const MAX_ODDS: f64 = 1e3;

/// The particles that a move is to make: first those with a parent, then those that jump.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Brood {
    pub children: usize,
    pub jumpers: usize,
}

impl Brood {
    pub fn count(self) -> usize {
        self.children + self.jumpers
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Alarm {
    pub odds: f64,
    /// How many particles, at the end of the cloud, jumped in the last move.
    pub jumpers: usize,
}

impl Alarm {
    pub(super) const FULL: Self = Self { odds: MAX_ODDS, jumpers: 0 };

    /// From 0 to 1.
    pub fn level(self) -> f64 {
        self.odds / (1.0 + self.odds)
    }

    /// The weight of the jumpers over that of the others.
    pub(super) fn weight_ratio(self, weights: &Weights) -> f64 {
        let first = weights.count() - self.jumpers;
        let mut sums = [0.0; 2];
        for block in 0..weights.n_blocks() {
            let factor = weights.factor(block, 1.0);
            if block == first / BLOCK {
                let (others, jumpers) = weights.block(block).split_at(first % BLOCK);
                for (sum, part) in sums.iter_mut().zip([others, jumpers]) {
                    *sum += factor * part.iter().map(|&stored| linear(stored)).sum::<f64>();
                }
            } else {
                sums[usize::from(block > first / BLOCK)] += factor * weights.tally(block).sum;
            }
        }
        sums[1] / sums[0]
    }
}

impl Recovery {
    pub(super) fn fits(&self, capacity: usize) -> bool {
        capacity >= 2
            && (self.probability > 0.0 && self.probability < 1.0)
            && (self.share > 0.0 && self.share <= ALARMED_SHARE)
    }

    pub(super) fn prior_odds(&self) -> f64 {
        self.probability / (1.0 - self.probability)
    }

    /// At least `needed` children if there is room; the louder the alarm, the more of both kinds.
    pub(super) fn brood(&self, alarm: Alarm, needed: usize, capacity: usize) -> Brood {
        let share = self.share + (ALARMED_SHARE - self.share) * alarm.level();
        let count = (needed as f64 / (1.0 - share)).max(alarm.level() * capacity as f64);
        let count = (count.ceil() as usize).clamp(2, capacity);
        let jumpers = ((share * count as f64).round() as usize).clamp(1, count - 1);
        Brood { children: count - jumpers, jumpers }
    }

    /// A jumper's log-weight, where a child's is 0.
    pub(super) fn log_weight(&self, brood: Brood) -> f64 {
        (self.prior_odds() * brood.children as f64 / brood.jumpers as f64).ln()
    }

    pub(super) fn after_move(&self, alarm: Alarm, brood: Brood) -> Alarm {
        Alarm { odds: (alarm.odds + self.prior_odds()).min(MAX_ODDS), jumpers: brood.jumpers }
    }

    /// `evidence` is the row's likelihood among the jumpers over that among the others.
    pub(super) fn after_update(&self, alarm: Alarm, evidence: f64) -> Alarm {
        // NaN, where an earlier update of this row left one side no weight, is no news.
        let odds = alarm.odds * evidence;
        Alarm { odds: if odds.is_nan() { alarm.odds } else { odds.min(MAX_ODDS) }, ..alarm }
    }
}
