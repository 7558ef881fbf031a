//! The state's law at a row before any observation of it: a density that can be evaluated anywhere.

use std::sync::{Arc, OnceLock};

use super::cells::{Axis, Grid, Points};
use super::draws::{Draws, equal_draws};
use super::kernel::Kernel;
use super::laws::{Laws, Sources, evaluate};
use super::{Failure, Outcome, logs};
use crate::engine::{K, T};
use crate::math::wrap_scalar;

/// Points lighter than this share of the heaviest are not predicted from.
const DROPPED: f64 = 1e-40;
/// The model may be undefined on points that hold this much of the mass in all.
pub const UNDEFINED: f64 = 1e-9;
/// The first grid of a row reaches wherever points with this much mass are seen to lead.
pub const FAINT: f64 = 1e-10;
const N_PILOTS: usize = 2000;
pub const N_SCOUTS: usize = 16_000;
/// A component of a mixture that is rarer than this widens the first grid only if it would hold
/// `CALLED_FOR` of the posterior.
const RARE: f64 = 1e-4;
const CALLED_FOR: f64 = 1e-7;

/// The posterior that a step starts from.
#[derive(Clone, Debug)]
pub struct Before {
    pub grid: Arc<Grid>,
    pub masses: Vec<f64>,
    /// The share of each point's mass that has passed through the rim of a grid. The tail beyond
    /// that rim was cut off, and a posterior that later moves onto such points feels the loss.
    pub doubts: Vec<f64>,
    /// They stand for the mass that this grid and the earlier ones left out, beside a total of 1.
    pub strays: Draws,
}

impl Before {
    /// The masses that are predicted from, and their marks: the doubts, or 1 at the outermost.
    pub(super) fn trimmed(&self) -> (Vec<f64>, Vec<f64>) {
        let least = DROPPED * logs::max(&self.masses);
        let masses =
            self.masses.iter().map(|&mass| if mass > least { mass } else { 0.0 }).collect();
        let mark = |(&mass, &doubt): (&f64, &f64)| if mass < 1e8 * least { 1.0 } else { doubt };
        let mut marks: Vec<f64> = self.masses.iter().zip(&self.doubts).map(mark).collect();
        self.grid.rim().iter().for_each(|&point| marks[point] = 1.0);
        (masses, marks)
    }
}

/// The prior, if there is no `before`.
pub struct Prediction {
    pub laws: Arc<Laws>,
    pub row: Arc<[f64]>,
    pub before: Option<Before>,
    /// If the step leads from a fixed grid to itself, and its densities are kept.
    pub kernel: Option<Arc<Kernel>>,
    pilots: OnceLock<[Points; 2]>,
    scouting: OnceLock<(Draws, Vec<f64>)>,
    sources: OnceLock<Sources>,
}

fn cached<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Outcome<T>) -> Outcome<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

impl Prediction {
    pub fn new(
        laws: &Arc<Laws>,
        row: Arc<[f64]>,
        before: Option<Before>,
        kernel: Option<Arc<Kernel>>,
    ) -> Arc<Self> {
        let (pilots, scouting, sources) = Default::default();
        Arc::new(Self { laws: Arc::clone(laws), row, before, kernel, pilots, scouting, sources })
    }

    /// A small sample of the state before the step and after it, the same every time.
    fn pilots(&self) -> Outcome<&[Points; 2]> {
        cached(&self.pilots, || {
            let parents = match &self.before {
                Some(before) => {
                    before.grid.points().take(&equal_draws(&before.masses, N_PILOTS, 0)?)
                }
                None => Points::blank(N_PILOTS),
            };
            let program = &self.laws.pilots[usize::from(self.before.is_some())];
            let children = evaluate(program, &parents, &self.row, 0)?;
            match (children.values.iter().all(|value| value.is_finite()), &self.before) {
                (true, _) => Ok([parents, children]),
                (false, Some(_)) => Err(Failure::Transition(parents)),
                (false, None) => Err(Failure::Initial),
            }
        })
    }

    /// Whether the step changes nothing, as one of dt = 0 usually does.
    pub fn stands_still(&self) -> Outcome<bool> {
        Ok(self.kernel.is_none() && self.pilots().map(|[parents, children]| parents == children)?)
    }

    /// Whether a rare component may lie far from the rest.
    pub fn mixes(&self) -> bool {
        self.laws.mixes[usize::from(self.before.is_some())]
    }

    /// The grid of one point, if the state is known exactly.
    pub fn known_state(&self, axes: &[Axis]) -> Outcome<Option<Arc<Grid>>> {
        if self.kernel.is_some() {
            return Ok(None);
        }
        let place = self.pilots()?[1].point(0);
        let axes =
            axes.iter().zip(place).map(|(axis, x)| Axis { low: x, high: x, count: 1, ..*axis });
        Ok((self.before.is_none() && self.laws.prior.is_none()).then(|| Grid::new(axes)))
    }

