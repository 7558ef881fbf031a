//! The posterior at one row: a prediction times some likelihoods, and its values on a grid.

use std::sync::Arc;

use super::cells::{Grid, Points};
use super::kernel::UNSURE;
use super::laws::evaluate;
use super::prediction::{Prediction, UNDEFINED};
use super::{Failure, Outcome, logs};

/// A prediction's values on a grid.
pub struct Predicted {
    pub logs: Vec<f64>,
    /// After a step, the further columns of [`super::Laws::mix`].
    pub shares: Vec<f64>,
    /// The sum of the densities, if a kernel gave them. Those below `UNSURE` may then be too low.
    pub total: Option<f64>,
}

/// Its arrays have one entry a point.
#[derive(Clone)]
pub struct Belief {
    pub prediction: Arc<Prediction>,
    pub updates: Vec<Arc<[f64]>>,
    pub grid: Arc<Grid>,
    /// Whether the grid's rim lies outside the user's bounds, only to show what escapes.
    pub fenced: bool,
    pub predicted: Arc<Predicted>,
    /// Of all the updates together.
    pub log_likelihoods: Vec<f64>,
    pub log_joint: Vec<f64>,
    pub masses: Vec<f64>,
    /// Of the joint density; minus infinity if no state is possible.
    pub log_total: f64,
}

impl Belief {
    pub fn on(
        grid: Arc<Grid>,
        prediction: &Arc<Prediction>,
        updates: &[Arc<[f64]>],
        fenced: bool,
    ) -> Outcome<Self> {
        let mut summed = None;
        if let (Some(kernel), Some(before)) = (&prediction.kernel, &prediction.before) {
            let (masses, marks) = before.trimmed();
            summed = kernel.forward(&masses, &marks, prediction.laws.threads)?;
        }
        let predicted = match summed {
            Some(Points { count, mut values }) => {
                let shares = values.split_off(count);
                Predicted { logs: logs::ln(&values), shares, total: Some(logs::sum(&values)) }
            }
            None => Self::predicted(prediction, &grid)?,
        };
        let belief = Self {
            prediction: Arc::clone(prediction),
            updates: Vec::new(),
            log_likelihoods: vec![0.0; grid.size()],
            grid,
            fenced,
            log_joint: predicted.logs.clone(),
            predicted: Arc::new(predicted),
            masses: Vec::new(),
            log_total: 0.0,
        };
        belief.given(updates)
    }

    fn predicted(prediction: &Prediction, grid: &Grid) -> Outcome<Predicted> {
        let (logs, shares) = prediction.log_density(grid.points())?;
        Ok(Predicted { logs, shares, total: None })
    }

    /// The same posterior on another grid, which moves.
    pub fn moved_to(&self, grid: Arc<Grid>) -> Outcome<Self> {
        Self::on(grid, &self.prediction, &self.updates, false)
    }

    pub fn given(mut self, rows: &[Arc<[f64]>]) -> Outcome<Self> {
        for row in rows {
            self.weigh(row)?;
        }
        (self.masses, self.log_total) = logs::normalised(&self.log_masses());
        // The observation may lie so far out that a kernel's underflow matters.
        let unsure = UNSURE.ln() + logs::max(&self.log_likelihoods);
        if self.predicted.total.is_some() && unsure > self.log_total - 110.0 {
            self.predicted = Arc::new(Self::predicted(&self.prediction, &self.grid)?);
            self.log_joint.copy_from_slice(&self.predicted.logs);
            logs::add(&mut self.log_joint, &self.log_likelihoods);
            return self.given(&[]);
        }
        self.log_total += self.grid.log_volume();
        Ok(self)
    }

    fn weigh(&mut self, row: &Arc<[f64]>) -> Outcome<()> {
        let points = self.grid.points();
        let mut scores = evaluate(&self.prediction.laws.likelihood, points, row, 0)?.values;
        if !logs::all_defined(&scores) {
            let undefined: Vec<bool> = scores.iter().map(|&log| !logs::is_defined(log)).collect();
            // An earlier update may have left nothing on this grid but the prediction to go by.
            let emptied = logs::max(&self.log_joint) == f64::NEG_INFINITY;
            let logs = if emptied { &self.predicted.logs } else { &self.log_joint };
            if logs::log_sum(&logs::kept(logs, &undefined)) > logs::log_sum(logs) + UNDEFINED.ln() {
                return Err(Failure::Likelihood(points.kept(&undefined)));
            }
            let lost = scores.iter_mut().filter(|score| !logs::is_defined(**score));
            lost.for_each(|score| *score = f64::NEG_INFINITY);
        }
        logs::add(&mut self.log_likelihoods, &scores);
        let terms = self.predicted.logs.iter().zip(&self.log_likelihoods);
        self.log_joint.iter_mut().zip(terms).for_each(|(joint, (a, b))| *joint = a + b);
        self.updates.push(Arc::clone(row));
        Ok(())
    }

    /// Not normalised.
    pub fn log_masses(&self) -> Vec<f64> {
        let mut logs = self.log_joint.clone();
        if self.fenced {
            self.grid.rim().iter().for_each(|&point| logs[point] = f64::NEG_INFINITY);
        }
        logs
    }

    pub fn is_empty(&self) -> bool {
        self.log_total == f64::NEG_INFINITY || self.log_total.is_nan()
    }

    /// The log-likelihood of all the updates.
    pub fn log_evidence(&self) -> f64 {
        if self.updates.is_empty() { 0.0 } else { self.log_total }
    }

    /// The updates' joint log-likelihood at any points.
    pub fn scores(&self, points: &Points) -> Outcome<Vec<f64>> {
        self.prediction.laws.log_likelihoods(points, &self.updates)
    }

    pub fn density(&self, points: &Points) -> Outcome<Vec<f64>> {
        let mut logs = self.prediction.log_density(points)?.0;
        logs::add(&mut logs, &self.scores(points)?);
        Ok(logs::exp(&logs, self.log_total))
    }
}
