//! One row: move the members, compare them with what was observed, and update them.

use std::f64::consts::TAU;

use super::analysis::Analysis;
use super::members::{Ensemble, Mapping, centre, rotate};
use crate::engine::{Engine, Entry, Failure, Field, Move, Saved, Shape};
use crate::gaussian::quads::{ZERO, flat, flat_mut};
use crate::gaussian::step::Failure as Cause;
use crate::learning::dense::{factorise, whiten};
use crate::math::wrap_scalar;
use crate::random::Stream;
use crate::simd::Level;
use crate::tape::Frame;

pub struct Settings {
    pub n_members: usize,
    pub inflation: f64,
    pub angles: Vec<usize>,
    pub observed_angles: Vec<usize>,
    /// The pairs of observed values whose noise is correlated, the later one first.
    pub pairs: Vec<(usize, usize)>,
    /// A row's entry has the covariance of at most so many states, or observed values.
    pub widest: usize,
}

pub struct EnsembleFilter {
    pub members: Ensemble,
    pub seed: u64,
    /// The steps since the start, which key the random streams.
    pub steps: u64,
    /// The members as they were last predicted, for explaining a failure.
    pub predicted: Ensemble,
    /// While smoothing: the members at each earlier row, of which the last `lag` are still updated.
    pub past: Vec<Ensemble>,
    pub lag: usize,
    settings: Settings,
    /// The prior, the transition and the observation.
    laws: [Mapping; 3],
    /// The observation's outputs: each value's mean, each one's variance, each pair's covariance.
    seen: Ensemble,
    analysis: Analysis,
    innovations: Vec<f64>,
    surprise: f64,
    next_seed: u64,
}

impl EnsembleFilter {
    /// The programs draw from the prior and from the transition, and give the observation's moments.
    pub fn new(programs: [Frame; 3], settings: Settings, analysis: Analysis) -> Self {
        let (count, [prior, moving, seeing]) = (settings.n_members, programs);
        let (n, outputs) = (prior.program().n_outputs(), seeing.program().n_outputs());
        let laws = [
            Mapping::new(prior, settings.angles.clone(), count),
            Mapping::new(moving, settings.angles.clone(), count),
            Mapping::new(seeing, settings.observed_angles.clone(), count),
        ];
        Self {
            members: Ensemble::new(n, count),
            seed: 0,
            steps: 0,
            predicted: Ensemble::new(n, count),
            past: Vec::new(),
            lag: 0,
            laws,
            seen: Ensemble::new(outputs, count),
            analysis,
            innovations: vec![0.0; (outputs - settings.pairs.len()) / 2],
            surprise: 0.0,
            next_seed: 0,
            settings,
        }
    }

