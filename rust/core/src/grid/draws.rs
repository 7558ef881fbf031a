//! Weighted draws that go where the grid is not: they find far peaks, and follow those it drops.

use super::cells::Points;
use super::{Outcome, logs};
use crate::resample::{ASIDE, Draw, Resampler, Scheme};
use crate::simd::Level;
use crate::weights::Weights;

/// How many draws stand for all the mass that the grids have left out.
pub const N_STRAYS: usize = 512;
/// Draws are kept in proportion to this power of their weight, so that faint ones survive.
const FLATTENING: f64 = 0.25;

#[derive(Clone, Debug, Default)]
pub struct Draws {
    pub points: Points,
    /// Of the weights.
    pub logs: Vec<f64>,
}

impl Draws {
    pub fn kept(&self, chosen: &[bool]) -> Self {
        Self { points: self.points.kept(chosen), logs: logs::kept(&self.logs, chosen) }
    }

    pub fn times(mut self, log_factors: &[f64]) -> Self {
        logs::add(&mut self.logs, log_factors);
        self
    }

    pub fn join(&self, other: &Self) -> Self {
        Self {
            points: self.points.join(&other.points),
            logs: [&self.logs[..], &other.logs].concat(),
        }
    }

    /// At most `N_STRAYS`, with the same weight in expectation.
    pub(super) fn thinned(self, seed: u64) -> Outcome<Self> {
        let alive: Vec<bool> = self.logs.iter().map(|&log| log > f64::NEG_INFINITY).collect();
        let live = if alive.contains(&false) { self.kept(&alive) } else { self };
        if live.logs.len() <= N_STRAYS {
            return Ok(live);
        }
        let flat: Vec<f64> = live.logs.iter().map(|log| FLATTENING * log).collect();
        let (chances, log_total) = logs::normalised(&flat);
        let picked = equal_draws(&chances, N_STRAYS, seed)?;
        let shift = log_total - (N_STRAYS as f64).ln();
        let logs = picked.iter().map(|&i| live.logs[i] - flat[i] + shift).collect();
        Ok(Self { points: live.points.take(&picked), logs })
    }
}

/// Indices that make an equally weighted sample of a distribution.
pub fn equal_draws(masses: &[f64], count: usize, seed: u64) -> Outcome<Vec<usize>> {
    let (level, mut weights) = (Level::active(), Weights::with_capacity(masses.len())?);
    weights.load(level, 1, masses).expect("the masses are a distribution");
    let (draw, mut picked) = (Draw { level, threads: 1, seed, step: ASIDE }, vec![0; count]);
    Resampler::new(Scheme::Systematic, masses.len())?.resample(&weights, draw, &mut picked);
    Ok(picked.into_iter().map(|index| index as usize).collect())
}
