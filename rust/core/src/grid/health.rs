//! What a belief says of its own grid: how much it misses, and whether it is fine enough.

use super::belief::Belief;
use super::draws::Draws;
use super::prediction::Before;
use super::{Failure, Outcome, logs};
use crate::particle::Moments;
use crate::posterior::dot;

/// The share of the posterior whose escape is worth a warning.
pub const ESCAPED: f64 = 1e-3;
/// Grids of twice the spacing differ by this much when the full grid's ripple is about 0.5%.
const IMBALANCE: f64 = 0.3;
/// The standard errors by which a sum of draws must exceed the grid's.
const SURE: f64 = 6.0;
/// A stray is dropped if it has less than this share of the mass of the cell that it is in.
const NEGLIGIBLE: f64 = 1e-5;

/// What a grid is too coarse for, in words.
pub type Coarse = Option<&'static str>;

/// A belief that is not empty, and what has been read from it.
#[derive(Clone)]
pub struct Judged {
    pub belief: Belief,
    pub moments: Moments,
    /// Roughly, the share of the posterior that lies off this grid or came from off another.
    pub escaped: f64,
    pub coarse: Coarse,
    /// The share of the mass that has come through the rim of an earlier grid.
    inherited: f64,
    /// The posterior off the grid, over the grid's total.
    strays: Draws,
    /// The share of the whole posterior that they hold.
    strayed: f64,
}

impl Judged {
    pub fn new(belief: Belief) -> Outcome<Self> {
        let (grid, masses) = (&belief.grid, &belief.masses);
        if belief.is_empty() {
            let what = if belief.updates.is_empty() { "state" } else { "observation" };
            return Err(Failure::Impossible(what));
        }
        let moments = grid.moments(masses)?;
        if !moments.covariance.iter().all(|value| value.is_finite()) {
            return Err(Failure::Overflow);
        }
        let inherited = belief.marks().map_or(0.0, |marks| dot(marks, masses));
        let (covered, strays) = belief.scouted()?;
        let strayed = share_beside_one(logs::log_sum(&strays.logs));
        let mut escaped = strayed;
        let mut rim_mass = grid.rim_mass(masses);
        if belief.fenced {
            let rim: Vec<f64> = grid.rim().iter().map(|&point| belief.log_joint[point]).collect();
            rim_mass = share_beside_one(logs::log_sum(&rim) + grid.log_volume() - belief.log_total);
            // This sees a peak that has jumped clean over the rim. A little is quadrature's error.
            let missing = -belief.log_predicted_total().exp_m1();
            escaped = escaped.max(if missing > 0.02 { missing } else { 0.0 });
        }
        escaped = escaped.max(grid.beyond(rim_mass + inherited));
        let coarse = belief.too_coarse_for(covered);
        Ok(Self { belief, moments, escaped, coarse, inherited, strays, strayed })
    }

    pub fn as_before(&self) -> Outcome<Before> {
        let Belief { grid, masses, fenced, prediction, .. } = &self.belief;
        // A doubt that all points share has been reported, and does not change the shape.
        let own =
            |mark: &f64| if mark - self.inherited > 1e-12 { mark - self.inherited } else { 0.0 };
        let doubts = self.belief.marks().map(|marks| marks.iter().map(own).collect());
        let strays = if self.strayed > ESCAPED {
            // These have been reported, and the grid now goes where they go.
            let outside: Vec<bool> =
                grid.holds(&self.strays.points, !fenced).iter().map(|x| !x).collect();
            self.strays.kept(&outside)
        } else if *fenced && !self.strays.logs.is_empty() {
            // One that has come back shares its cell's future, so if it is far lighter it cannot matter.
            let floor = self.belief.log_total - grid.log_volume() - NEGLIGIBLE.ln();
            let cells = grid.cells_of(&self.strays.points);
            let matters = |(cell, log): (&Option<usize>, &f64)| {
                cell.is_none_or(|cell| log + floor > self.belief.log_joint[cell])
            };
            self.strays.kept(&cells.iter().zip(&self.strays.logs).map(matters).collect::<Vec<_>>())
        } else {
            self.strays.clone()
        };
        Ok(Before {
            grid: grid.clone(),
            masses: masses.clone(),
            doubts: doubts.unwrap_or_else(|| vec![0.0; masses.len()]),
            strays: strays.thinned(prediction.seed())?,
        })
    }
}