    /// Sets the innovations and the evidence. Returns the number of values that the row has, the
    /// logarithm of their noise's determinant, and the sum of each one's own squared surprise.
    fn compare(
        &mut self,
        observed: &[f64],
        stream: &mut Stream,
    ) -> Result<(usize, f64, f64), Failure> {
        let Self { seen, analysis, innovations, settings, .. } = self;
        let (m, evidence) = (observed.len(), &mut analysis.evidence);
        let (len, w, count) = (evidence.len, evidence.w, evidence.count);
        let (unit, is_perturbed) = (((count - 1) as f64).sqrt().recip(), evidence.is_perturbed());
        let (mut present, mut log_determinant, mut surprises) = (0, 0.0, 0.0);
        analysis.places.clear();
        evidence.rows.clear();
        for (i, value) in observed.iter().enumerate() {
            let gap = value - seen.mean[i];
            let is_angle = settings.observed_angles.binary_search(&i).is_ok();
            innovations[i] = if is_angle { wrap_scalar(gap) } else { gap };
            analysis.places.push((!value.is_nan()).then_some(present));
            if value.is_nan() {
                continue;
            }
            let variance = seen.mean[m + i];
            if !(gap + variance).is_finite() {
                return Err(Cause::Observation.into());
            }
            if variance <= 0.0 {
                return Err(exact(i));
            }
            evidence.rows.resize((present + 1) * len, ZERO);
            let (row, scale) =
                (flat_mut(&mut evidence.rows[present * len..]), unit / variance.sqrt());
            row.iter_mut().zip(flat(seen.row(i))).for_each(|(out, it)| *out = it * scale);
            row[4 * w] = innovations[i] * scale;
            let spread = row[..count].iter().map(|it| it * it).sum::<f64>();
            surprises += innovations[i].powi(2) / (variance * (1.0 + spread));
            (present, log_determinant) = (present + 1, log_determinant + variance.ln());
        }
        if present > 1 && !settings.pairs.is_empty() {
            let mut root = crate::learning::dense::identity(present);
            for (&(i, j), covariance) in settings.pairs.iter().zip(&seen.mean[2 * m..]) {
                if let (Some(a), Some(b)) = (analysis.places[i], analysis.places[j]) {
                    root[a * present + b] =
                        covariance / seen.mean[m + i].sqrt() / seen.mean[m + j].sqrt();
                }
            }
            factorise(&mut root, present, |_| true);
            for (i, place) in analysis.places.iter().enumerate() {
                match place.map(|place| root[place * (present + 1)]) {
                    Some(0.0) => return Err(exact(i)),
                    pivot => log_determinant += 2.0 * pivot.unwrap_or(1.0).ln(),
                }
            }
            whiten(&root, present, flat_mut(&mut evidence.rows));
        }
        for row in evidence.rows.chunks_exact_mut(len).filter(|_| is_perturbed) {
            let draws = &mut flat_mut(&mut row[w + 1..])[..count];
            stream.fill_normal(Level::active(), draws);
            centre(draws);
            draws.iter_mut().for_each(|draw| *draw *= unit);
        }
        Ok((present, log_determinant, surprises))
    }

    /// Writes the predicted members' update to the end of `past`. Returns the log-likelihood, and
    /// the normalised innovation squared with the number of values in it.
    fn update(&mut self, observed: &[f64]) -> Result<(f64, f64, usize), Failure> {
        let stream = &mut Stream::new(self.seed, self.steps, u64::MAX);
        let (present, of_noise, surprises) = self.compare(observed, stream)?;
        self.past.push(self.predicted.clone());
        if present == 0 {
            return Ok((0.0, f64::NAN, 0));
        }
        let first = (self.past.len() - 1).saturating_sub(self.lag);
        let ensembles = &mut self.past[first..];
        let (nis, of_members) = self.analysis.update(ensembles);
        if !self.analysis.evidence.is_perturbed() {
            rotate(ensembles, stream);
        }
        ensembles.iter_mut().for_each(|ensemble| ensemble.wrap(&self.settings.angles));
        let own = ensembles.last_mut().expect("it has just been added");
        flat_mut(&mut own.deviations).iter_mut().for_each(|it| *it *= self.settings.inflation);
        let value = -0.5 * (nis + of_noise + of_members + present as f64 * TAU.ln());
        if !(value.is_finite() && own.is_finite()) {
            self.past.pop();
            return Err(Cause::Overflow.into());
        }
        // A few members span too little of many values for their joint surprise to mean much.
        Ok((value, if self.analysis.is_local() { surprises } else { nis }, present))
    }

    fn write(&self, mut entry: Entry, nis: f64) {
        let [mean, variances, predicted, innovations, spreads, surprise] = entry.take();
        let (n, m, seen) = (mean.len(), predicted.len(), &self.seen);
        mean.copy_from_slice(&self.members.mean);
        self.members.write_variances(variances);
        predicted.copy_from_slice(&seen.mean[..m]);
        innovations.copy_from_slice(&self.innovations);
        seen.write_variances(spreads);
        spreads.iter_mut().zip(&seen.mean[m..]).for_each(|(spread, noise)| *spread += noise);
        surprise[0] = nis;
        if n <= self.settings.widest {
            self.members.write_covariance(n, entry.take::<1>()[0]);
        }
        if let Some(covariance) = entry.next_field() {
            seen.write_covariance(m, covariance);
            (0..m).for_each(|i| covariance[i * (m + 1)] = spreads[i]);
            for (&(i, j), noise) in self.settings.pairs.iter().zip(&seen.mean[2 * m..]) {
                covariance[i * m + j] += noise;
                covariance[j * m + i] += noise;
            }
        }
    }
}

