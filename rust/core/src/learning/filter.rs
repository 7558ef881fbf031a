//! A [`Learner`] as a filter that a [`Runner`](crate::engine::Runner) drives.

use super::{Comparison, Lattice, Learner, Trouble};
use crate::engine::{Engine, Entry, Failure, Field, Move, Saved, Shape};

pub struct Filter {
    learner: Box<dyn Learner>,
    shape: Shape,
    /// Whether the learner has a state.
    started: bool,
    /// Every row's hypotheses, in a filter that is to smooth.
    lattice: Option<Lattice>,
    /// What last went wrong.
    pub trouble: Option<Trouble>,
    comparison: Vec<f64>,
    description: Vec<f64>,
}

impl Filter {
    /// Only the first `n_states` of the learner's states are the model's.
    pub fn new(mut learner: Box<dyn Learner>, n_states: usize, row_len: usize) -> Self {
        let n_observed = learner.steps()[0].sizes().1;
        Self {
            comparison: vec![0.0; Comparison::len(n_observed)],
            description: vec![0.0; learner.description_len()],
            learner,
            shape: Shape { n_states, n_observed, row_len },
            started: false,
            lattice: None,
            trouble: None,
        }
    }

    /// As [`Learner::describe`].
    pub fn describe(&mut self) -> Result<&[f64], Failure> {
        self.require_state()?;
        self.learner.describe(&mut self.description);
        Ok(&self.description)
    }

    pub fn snapshot(&self) -> Vec<f64> {
        self.learner.save()
    }

    /// Returns whether the numbers make sense.
    pub fn restore(&mut self, numbers: &[f64]) -> bool {
        let fits = numbers.len() == self.learner.save().len()
            && numbers.iter().all(|value| value.is_finite())
            && self.learner.load(numbers);
        self.started |= fits;
        fits
    }

    /// Keeps the hypotheses of the rows to come; with `frozen`, what has been learned stays too.
    pub fn prepare_to_smooth(&mut self, frozen: bool) {
        self.lattice = Some(Lattice::default());
        if frozen {
            self.learner.freeze();
        }
    }

    /// Smooths the descriptions of up to `count` of the last rows that are left, and returns how
    /// many are left then.
    pub fn step_back(
        &mut self,
        rows: &[f64],
        descriptions: &mut [f64],
        count: usize,
    ) -> Result<usize, Failure> {
        let lattice = self.lattice.as_mut().ok_or(Failure::Misuse("no rows were kept"))?;
        let (steps, len, width) =
            (self.learner.steps(), self.shape.row_len, self.description.len());
        let n = steps[0].sizes().0;
        for k in (0..lattice.rows.len()).rev().take(count) {
            let out = &mut descriptions[k * width..][..n * (1 + n) + steps.len()];
            lattice.step_back(steps, &rows[k * len..][..len], out);
        }
        Ok(lattice.rows.len())
    }

    fn require_state(&self) -> Result<(), Failure> {
        self.started.then_some(()).ok_or(Failure::Misuse("it has not been started"))
    }

    fn blame(&mut self, trouble: Trouble) -> Failure {
        self.trouble.insert(trouble).failure.into()
    }
}

impl Engine for Filter {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn fields(&self) -> Vec<Field> {
        let m = self.shape.n_observed;
        vec![
            Field::real("nis", &[]),
            Field::real("predicted_observations", &[m]),
            Field::real("innovations", &[m]),
            Field::real("innovation_cov", &[m, m]),
            Field::real("description", &[self.description.len()]),
        ]
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        self.learner.start(row).map_err(|trouble| self.blame(trouble))?;
        self.started = true;
        Ok(())
    }

    fn advance(&mut self, row: &[f64], how: Move, entry: Option<Entry>) -> Result<f64, Failure> {
        self.require_state()?;
        let comparison = Comparison::new(&mut self.comparison, self.shape.n_observed);
        self.learner.advance(row, how.predicts(), comparison).map_err(|it| self.blame(it))?;
        if let Some(entry) = entry {
            let shown = Comparison::new(&mut self.comparison, self.shape.n_observed);
            let observed = self.learner.steps()[0].observed_geometry();
            observed.embed(shown.predicted, shown.innovation);
            observed.embed_covariance(shown.predicted, shown.covariance);
            self.learner.describe(&mut self.description);
            entry.fill(self.comparison[1..].iter().chain(&self.description).copied());
        }
        if let Some(lattice) = &mut self.lattice {
            lattice.rows.push(self.learner.nodes());
        }
        Ok(self.comparison[0])
    }

    fn estimate(&mut self, mean: &mut [f64], covariance: &mut [f64]) -> Result<(), Failure> {
        let (n, size) = (mean.len(), self.learner.steps()[0].sizes().0);
        let (all, rest) = self.describe()?.split_at(size);
        mean.copy_from_slice(&all[..n]);
        for (out, row) in covariance.chunks_mut(n).zip(rest.chunks(size)) {
            out.copy_from_slice(&row[..n]);
        }
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), Failure> {
        saved.put(self.snapshot());
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), Failure> {
        let fits = self.learner.load(saved.get::<Vec<f64>>()?);
        fits.then_some(()).ok_or(Failure::Misuse("the saved state does not fit it"))
    }
}
