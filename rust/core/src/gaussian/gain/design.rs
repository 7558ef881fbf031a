//! The half of a row that does not depend on the values observed: its gains and its errors.

use super::Failure;
use super::matrix::Matrix;
use super::minimax::{largest, least_favorable};
use super::plant::{Line, Plant};
use super::regression::{Regression, set_sizes};
use crate::gaussian::ROUND_OFF;
use crate::gaussian::svd::LeftSvd;

/// What the gains make least.
#[derive(Clone, Debug)]
pub enum Criterion {
    /// Each row's worst mean square error over the vertices.
    Minimax,
    /// The mean square error under this mixture of the vertices.
    Mixture(Vec<f64>),
    /// The central a posteriori H-infinity filter with this bound, which may be infinite.
    HInfinity(f64),
}

/// One case's factors. The sources are those of the predicted error, then those of the row's noise.
#[derive(Clone, Debug, Default)]
pub struct Case {
    pub error: Matrix,
    /// Of the innovation.
    pub surprise: Matrix,
    /// Of the state itself, about the origin; in sources of its own.
    pub moment: Matrix,
    /// Of the numbers that gave each component of `surprise`.
    pub sizes: Vec<f64>,
}

/// All but the estimate of what a row leaves to the next. Gains are transposed.
#[derive(Clone, Debug, Default)]
pub struct Design {
    pub cases: Vec<Case>,
    /// What the row observed. If nothing, only the first n sources of an error are in use.
    pub seen: Vec<bool>,
    pub gain: Matrix,
    pub predictor_gain: Matrix,
    pub covariance: Matrix,
}

impl Design {
    pub fn is_within_round_off(&self, other: &Self) -> bool {
        let alike = |(a, b): (&Case, &Case)| {
            a.error.is_within_round_off(&b.error)
                && a.surprise.is_within_round_off(&b.surprise)
                && a.moment.is_within_round_off(&b.moment)
        };
        // Most rows are told apart by one entry.
        let (first, others) = (self.gain.at(0, 0), other.gain.at(0, 0));
        (first - others).abs() <= 1e-13 * first.abs()
            && self.seen == other.seen
            && self.cases.iter().zip(&other.cases).all(alike)
            && self.gain.is_within_round_off(&other.gain)
            && self.predictor_gain.is_within_round_off(&other.predictor_gain)
    }
}

/// It is shown the first case's predicted error in the sources of the row before, and the noise.
pub type Watch<'a> = &'a mut dyn FnMut(&Matrix, &Matrix);

/// Works out a row's [`Design`] from the one before, and keeps what else the row needs.
#[derive(Clone, Debug, Default)]
pub struct Designer {
    pub next: Design,
    /// The gain by which the last innovation tells of the noise that it shares with the step.
    pub shared_gain: Matrix,
    /// Of the innovation in the case that is reported.
    pub regression: Regression,
    pub innovation_covariance: Matrix,
    /// The mean square error of the output in each case.
    pub costs: Vec<f64>,
    /// The transpose of L.
    pub output: Matrix,
    /// Whether L is the identity.
    shows_all: bool,
    /// Each case's predicted error, square.
    priors: Vec<Matrix>,
    weights: Vec<f64>,
    noise: Matrix,
    spare: [Matrix; 3],
}

impl Designer {
    pub fn new(output: Matrix, count: usize) -> Self {
        let (costs, weights, n) = (vec![0.0; count], vec![0.0; count], output.rows);
        let shows_all = output.columns == n
            && (0..n * n).all(|at| output.at(at / n, at % n) == f64::from(at % (n + 1) == 0));
        let next = Design { cases: vec![Case::default(); count], ..Design::default() };
        Self {
            next,
            output,
            shows_all,
            costs,
            weights,
            priors: vec![Matrix::default(); count],
            ..Self::default()
        }
    }

    /// Leaves the errors where they are, for an update alone.
    pub fn stay(&mut self, now: &Design) {
        for ((prior, next), case) in
            self.priors.iter_mut().zip(&mut self.next.cases).zip(&now.cases)
        {
            next.moment.copy_from(&case.moment);
            if now.seen.contains(&true) {
                next.error.copy_from(&case.error);
                prior.set_triangular(&mut next.error);
            } else {
                prior.copy_from(&case.error);
                prior.set_rows(prior.columns);
            }
        }
        self.next.predictor_gain.copy_from(&now.predictor_gain);
    }

