//! A model's programs, evaluated on arrays of points.

use std::sync::Arc;

use super::cells::Points;
use super::draws::Draws;
use super::{Failure, Outcome, logs};
use crate::columns::{Columns, ColumnsMut};
use crate::posterior::Mixture;
use crate::simd::Level;
use crate::tape::Frame;
use crate::{engine, memory};

/// So many pairs of points take a fraction of a second.
const PAIRS_PER_LOOK: usize = 30_000_000;

/// Unless it says otherwise, a program varies with the state and shares a row.
#[derive(Clone)]
pub struct Laws {
    pub n_observed: usize,
    pub angles: Vec<usize>,
    /// A log-density; none if the state at row 0 is known exactly.
    pub prior: Option<Frame>,
    pub likelihood: Frame,
    /// The transition's log-density at later states. It shares an earlier state, and then a row.
    pub forward: Frame,
    /// The same at earlier states, sharing a later one.
    pub backward: Frame,
    /// With angles: `forward` on the nearest turn alone, and its error as a function of both states.
    pub nearest_turn: Option<[Frame; 2]>,
    /// Draws from the prior, and from the transition.
    pub pilots: [Frame; 2],
    /// The same from each component of a mixture equally often, each with its log-weight.
    pub scouts: [Frame; 2],
    /// Whether each of those two laws has a mixture in it.
    pub mixes: [bool; 2],
    /// The entries of a row that the transition reads, unless it reads the row's number or time.
    pub transition_reads: Option<Vec<usize>>,
    /// Whether every peak of the likelihood is one of its logarithm on any grid, however narrow.
    pub shows_its_peaks: bool,
    pub threads: usize,
    /// Asked now and then during a long row, which is given up if this fails.
    pub check_in: Arc<dyn Fn() -> Result<(), engine::Failure> + Send + Sync>,
}

/// Weighted points to sum a density over, each in a group and with a mark.
#[derive(Debug, Default)]
pub struct Sources {
    pub draws: Draws,
    pub groups: Vec<u8>,
    pub marks: Vec<f64>,
}

/// A column for each of the program's outputs.
pub fn evaluate(frame: &Frame, points: &Points, shared: &[f64], seed: u64) -> Outcome<Points> {
    let program = frame.program();
    let (count, n_outputs) = (points.count, program.n_outputs());
    let mut values = memory::filled(0.0, count * n_outputs)?;
    if count > 0 {
        let mut frame = frame.clone();
        frame.prepare(shared);
        let inputs = Columns::new(&points.values, count, program.n_varying(), count);
        let outputs = ColumnsMut::new(&mut values, count, n_outputs, count);
        frame.evaluate(Level::active(), 1, seed, inputs, outputs)?;
    }
    Ok(Points { count, values })
}

impl Laws {
    pub fn set_parameters(&mut self, values: &[f64]) {
        let densities = [&mut self.likelihood, &mut self.forward, &mut self.backward];
        let optional = self.prior.iter_mut().chain(self.nearest_turn.iter_mut().flatten());
        let frames = optional.chain(densities).chain(&mut self.pilots).chain(&mut self.scouts);
        frames.for_each(|frame| frame.set_parameters(values));
    }

    pub fn row_len(&self) -> usize {
        self.likelihood.program().n_shared()
    }

    pub fn observes(&self, row: &[f64]) -> bool {
        row[row.len() - self.n_observed..].iter().any(|value| !value.is_nan())
    }

    /// Of all the `rows` together; minus infinity where the model is undefined.
    pub(super) fn log_likelihoods(
        &self,
        points: &Points,
        rows: &[Arc<[f64]>],
    ) -> Outcome<Vec<f64>> {
        let mut scores = memory::filled(0.0, points.count)?;
        for row in rows {
            logs::add(&mut scores, &evaluate(&self.likelihood, points, row, 0)?.values);
        }
        for score in &mut scores {
            *score = if logs::is_defined(*score) { *score } else { f64::NEG_INFINITY };
        }
        Ok(scores)
    }

    /// A scout for each parent, weighted to follow the true law. An undefined one has no weight.
    pub(super) fn children(
        &self,
        moved: bool,
        parents: &Points,
        row: &[f64],
        seed: u64,
    ) -> Outcome<Draws> {
        let mut points = evaluate(&self.scouts[usize::from(moved)], parents, row, seed)?;
        let sound = points.values.iter().fold(true, |all, value| all & value.is_finite());
        let mut logs = points.values.split_off(points.values.len() - points.count);
        for (index, log) in logs.iter_mut().enumerate().filter(|_| !sound) {
            if !(log.is_finite() && points.columns().all(|column| column[index].is_finite())) {
                points.values[index..].iter_mut().step_by(points.count).for_each(|x| *x = 0.0);
                *log = f64::NEG_INFINITY;
            }
        }
        Ok(Draws { points, logs })
    }

    /// Summing an angle's turns triples the cost of `forward`, so it is left out where it changes
    /// the density of none of these sampled moves.
    pub(super) fn forward_for(
        &self,
        parents: &Points,
        children: &Points,
        row: &[f64],
    ) -> Outcome<&Frame> {
        let Some([nearest, difference]) = &self.nearest_turn else { return Ok(&self.forward) };
        let values = [&parents.values[..], &children.values].concat();
        let errors = evaluate(difference, &Points { count: parents.count, values }, row, 0)?.values;
        Ok(if errors.iter().all(|error| error.abs() < 1e-12) { nearest } else { &self.forward })
    }

    /// Columns: the logarithm of the weighted sum of a density over the sources at each target,
    /// each group's share in that sum, and the mean mark.
    pub(super) fn mix(
        &self,
        density: &Frame,
        row: &[f64],
        (sources, n_groups): (&Sources, usize),
        targets: &Points,
    ) -> Outcome<Points> {
        let mut frame = density.clone();
        frame.shared_mut()[density.program().n_varying()..].copy_from_slice(row);
        let mixture = Mixture {
            density: &frame,
            sources: &sources.draws.points.columns().collect::<Vec<_>>(),
            log_weights: &sources.draws.logs,
            groups: &sources.groups,
            n_groups,
            marks: &sources.marks,
            level: Level::active(),
        };
        let stride = 512 * self.threads.max(PAIRS_PER_LOOK / (512 * sources.groups.len()));
        let mut sums = Points::default();
        for start in (0..targets.count).step_by(stride) {
            if start > 0 {
                (self.check_in)().map_err(Failure::Interrupted)?;
            }
            let count = stride.min(targets.count - start);
            let part: Vec<_> = targets.columns().map(|column| &column[start..][..count]).collect();
            sums = sums.join(&Points { count, values: mixture.evaluate(&part, self.threads)? });
        }
        Ok(sums)
    }
}