fn exact(value: usize) -> Failure {
    let advice = "which an ensemble's update needs; give it some, or use UnscentedKalmanFilter";
    Failure::step("exact", format!("observed value {value} has no noise of its own, {advice}"))
}

impl Engine for EnsembleFilter {
    fn shape(&self) -> Shape {
        let row_len = self.laws[0].frame.program().n_shared();
        Shape { n_states: self.members.mean.len(), n_observed: self.innovations.len(), row_len }
    }

    fn fields(&self) -> Vec<Field> {
        let Shape { n_states: n, n_observed: m, .. } = self.shape();
        let mut fields = vec![
            Field::real("mean", &[n]),
            Field::real("variances", &[n]),
            Field::real("predicted_observations", &[m]),
            Field::real("innovations", &[m]),
            Field::real("innovation_variances", &[m]),
            Field::real("nis", &[]),
        ];
        for (name, size) in [("cov", n), ("innovation_cov", m)] {
            fields.extend((size <= self.settings.widest).then(|| Field::real(name, &[size, size])));
        }
        fields
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        self.laws[0].apply(row, (self.next_seed, 0), (&self.members, &[]), &mut self.predicted);
        if !self.predicted.is_finite() {
            return Err(Cause::Initial.into());
        }
        self.members.copy_from(&self.predicted);
        (self.seed, self.steps) = (self.next_seed, 1);
        self.past.clear();
        Ok(())
    }

    fn advance(&mut self, row: &[f64], how: Move, entry: Option<Entry>) -> Result<f64, Failure> {
        let (key, angles) = ((self.seed, self.steps), &self.settings.angles[..]);
        if how.predicts() {
            self.laws[1].apply(row, key, (&self.members, angles), &mut self.predicted);
            if !self.predicted.is_finite() {
                return Err(Cause::Transition.into());
            }
        } else {
            self.predicted.copy_from(&self.members);
        }
        self.laws[2].apply(row, key, (&self.predicted, angles), &mut self.seen);
        if self.lag > 0 && matches!(how, Move::Whole | Move::FirstPart) {
            self.past.push(self.members.clone());
        }
        let (value, nis, present) = self.update(&row[row.len() - self.innovations.len()..])?;
        self.members = self.past.pop().expect("the update has added it");
        (self.steps, self.surprise) = (self.steps + 1, nis / present as f64);
        if let Some(entry) = entry {
            self.write(entry, nis);
        }
        Ok(value)
    }

    fn estimate(&mut self, mean: &mut [f64], covariance: &mut [f64]) -> Result<(), Failure> {
        mean.copy_from_slice(&self.members.mean);
        self.members.write_covariance(mean.len(), covariance);
        Ok(())
    }

    fn save(&self, saved: &mut Saved) -> Result<(), Failure> {
        saved.put((self.members.clone(), self.steps));
        Ok(())
    }

    fn load(&mut self, saved: &Saved) -> Result<(), Failure> {
        let (members, steps) = saved.get::<(Ensemble, u64)>()?;
        self.members.copy_from(members);
        self.steps = *steps;
        Ok(())
    }

    fn surprise(&self) -> f64 {
        self.surprise
    }

    fn cost(&self) -> usize {
        let Shape { n_states: n, n_observed: m, .. } = self.shape();
        let count = self.settings.n_members;
        let tapes: usize = self.laws.iter().map(|law| law.frame.program().cost()).sum();
        count.saturating_mul(tapes + 20 * (n + m) * count.min(m + 16) * (1 + self.lag))
    }

    fn set_parameters(&mut self, values: &[f64]) -> Result<(), Failure> {
        self.laws.iter_mut().for_each(|law| law.frame.set_parameters(values));
        Ok(())
    }

    fn set_seed(&mut self, seed: u64) {
        self.next_seed = seed;
    }
}
