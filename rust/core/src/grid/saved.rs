//! A belief as a checkpoint holds it: what it was computed from, and not its values.

use std::sync::Arc;

use super::belief::Belief;
use super::cells::Grid;
use super::draws::Draws;
use super::health::Judged;
use super::prediction::Before;
use super::recursion::Recursion;
use super::{Failure, logs};

/// A box is the low ends of a grid, and then the high ones.
pub struct SavedBefore {
    pub corners: Vec<f64>,
    pub masses: Vec<f64>,
    pub doubts: Vec<f64>,
    pub strays: Draws,
}

pub struct SavedBelief {
    pub row: Vec<f64>,
    pub updates: Vec<Vec<f64>>,
    pub corners: Vec<f64>,
    pub before: Option<SavedBefore>,
}

impl SavedBelief {
    pub(super) fn of(belief: &Belief) -> Self {
        let before = belief.prediction.before.clone();
        Self {
            row: belief.prediction.row.to_vec(),
            updates: belief.updates.iter().map(|row| row.to_vec()).collect(),
            corners: belief.grid.corners(),
            before: before.map(|Before { grid, masses, doubts, strays }| SavedBefore {
                corners: grid.corners(),
                masses,
                doubts,
                strays,
            }),
        }
    }
}

impl Recursion {
    fn saved_grid(&self, corners: &[f64]) -> Result<Arc<Grid>, String> {
        let (low, high) = corners.split_at(corners.len() / 2);
        let fits = corners.len() == 2 * self.axes.len()
            && corners.iter().all(|end| end.is_finite())
            && (low == high || low.iter().zip(high).all(|(low, high)| low < high));
        fits.then(|| self.grid(corners))
            .ok_or_else(|| "the saved box does not fit the model".into())
    }

    /// The error says what is wrong with `saved`.
    pub fn recall(&mut self, saved: SavedBelief) -> Result<Judged, String> {
        let (grid, row_len) = (self.saved_grid(&saved.corners)?, self.laws.row_len());
        if saved.updates.iter().chain([&saved.row]).any(|row| row.len() != row_len) {
            return Err("the saved rows do not fit the model".into());
        }
        let mut before = None;
        if let Some(SavedBefore { corners, masses, doubts, strays }) = saved.before {
            let earlier = self.saved_grid(&corners)?;
            let fits =
                |shares: &[f64]| shares.len() == earlier.size() && shares.iter().all(|&x| x >= 0.0);
            if !(fits(&masses) && fits(&doubts) && (logs::sum(&masses) - 1.0).abs() < 1e-9) {
                return Err("the saved masses are not a distribution on the grid".into());
            }
            if grid.is_point() || strays.points.values.len() != self.axes.len() * strays.logs.len()
            {
                return Err("the saved step does not fit the model".into());
            }
            before = Some(Before { grid: earlier, masses, doubts, strays });
        }
        let updates: Vec<Arc<[f64]>> = saved.updates.into_iter().map(Arc::from).collect();
        let (fenced, prediction) = (self.is_fence(&grid), self.prediction(&saved.row, before));
        let belief =
            prediction.and_then(|prediction| Belief::on(grid, &prediction, &updates, fenced));
        belief.and_then(Judged::new).map_err(|failure| match failure {
            Failure::Impossible(_) => "the saved grid holds no mass".into(),
            _ => format!("the saved grid does not fit the model: {failure}"),
        })
    }
}