    pub fn predict(
        &mut self,
        (plant, criterion): (&Plant, &Criterion),
        now: &Design,
        row: &[f64],
        watch: Option<Watch>,
    ) {
        let (matrix, n) = (plant.matrix(Line::Transition, row), now.gain.columns);
        let Self { next, noise, spare: [block, ..], .. } = self;
        if !matches!(criterion, Criterion::HInfinity(_)) {
            next.predictor_gain.set_product(&now.gain, matrix, n);
        }
        for ((next, case), prior) in next.cases.iter_mut().zip(&now.cases).zip(&mut self.priors) {
            next.error.set_product(&case.error, matrix, n);
            if !plant.shares_noise() {
                plant.write_noise(Line::Transition, row, &case.moment, prior);
                continue;
            }
            plant.write_noise(Line::Transition, row, &case.moment, noise);
            next.error.add(n, noise);
            prior.reset(n, n);
            if plant.scales() {
                block.set_product(&case.moment, matrix, n);
                block.append(&noise.quads);
                next.moment.set_triangular(block);
            } else {
                next.moment.copy_from(&case.moment);
            }
        }
        if plant.shares_noise() {
            let mut gain = std::mem::take(&mut self.shared_gain);
            self.regress(criterion, Some(now), &mut gain);
            self.next.predictor_gain.add(0, &gain);
            self.shared_gain = gain;
        }
        if let Some(watch) = watch {
            let mut moved = self.next.cases[0].error.clone();
            plant.write_noise(Line::Transition, row, &now.cases[0].moment, &mut self.noise);
            if !plant.shares_noise() {
                moved.append(&self.noise.quads);
            }
            watch(&moved, &self.noise);
        }
        for (prior, case) in self.priors.iter_mut().zip(&mut self.next.cases) {
            prior.absorb(&mut case.error);
        }
    }

    /// Follows `stay` or `predict`, once `next.seen` has been set.
    pub fn update(
        &mut self,
        (plant, criterion): (&Plant, &Criterion),
        row: &[f64],
    ) -> Result<(), Failure> {
        let (matrix, m) = (plant.matrix(Line::Observation, row), self.next.seen.len());
        let mut exact = false;
        for (case, prior) in self.next.cases.iter_mut().zip(&self.priors) {
            plant.write_noise(Line::Observation, row, &case.moment, &mut self.noise);
            exact |= (0..m).any(|j| (0..self.noise.rows).all(|i| self.noise.at(i, j) == 0.0));
            set_sizes(&mut case.sizes, prior, matrix, &self.noise);
            case.surprise.set_product(prior, matrix, m);
            case.surprise.append(&self.noise.quads);
            case.error.copy_from(prior);
            case.error.set_rows(case.surprise.rows);
        }
        let mut gain = std::mem::take(&mut self.next.gain);
        self.regress(criterion, None, &mut gain);
        self.next.gain = gain;
        if exact {
            self.clear_round_off();
        }
        let Self { next, regression, costs, spare: [block, none, unused], .. } = self;
        let reported = if let Criterion::HInfinity(_) = criterion {
            1
        } else {
            for (cost, case) in costs.iter_mut().zip(&next.cases) {
                *cost = if self.shows_all {
                    case.error.squares()
                } else {
                    block.set_product(&case.error, &self.output.quads, self.output.columns);
                    block.squares()
                };
            }
            largest(costs.iter().copied())
        };
        let case = &next.cases[reported];
        if next.cases.len() > 1 {
            block.copy_from(&case.surprise);
            none.reset(block.rows, 0);
            regression.sizes.clone_from(&case.sizes);
            regression.solve(block, &next.seen, none, unused);
        }
        regression.normalise();
        self.innovation_covariance.set_covariance(&case.surprise);
        next.covariance.set_covariance(&case.error);
        let mut total: f64 = costs.iter().sum();
        for case in &next.cases {
            total += case.error.squares() + case.surprise.squares() + case.moment.squares();
        }
        if !total.is_finite() {
            return Err(Failure::Overflow);
        }
        match *criterion {
            Criterion::HInfinity(gamma) if gamma.is_finite() && next.seen.contains(&true) => {
                self.widen(gamma)
            }
            _ => Ok(()),
        }
    }

