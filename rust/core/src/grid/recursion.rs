//! From one row's belief to the next, on grids of one shape.

use std::sync::Arc;

use super::Outcome;
use super::belief::Belief;
use super::cells::{Axis, Grid};
use super::health::Judged;
use super::kernel::{Kernel, MOST_POINTS};
use super::laws::Laws;
use super::placement::settled;
use super::prediction::{Before, Prediction};

/// So many kernels are kept if they are small: weekdays and weekends, say, need one each.
const KEPT: usize = 6;

/// It holds no state but a cache.
#[derive(Clone)]
pub struct Recursion {
    pub laws: Arc<Laws>,
    /// Only their cells count, unless there is a fence.
    pub axes: Vec<Axis>,
    /// The user's grid with one more cell at each edge. Every belief is then on this one.
    pub fence: Option<Arc<Grid>>,
    /// The latest kernel first, each with the bits of what the transition read for it.
    kernels: Vec<(Vec<u64>, Option<Arc<Kernel>>)>,
}

impl Recursion {
    /// None if `bounds` leave no room for a fence before an angle's full turn.
    pub fn new(laws: &Arc<Laws>, shape: &[usize], bounds: Option<&[[f64; 2]]>) -> Option<Self> {
        let axis = |(index, &count): (usize, &usize)| {
            let [low, high] = bounds.map_or([0.0; 2], |bounds| bounds[index]);
            Axis { low, high, count, is_angle: laws.angles.contains(&index) }
        };
        let axes: Vec<Axis> = shape.iter().enumerate().map(axis).collect();
        let fenced = |axis: &Axis| {
            let (low, high) = (axis.low - axis.spacing(), axis.high + axis.spacing());
            let wider = Axis { low, high, count: axis.count + 2, ..*axis };
            if axis.is_closed() { Some(*axis) } else { Some(wider).filter(|it| !it.is_closed()) }
        };
        let fence = axes.iter().map(fenced).collect::<Option<Vec<_>>>()?;
        let fence = bounds.map(|_| Grid::new(fence));
        Some(Self { laws: Arc::clone(laws), axes, fence, kernels: Vec::new() })
    }

    pub fn set_laws(&mut self, laws: &Arc<Laws>) {
        (self.laws, self.kernels) = (Arc::clone(laws), Vec::new());
    }

    /// The points of any of its grids but a single one.
    pub fn size(&self) -> usize {
        let axes = self.fence.as_ref().map_or(&self.axes, |fence| &fence.axes);
        axes.iter().map(|axis| axis.count).product()
    }

    /// Its grid in the box that [`Grid::corners`] gave.
    pub fn grid(&self, corners: &[f64]) -> Arc<Grid> {
        let (low, high) = corners.split_at(self.axes.len());
        let axis = |(i, axis): (usize, &Axis)| {
            let count = if low == high { 1 } else { axis.count };
            Axis { low: low[i], high: high[i], count, ..*axis }
        };
        let fence = self.fence.clone().filter(|_| low != high);
        fence.unwrap_or_else(|| Grid::new(self.axes.iter().enumerate().map(axis)))
    }

    pub fn is_fence(&self, grid: &Arc<Grid>) -> bool {
        self.fence.as_ref().is_some_and(|fence| Arc::ptr_eq(fence, grid))
    }

    /// Of the step that leads from `grid` to `row`, if it is worth keeping.
    pub fn kernel(&mut self, grid: &Arc<Grid>, row: &[f64]) -> Outcome<Option<Arc<Kernel>>> {
        let Some(reads) = self.laws.transition_reads.as_ref().filter(|_| self.is_fence(grid))
        else {
            return Ok(None);
        };
        let key = reads.iter().map(|&index| row[index].to_bits());
        let is_known = |(known, _): &(Vec<u64>, _)| key.clone().eq(known.iter().copied());
        let place = self.kernels.iter().position(is_known);
        if let Some(place) = place {
            self.kernels[..=place].rotate_right(1);
        } else {
            self.kernels.truncate((MOST_POINTS / grid.size()).pow(2).clamp(1, KEPT) - 1);
            let kernel = Kernel::new(&self.laws, grid, row)?.map(Arc::new);
            self.kernels.insert(0, (key.collect(), kernel));
        }
        Ok(self.kernels[0].1.clone())
    }

    pub fn prediction(&mut self, row: &[f64], before: Option<Before>) -> Outcome<Arc<Prediction>> {
        let kernel = before.as_ref().map(|before| self.kernel(&before.grid, row)).transpose()?;
        Ok(Prediction::new(&self.laws, row.into(), before, kernel.flatten()))
    }

    pub fn start(&mut self, row: &[f64]) -> Outcome<Judged> {
        let prior = self.prediction(row, None)?;
        self.afresh(&prior, &[])
    }

    /// The next belief, unless it is the same; and the row's log-likelihood.
    pub fn advance(
        &mut self,
        now: &Judged,
        row: &[f64],
        predict: bool,
    ) -> Outcome<(Option<Judged>, f64)> {
        let updates: Vec<Arc<[f64]>> =
            self.laws.observes(row).then(|| row.into()).into_iter().collect();
        let belief = &now.belief;
        if predict {
            let moved = self.prediction(row, Some(now.as_before()?))?;
            if !moved.stands_still()? {
                let later = self.afresh(&moved, &updates)?;
                let log_likelihood = later.belief.log_evidence();
                return Ok((Some(later), log_likelihood));
            }
        }
        if updates.is_empty() {
            return Ok((None, 0.0));
        }
        let later = if belief.prediction.mixes() {
            // The row may call for a rare component that the present grid leaves out.
            self.afresh(&belief.prediction, &[&belief.updates[..], &updates].concat())?
        } else {
            Judged::new(settled(belief.clone().given(&updates)?)?)?
        };
        let log_likelihood = later.belief.log_evidence() - belief.log_evidence();
        Ok((Some(later), log_likelihood))
    }

    fn afresh(&self, prediction: &Arc<Prediction>, updates: &[Arc<[f64]>]) -> Outcome<Judged> {
        let grid = match prediction.known_state(&self.axes)?.or_else(|| self.fence.clone()) {
            Some(grid) => grid,
            None => prediction.first_grid(&self.axes, updates)?,
        };
        let fenced = self.is_fence(&grid);
        Judged::new(settled(Belief::on(grid, prediction, updates, fenced)?)?)
    }
}