/// `x / (1 + x)`, from the logarithm of `x`.
fn share_beside_one(log: f64) -> f64 {
    1.0 / (1.0 + (-log).exp())
}

impl Belief {
    /// After a step, the mean doubt of the sources of each point.
    fn marks(&self) -> Option<&[f64]> {
        self.predicted.shares.rchunks_exact(self.masses.len()).next()
    }

    /// The logarithm of the prediction's mass on the grid.
    fn log_predicted_total(&self) -> f64 {
        let log_sum =
            self.predicted.total.map_or_else(|| logs::log_sum(&self.predicted.logs), f64::ln);
        log_sum + self.grid.log_volume()
    }

    /// Whether no peak can lie between the points: the prediction's mass is all there, and the
    /// likelihood, which would show one, has no sharp top.
    fn hides_nothing(&self) -> bool {
        self.log_predicted_total().abs() < 0.01
            && (self.updates.is_empty()
                || self.prediction.laws.shows_its_peaks
                    && !self.grid.has_sharp_top(&self.log_likelihoods))
    }

    /// The posterior by draws, over the grid's total: the log-weights on the grid, and the strays.
    fn scouted(&self) -> Outcome<(Vec<f64>, Draws)> {
        let (prediction, mut covered) = (&self.prediction, Vec::new());
        if self.grid.is_point() {
            return Ok((covered, Draws::default()));
        }
        let weighed = |mut draws: Draws| {
            let scores = self.scores(&draws.points)?;
            draws
                .logs
                .iter_mut()
                .zip(scores)
                .for_each(|(log, score)| *log += score - self.log_total);
            Outcome::Ok(draws)
        };
        let mut strays = prediction.strays()?;
        match (&prediction.kernel, &prediction.before) {
            (Some(kernel), Some(before)) if self.hides_nothing() => {
                strays = weighed(kernel.leavers(&before.masses).join(&strays))?;
            }
            _ => {
                let (children, weights) = prediction.scouts()?;
                let scouts =
                    weighed(Draws { points: children.points.clone(), logs: weights.clone() })?;
                let mut chosen = self.grid.holds(&scouts.points, !self.fenced);
                covered = logs::kept(&scouts.logs, &chosen);
                chosen.iter_mut().for_each(|chosen| *chosen = !*chosen);
                strays = scouts.kept(&chosen).join(&weighed(strays)?);
            }
        }
        Ok((covered, strays))
    }

    fn too_coarse_for(&self, mut covered: Vec<f64>) -> Coarse {
        let before = self.prediction.before.as_ref().filter(|before| !before.grid.is_point());
        if let (Some(_), Some(marks)) = (before, self.marks()) {
            // The sum over the grid before is sound if the grids of twice its spacing agree. Where
            // the mass comes from a rim they cannot, and the fault is another.
            let trusted: Vec<f64> =
                self.masses.iter().zip(marks).map(|(m, x)| m * (1.0 - x)).collect();
            let n_groups = 1_usize << self.grid.axes.len();
            for contrast in 1..n_groups {
                let mut gaps = vec![0.0; marks.len()];
                for (group, shares) in (0..n_groups).zip(self.predicted.shares.chunks(marks.len()))
                {
                    let sign = if (group & contrast).count_ones() % 2 == 0 { 1.0 } else { -1.0 };
                    gaps.iter_mut().zip(shares).for_each(|(gap, share)| *gap += sign * share);
                }
                gaps.iter_mut().for_each(|gap| *gap = gap.abs());
                if dot(&gaps, &trusted) > IMBALANCE {
                    return Some("the process noise");
                }
            }
        }
        if !self.grid.resolves(&self.masses) {
            return Some(if self.updates.is_empty() {
                "the prior or the prediction"
            } else {
                "the likelihood"
            });
        }
        // A peak that falls between the points leaves no mark on them, but the draws find its mass.
        covered.iter_mut().for_each(|log| *log = log.clamp(-300.0, 300.0));
        let shares = logs::exp(&covered, 0.0);
        (logs::sum(&shares) - SURE * dot(&shares, &shares).sqrt() > 1.0).then_some("a narrow peak")
    }
}