    /// Takes from each error what the innovation explains of it: that of `earlier`, or this row's.
    ///
    /// The minimax gain is the ordinary one for the least favorable mixture of the vertices.
    fn regress(&mut self, criterion: &Criterion, earlier: Option<&Design>, gain: &mut Matrix) {
        let Self { next, regression, weights, spare: [regressors, targets, shown], .. } = self;
        if next.cases.len() == 1 || matches!(criterion, Criterion::HInfinity(_)) {
            let known = earlier.unwrap_or(next);
            regressors.copy_from(&known.cases[0].surprise);
            regression.sizes.clone_from(&known.cases[0].sizes);
            let seen = earlier.map_or(&next.seen, |earlier| &earlier.seen);
            regression.solve(regressors, seen, &mut next.cases[0].error, gain);
            for Case { error, surprise, .. } in &mut next.cases[1..] {
                error.add_product(0, -1.0, surprise, &gain.quads);
            }
            return;
        }
        let known = earlier.unwrap_or(next);
        let mut solve = |weights: &[f64], targets: &mut Matrix, gain: &mut Matrix| {
            regressors.reset(0, known.seen.len());
            targets.reset(0, next.cases[0].error.columns);
            regression.sizes.clear();
            regression.sizes.resize(known.seen.len(), 0.0);
            for ((weight, known), case) in weights.iter().zip(&known.cases).zip(&next.cases) {
                let (first, root) = (targets.rows, weight.sqrt());
                regressors.append(&known.surprise.quads);
                targets.append(&case.error.quads);
                regressors.scale(first, root);
                targets.scale(first, root);
                let sizes = regression.sizes.iter_mut().zip(&known.sizes);
                sizes.for_each(|(sum, size)| *sum += root * size);
            }
            regression.solve(regressors, &known.seen, targets, gain);
        };
        if let Criterion::Mixture(fixed) = criterion {
            weights.copy_from_slice(fixed);
        } else {
            let mut costs_at = |weights: &[f64], costs: &mut [f64]| {
                solve(weights, targets, gain);
                for ((cost, known), case) in costs.iter_mut().zip(&known.cases).zip(&next.cases) {
                    targets.copy_from(&case.error);
                    targets.add_product(0, -1.0, &known.surprise, &gain.quads);
                    // A prediction's error is measured on the whole state.
                    *cost = if earlier.is_some() {
                        targets.squares()
                    } else {
                        shown.set_product(targets, &self.output.quads, self.output.columns);
                        shown.squares()
                    };
                }
            };
            least_favorable(&mut costs_at, weights, &mut self.costs);
        }
        solve(weights, targets, gain);
        for (index, Case { error, surprise, .. }) in next.cases.iter_mut().enumerate() {
            let surprise = earlier.map_or(&*surprise, |earlier| &earlier.cases[index].surprise);
            error.add_product(0, -1.0, surprise, &gain.quads);
        }
    }

    /// A later exact measurement would take what round-off leaves for information.
    fn clear_round_off(&mut self) {
        for (Case { error, .. }, prior) in self.next.cases.iter_mut().zip(&self.priors) {
            for j in 0..error.columns {
                if error.variance(j) < ROUND_OFF * ROUND_OFF * prior.variance(j) {
                    (0..error.rows).for_each(|i| error.row_mut(i)[j] = 0.0);
                }
            }
        }
    }

    /// Takes the first case from P to `(P^-1 - L'L / gamma^2)^-1`, if that is positive definite.
    ///
    /// That is `P + P L' (gamma^2 - L P L')^-1 L P`, which adds a source for each row of L.
    fn widen(&mut self, gamma: f64) -> Result<(), Failure> {
        let Self { next, output, noise: added, spare: [shown, gram, turned], .. } = self;
        let (error, count) = (&mut next.cases[0].error, output.columns);
        if self.shows_all {
            added.set_covariance(error);
            added.scale(0, 1.0 / gamma);
            gram.copy_from(added);
            gram.scale(0, 1.0 / gamma);
        } else {
            shown.set_product(error, &output.quads, count);
            shown.scale(0, 1.0 / gamma);
            gram.set_covariance(shown);
            turned.reset(count, shown.rows);
            for i in 0..count {
                turned.row_mut(i).iter_mut().enumerate().for_each(|(k, out)| *out = shown.at(k, i));
            }
            added.set_product(turned, &error.quads, error.columns);
        }
        if gram.eliminate_from_identity(added) {
            error.append(&added.quads);
            return Ok(());
        }
        shown.set_product(error, &output.quads, count);
        gram.set_triangular(shown);
        let mut values = vec![0.0; count * count];
        gram.write_transposed(&mut values);
        Err(Failure::Infeasible(LeftSvd::new(&values, count).values[0]))
    }
}
