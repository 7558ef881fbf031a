//! The filter: a belief, and for a model with jumps a second one on finer grids.
//!
//! A jump inside a cell costs an error that nothing on one grid shows. Such a twin does.

use std::sync::Arc;

use super::cells::{Axis, Points};
use super::health::{Coarse, ESCAPED, Judged};
use super::laws::Laws;
use super::recursion::Recursion;
use super::saved::SavedBelief;
use super::{Failure, Outcome, logs};
use crate::engine::{self, Engine, Entry, Field, K, Move, Saved, Shape};
use crate::math::wrap_scalar;
use crate::particle::Moments;

/// The twins may differ by this many standard deviations, and this much in a log-likelihood.
const AGREED: f64 = 0.01;
/// An angle with this standard deviation has no mean to speak of; a uniform one has 1.81.
const ALL_ROUND: f64 = 1.5;
const JUMP: &str = "a jump in a density";

/// The first row from which mass escaped, and how much; and the first that was too coarse, and why.
pub type Doubts = (Option<(u64, f64)>, Option<(u64, &'static str)>);

#[derive(Clone)]
struct State {
    own: Arc<Judged>,
    /// None once the finer grids have failed: no later row can then be vouched for.
    twin: Option<Arc<Judged>>,
    doubts: Doubts,
}

#[derive(Clone)]
pub struct GridFilter {
    recursion: Recursion,
    finer: Option<Recursion>,
    state: Option<State>,
    /// The points at which to look for the cause of the last failure.
    pub suspects: Points,
}

/// A failure of the twin is no failure of the row.
fn tolerated<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(failure @ (Failure::Interrupted(_) | Failure::Memory(_))) => Err(failure),
        outcome => Ok(outcome.ok()),
    }
}

/// Whether two means, and the standard deviations of their covariances, agree.
fn alike(ours: &Moments, theirs: &Moments, angles: &[usize]) -> bool {
    let n = ours.mean.len();
    (0..n).all(|i| {
        let [std, other] = [ours, theirs].map(|it| it.covariance[i * n + i].max(0.0).sqrt());
        let (shift, is_angle) = (theirs.mean[i] - ours.mean[i], angles.contains(&i));
        let shift = if is_angle { wrap_scalar(shift) } else { shift };
        shift.abs().max((other - std).abs()) <= AGREED * std
            || is_angle && std.min(other) > ALL_ROUND
    })
}

fn note(doubts: &mut Doubts, row: &[f64], escaped: f64, coarse: Coarse) {
    doubts.0 = doubts.0.or((escaped > ESCAPED).then_some((row[K] as u64, escaped)));
    doubts.1 = doubts.1.or(coarse.map(|cause| (row[K] as u64, cause)));
}

impl GridFilter {
    /// None if `bounds` come within two cells of an angle's full turn.
    pub fn new(
        laws: Laws,
        shape: &[usize],
        finer: Option<&[usize]>,
        bounds: Option<&[[f64; 2]]>,
    ) -> Option<Self> {
        let laws = &Arc::new(laws);
        let finer = match finer {
            Some(shape) => Some(Recursion::new(laws, shape, bounds)?),
            None => None,
        };
        let recursion = Recursion::new(laws, shape, bounds)?;
        Some(Self { recursion, finer, state: None, suspects: Points::default() })
    }

    fn state(&self) -> Result<&State, engine::Failure> {
        self.state.as_ref().ok_or(engine::Failure::Misuse("it has not been started"))
    }

    pub fn doubts(&self) -> Doubts {
        self.state.as_ref().map_or((None, None), |state| state.doubts)
    }

    /// The grid's axes, whether their ends are only a fence, and the masses.
    pub fn table(&self) -> Result<(&[Axis], bool, &[f64]), engine::Failure> {
        let belief = &self.state()?.own.belief;
        Ok((&belief.grid.axes, belief.fenced, &belief.masses))
    }