    /// A grid with the cells of `axes`, that is likely to hold the posterior given `updates`.
    pub fn first_grid(&self, axes: &[Axis], updates: &[Arc<[f64]>]) -> Outcome<Arc<Grid>> {
        let (weights, angles) = (vec![1.0 / N_PILOTS as f64; N_PILOTS], &self.laws.angles);
        let ends = self.pilots()?[1].weighted(&weights, angles, |sample| {
            let centres =
                if angles.is_empty() { vec![0.0; axes.len()] } else { sample.moments()?.mean };
            sample.quantiles(&[0.005, 0.995], &centres)
        })?;
        let covered = self.worth_covering(updates)?;
        let mut columns = covered.columns();
        Ok(Grid::new(axes.iter().zip(ends.chunks_exact(2)).map(|(axis, ends)| {
            // Nine standard deviations each way, for a Gaussian.
            let (middle, reach) = ((ends[0] + ends[1]) / 2.0, 1.75 * (ends[1] - ends[0]));
            let (mut below, mut above) = (reach, reach);
            for value in columns.next().unwrap_or_default() {
                let offset =
                    if axis.is_angle { wrap_scalar(value - middle) } else { value - middle };
                below = if -offset > below { -offset } else { below };
                above = if offset > above { offset } else { above };
            }
            // A peak that is narrower than a cell must not stand on the rim, or the grid would chase it.
            let spread = below + above;
            let spare = if spread > 4.0 * reach { 2.0 * spread / axis.count as f64 } else { 0.0 };
            axis.over(middle - below - spare, middle + above + spare)
        })))
    }

    /// Draws from light points as often as from heavy ones, and their log-weights under this law.
    pub fn scouts(&self) -> Outcome<&(Draws, Vec<f64>)> {
        cached(&self.scouting, || {
            let (mut parents, mut masses) = (Points::blank(1), vec![1.0]);
            if let Some(before) = &self.before {
                let felt: Vec<bool> = before.masses.iter().map(|&mass| mass > FAINT).collect();
                (parents, masses) =
                    (before.grid.points().kept(&felt), logs::kept(&before.masses, &felt));
            }
            let copies = N_SCOUTS.div_ceil(masses.len());
            let values = parents.columns().map(|column| column.repeat(copies)).collect::<Vec<_>>();
            let parents = Points { count: copies * masses.len(), values: values.concat() };
            let children = self.laws.children(self.before.is_some(), &parents, &self.row, 1)?;
            masses.iter_mut().for_each(|mass| *mass /= copies as f64);
            let mut weights = logs::ln(&masses).repeat(copies);
            logs::add(&mut weights, &children.logs);
            Ok((children, weights))
        })
    }

    fn worth_covering(&self, updates: &[Arc<[f64]>]) -> Outcome<Points> {
        let (children, weights) = self.scouts()?;
        let mut covered: Vec<bool> = children.logs.iter().map(|&log| log > RARE.ln()).collect();
        if !covered.contains(&false) {
            return Ok(children.points.clone());
        }
        let mut joint = self.laws.log_likelihoods(&children.points, updates)?;
        logs::add(&mut joint, weights);
        let least = logs::log_sum(&joint) + (CALLED_FOR / joint.len() as f64).ln();
        covered.iter_mut().zip(joint).for_each(|(covered, log)| *covered |= log > least);
        Ok(children.points.kept(&covered))
    }

    /// Another at each step, or a stray would be pushed the same way every time.
    pub fn seed(&self) -> u64 {
        // Several steps may have one row's number, but then their times differ.
        self.row[K] as u64 ^ self.row[T].to_bits().rotate_left(20)
    }

    /// Those of `before`, after the step.
    pub fn strays(&self) -> Outcome<Draws> {
        match &self.before {
            Some(Before { strays, .. }) if !strays.logs.is_empty() => {
                let children = self.laws.children(true, &strays.points, &self.row, self.seed())?;
                Ok(children.times(&strays.logs))
            }
            _ => Ok(Draws::default()),
        }
    }

    /// Grouped by parity, and marked with their doubts.
    fn sources(&self, before: &Before) -> Outcome<&Sources> {
        cached(&self.sources, || {
            let points = before.grid.points();
            let shared = [&self.pilots()?[1].point(0)[..], &self.row].concat();
            let densities = evaluate(&self.laws.backward, points, &shared, 0)?.values;
            let undefined: Vec<bool> =
                densities.iter().map(|&log| !logs::is_defined(log)).collect();
            if logs::sum(&logs::kept(&before.masses, &undefined)) > UNDEFINED {
                return Err(Failure::Singular(points.kept(&undefined)));
            }
            let (masses, marks) = before.trimmed();
            let kept: Vec<bool> =
                masses.iter().zip(undefined).map(|(&m, out)| m > 0.0 && !out).collect();
            Ok(Sources {
                draws: Draws {
                    points: points.kept(&kept),
                    logs: logs::ln(&logs::kept(&masses, &kept)),
                },
                groups: logs::kept(&before.grid.parities(), &kept),
                marks: logs::kept(&marks, &kept),
            })
        })
    }

    /// At `points`; and after a step, the further columns of [`Laws::mix`].
    pub fn log_density(&self, points: &Points) -> Outcome<(Vec<f64>, Vec<f64>)> {
        let (laws, row) = (&self.laws, &self.row);
        let (role, mut logs) = match (&self.before, &laws.prior) {
            (Some(before), _) => {
                let [parents, children] = self.pilots()?;
                let sources = (self.sources(before)?, 1 << before.grid.axes.len());
                let forward = laws.forward_for(parents, children, row)?;
                ("transition", laws.mix(forward, row, sources, points)?.values)
            }
            (None, Some(prior)) => ("initial", evaluate(prior, points, row, 0)?.values),
            (None, None) => {
                let known = self.pilots()?[1].point(0);
                let log = |index| f64::from(points.point(index) == known).ln();
                ("initial", (0..points.count).map(log).collect())
            }
        };
        let shares = logs.split_off(points.count);
        match logs.iter().position(|&log| !logs::is_defined(log)) {
            Some(index) => Err(Failure::Density(role, points.take(&[index]))),
            None => Ok((logs, shares)),
        }
    }
}