    /// The posterior's, at points that need not be on the grid.
    pub fn density(&mut self, points: &Points) -> Result<Vec<f64>, engine::Failure> {
        self.state()?.own.belief.density(points).map_err(|it| it.report(&mut self.suspects))
    }

    /// Writes each state's quantile, for one level after the other: now, or at a row's `trail`.
    pub fn quantiles(
        &self,
        trail: Option<&[f64]>,
        levels: &[f64],
        out: &mut [f64],
    ) -> Result<(), engine::Failure> {
        let own = &self.state()?.own;
        if let Some(trail) = trail {
            let (grid, [log_masses, _]) = self.recursion.read_stage(trail);
            let masses = logs::normalised(log_masses).0;
            grid.quantiles(&masses, &grid.moments(&masses)?.mean, levels, out);
        } else {
            own.belief.grid.quantiles(&own.belief.masses, &own.moments.mean, levels, out);
        }
        Ok(())
    }

    /// The belief, and its twin.
    pub fn snapshot(&self) -> Result<(SavedBelief, Option<SavedBelief>), engine::Failure> {
        let State { own, twin, .. } = self.state()?;
        Ok((SavedBelief::of(&own.belief), twin.as_ref().map(|twin| SavedBelief::of(&twin.belief))))
    }

    /// The error says what is wrong with what was saved.
    pub fn restore(&mut self, own: SavedBelief, twin: Option<SavedBelief>) -> Result<(), String> {
        let own = Arc::new(self.recursion.recall(own)?);
        let twin = self.finer.as_mut().zip(twin).map(|(finer, twin)| finer.recall(twin));
        self.state =
            Some(State { own, twin: twin.transpose()?.map(Arc::new), doubts: (None, None) });
        Ok(())
    }

    fn begin(&mut self, row: &[f64]) -> Outcome<State> {
        let own = Arc::new(self.recursion.start(row)?);
        let twin = self.finer.as_mut().map(|finer| tolerated(finer.start(row))).transpose()?;
        Ok(State { own, twin: twin.flatten().map(Arc::new), doubts: (None, None) })
    }

    fn take(
        &mut self,
        now: &State,
        row: &[f64],
        predict: bool,
        entry: Option<Entry>,
    ) -> Outcome<f64> {
        let (own, log_likelihood) = self.recursion.advance(&now.own, row, predict)?;
        let own = own.map_or_else(|| Arc::clone(&now.own), Arc::new);
        let (mut twin, mut agrees) = (None, self.finer.is_none());
        if let (Some(finer), Some(before)) = (&mut self.finer, &now.twin)
            && let Some((later, theirs)) = tolerated(finer.advance(before, row, predict))?
        {
            let later = twin.insert(later.map_or_else(|| Arc::clone(before), Arc::new));
            agrees = (theirs - log_likelihood).abs() <= AGREED
                && alike(&own.moments, &later.moments, &finer.laws.angles);
        }
        let (coarse, mut doubts) = (own.coarse.or((!agrees).then_some(JUMP)), now.doubts);
        note(&mut doubts, row, own.escaped, coarse);
        if let Some(mut entry) = entry {
            let [mean, covariance, escaped, too_coarse] = entry.take();
            mean.copy_from_slice(&own.moments.mean);
            covariance.copy_from_slice(&own.moments.covariance);
            (escaped[0], too_coarse[0]) = (own.escaped, coarse.is_some().into());
            if let Some(trail) = entry.next_field() {
                let (stage, twins) = trail.split_at_mut(self.recursion.stage_len());
                self.recursion.write_stage(Some(&own.belief), Some(&now.own.belief), stage);
                if let Some(finer) = &self.finer {
                    let [later, earlier] =
                        [&twin, &now.twin].map(|it| it.as_ref().map(|it| &it.belief));
                    finer.write_stage(later, earlier, twins);
                }
            }
        }
        self.state = Some(State { own, twin, doubts });
        Ok(log_likelihood)
    }

    fn smooth_row(&mut self, rows: &[f64], mut entries: Entry) -> Outcome<()> {
        let [mean, covariance, escaped, too_coarse, trails] = entries.take();
        let (row, next) = rows.split_at(self.recursion.laws.row_len());
        let (trail, later) = trails.split_at_mut(trails.len() / (rows.len() / row.len()));
        let (stage, twins) = trail.split_at_mut(self.recursion.stage_len());
        let later = later.split_at_checked(stage.len());
        let Some((grid, masses)) = self.recursion.smooth(stage, later.map(|it| (it.0, next)))?
        else {
            return Ok(());
        };
        let moments = grid.moments(&masses)?;
        let mut coarse = (!grid.resolves(&masses)).then_some("the smoothed posterior");
        if let Some(finer) = &mut self.finer {
            let check = finer.smooth(twins, later.map(|it| (it.1, next)))?;
            let check = check.map(|(grid, masses)| grid.moments(&masses)).transpose()?;
            if !check.is_some_and(|theirs| alike(&moments, &theirs, &finer.laws.angles)) {
                coarse = coarse.or(Some(JUMP));
            }
        }
        mean[..moments.mean.len()].copy_from_slice(&moments.mean);
        covariance[..moments.covariance.len()].copy_from_slice(&moments.covariance);
        let lost = grid.beyond(grid.rim_mass(&masses));
        escaped[0] = escaped[0].max(lost);
        too_coarse[0] = too_coarse[0].max(coarse.is_some().into());
        self.state.iter_mut().for_each(|state| note(&mut state.doubts, row, lost, coarse));
        Ok(())
    }
}

impl Engine for GridFilter {
    fn shape(&self) -> Shape {
        let Recursion { laws, axes, .. } = &self.recursion;
        Shape { n_states: axes.len(), n_observed: laws.n_observed, row_len: laws.row_len() }
    }

    fn fields(&self) -> Vec<Field> {
        let health = [Field::real("escaped", &[]).peaking(), Field::flag("coarse").peaking()];
        Field::estimate(self.recursion.axes.len()).into_iter().chain(health).collect()
    }

    fn smoothing_fields(&self) -> Vec<Field> {
        let len = self.recursion.stage_len() + self.finer.as_ref().map_or(0, Recursion::stage_len);
        vec![Field::real("trail", &[len])]
    }

    fn start(&mut self, row: &[f64]) -> Result<(), engine::Failure> {
        self.state = Some(self.begin(row).map_err(|it| it.report(&mut self.suspects))?);
        Ok(())
    }

    fn advance(
        &mut self,
        row: &[f64],
        how: Move,
        entry: Option<Entry>,
    ) -> Result<f64, engine::Failure> {
        let now = self.state()?.clone();
        self.take(&now, row, how.predicts(), entry).map_err(|it| it.report(&mut self.suspects))
    }

    fn smooth(&mut self, rows: &[f64], entries: Entry) -> Result<(), engine::Failure> {
        self.smooth_row(rows, entries).map_err(|it| it.report(&mut self.suspects))
    }

    fn estimate(
        &mut self,
        mean: &mut [f64],
        covariance: &mut [f64],
    ) -> Result<(), engine::Failure> {
        let moments = &self.state()?.own.moments;
        mean.copy_from_slice(&moments.mean);
        covariance.copy_from_slice(&moments.covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), engine::Failure> {
        saved.put(self.state.clone());
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), engine::Failure> {
        self.state.clone_from(saved.get()?);
        Ok(())
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), engine::Failure> {
        let mut laws = Arc::clone(&self.recursion.laws);
        Arc::make_mut(&mut laws).set_parameters(values);
        self.finer.iter_mut().chain([&mut self.recursion]).for_each(|it| it.set_laws(&laws));
        Ok(())
    }

    fn duplicate(&self) -> Option<Box<dyn Engine>> {
        Some(Box::new(self.clone()))
    }
}
