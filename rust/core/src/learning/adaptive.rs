//! An extended Kalman filter that learns the covariances of its noises as it goes.

use super::dense::{dot, factorise, identity, multiply, multiply_transposed, read, whiten};
use super::lattice::Node;
use super::mixture::{factor_of, trouble};
use super::noise_fit::{Block, NoiseFit, Structure};
use super::sensitivity::{Sensitivities, Whitened, add_observed};
use super::{Comparison, Learner, Trouble};
use crate::gaussian::{Belief, Linear, Noise, Step};

/// A law at one row.
#[derive(Clone, Debug)]
struct Line {
    size: usize,
    /// The derivatives by the states.
    matrix: Vec<f64>,
    /// The factor of the model's own noise, and that of the noise in use.
    own: Vec<f64>,
    used: Vec<f64>,
    /// The mean of the noise: 0, or NaN where the law cannot be computed. The step without noise
    /// would not notice if only the noise is at fault.
    offset: Vec<f64>,
    value: Vec<f64>,
}

impl Line {
    fn new(size: usize, n: usize) -> Self {
        let square = vec![0.0; size * size];
        let (matrix, offset) = (vec![0.0; size * n], vec![0.0; size]);
        Self { size, matrix, own: square.clone(), used: square, value: offset.clone(), offset }
    }

    fn noise(&self) -> Option<Noise<'_>> {
        Some(Noise { mean: &self.offset, factor: &self.used })
    }

    /// `linear` was taken around a unit covariance, so its slope is the derivatives.
    fn read(&mut self, linear: &Linear, block: &Block) {
        self.offset.iter_mut().zip(linear.mean()).for_each(|(offset, mean)| *offset = 0.0 * mean);
        self.value.copy_from_slice(linear.mean());
        linear.write_slope(&mut self.matrix);
        linear.write_noise(&mut self.own);
        multiply(&mut self.used, &self.own, &block.root, self.size);
    }
}

#[derive(Clone, Debug)]
pub struct Adaptive {
    /// The model as it is, and without its noise.
    full: Step,
    quiet: Step,
    belief: Belief,
    fit: NoiseFit,
    /// One direction for each unknown, and last the noises that the filter itself has used.
    sensitivities: Sensitivities,
    /// The factors of the model's own noises at the last row, embedded.
    last_own: [Vec<f64>; 2],
    /// Whitened, and zero where it was missing.
    last_innovation: Vec<f64>,
    frozen: bool,
    lines: [Line; 2],
    unit: Belief,
    scratch: Vec<f64>,
}

impl Adaptive {
    /// Only the first `n_noisy` states have noise.
    pub fn new(
        full: Step,
        quiet: Step,
        n_noisy: usize,
        learn: [Structure; 2],
        memory: f64,
    ) -> Self {
        let (n, m) = full.sizes();
        assert!(quiet.sizes() == (n, m) && n_noisy <= n);
        let fit =
            NoiseFit::new([Block::new(learn[0], n, n_noisy), Block::new(learn[1], m, m)], memory);
        let directions = fit.unknowns() + 1;
        Self {
            full,
            quiet,
            belief: Belief::new(n),
            sensitivities: Sensitivities::new(n, m, directions),
            fit,
            last_own: [vec![0.0; n * n], vec![0.0; m * m]],
            last_innovation: vec![0.0; m],
            frozen: false,
            lines: [Line::new(n, n), Line::new(m, n)],
            unit: Belief::from_factor(&vec![0.0; n], &identity(n)),
            scratch: vec![0.0; m * (m + 2 * n + 1) + directions * m * (1 + m)],
        }
    }

    fn linearise(&mut self, which: usize, row: &[f64], belief: &Belief) {
        self.unit.mean_mut().copy_from_slice(belief.mean());
        let at = if which == 0 { Step::transition_at } else { Step::observation_at };
        self.lines[which].read(at(&mut self.full, row, &self.unit, None), &self.fit.blocks[which]);
    }

    fn keep_own(&mut self, which: usize) {
        let (line, own) = (&self.lines[which], &mut self.last_own[which]);
        own.copy_from_slice(&line.own);
        [self.full.geometry(), self.full.observed_geometry()][which].embed(&line.value, own);
    }

    /// `factor` is that of the predicted state. The observation's line is spent.
    fn learn(&mut self, factor: &[f64], out: &Comparison) {
        let ((n, m), line) = (self.quiet.sizes(), &mut self.lines[1]);
        let (root, rest) = self.scratch.split_at_mut(m * m);
        let (slope, rest) = rest.split_at_mut(m * n);
        let (gain, rest) = rest.split_at_mut(n * m);
        let (innovation, equations) = rest.split_at_mut(m);
        root.copy_from_slice(out.covariance);
        factorise(root, m, |i| !out.innovation[i].is_nan());
        let used = |i: usize| root[i * m + i] > 0.0;
        let count = (0..m).filter(|&i| used(i)).count();
        if count == 0 {
            return;
        }
        innovation.copy_from_slice(out.innovation);
        for values in [&mut *innovation, &mut line.matrix, &mut line.own, &mut line.used] {
            whiten(root, m, values);
        }
        multiply(slope, &line.matrix, factor, n);
        multiply_transposed(gain, factor, slope, n);
        let shortfall = self.fit.shortfall(dot(innovation, innovation) / count as f64);
        let update = Whitened { sensor: &line.matrix, gain, innovation, shortfall };
        let (p, [moving, block]) = (self.fit.unknowns(), &self.fit.blocks);
        let add_noise = |direction: usize, out: &mut [f64]| {
            if direction == p {
                block.add_square(&line.used, out);
            } else if let Some(unknown) = direction.checked_sub(moving.unknowns()) {
                block.add_derivative(unknown, &line.own, out);
            }
        };
        self.sensitivities.update(&update, add_noise, equations);
        add_observed(&mut equations[p * m * (1 + m)..], &update, used);
        let agreement = dot(innovation, &self.last_innovation);
        self.last_innovation.copy_from_slice(innovation);
        if !self.fit.catch_up(agreement, dot(slope, slope) / count as f64) {
            self.fit.learn(equations, shortfall);
        }
    }

    fn parts(&mut self) -> [&mut [f64]; 10] {
        let ([moving, seeing], [own_moving, own_seeing]) =
            (&mut self.fit.blocks, &mut self.last_own);
        [
            &mut moving.root,
            &mut seeing.root,
            &mut moving.past,
            &mut seeing.past,
            own_moving,
            own_seeing,
            &mut self.last_innovation,
            &mut self.fit.tallies,
            &mut self.fit.sums,
            &mut self.sensitivities.numbers,
        ]
    }
}

impl Learner for Adaptive {
    fn steps(&mut self) -> &mut [Step] {
        std::slice::from_mut(&mut self.quiet)
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Trouble> {
        let mut belief = self.belief.clone();
        self.quiet.start(row, &mut belief).map_err(|failure| trouble(failure, 0, &belief))?;
        if !self.frozen {
            self.fit.reset();
        }
        self.sensitivities.numbers.fill(0.0);
        self.last_innovation.fill(0.0);
        for which in 0..2 {
            self.linearise(which, row, &belief);
            self.keep_own(which);
        }
        self.belief = belief;
        Ok(())
    }

    fn advance(&mut self, row: &[f64], predict: bool, out: Comparison) -> Result<(), Trouble> {
        let mut belief = self.belief.clone();
        if predict {
            self.linearise(0, row, &belief);
            let moved = self.quiet.predict(row, &mut belief, self.lines[0].noise());
            moved.map_err(|failure| trouble(failure, 0, &self.belief))?;
        }
        self.linearise(1, row, &belief);
        let (before, noise) = (factor_of(&belief), self.lines[1].noise());
        let mean = belief.mean().to_vec();
        let (fit, _) = self.quiet.update(row, &mut belief, noise).map_err(|failure| Trouble {
            failure,
            mode: 0,
            mean,
            factor: before.clone(),
        })?;
        self.quiet.write_prediction(out.predicted, out.covariance);
        out.innovation.copy_from_slice(self.quiet.innovation());
        let observed = out.innovation.iter().any(|value| !value.is_nan());
        (*out.log_likelihood, *out.nis) =
            (fit.log_likelihood, if observed { fit.nis } else { f64::NAN });

        self.belief = belief;
        for which in usize::from(!predict)..2 {
            self.keep_own(which);
        }
        let p = self.fit.unknowns();
        if p == 0 || self.frozen {
            return Ok(());
        }
        if predict {
            let (line, block) = (&self.lines[0], &self.fit.blocks[0]);
            self.sensitivities.predict(&line.matrix, |direction, out| {
                if direction == p {
                    block.add_square(&line.used, out);
                } else if direction < block.unknowns() {
                    block.add_derivative(direction, &line.own, out);
                }
            });
        }
        self.learn(&before, &out);
        Ok(())
    }

    fn description_len(&self) -> usize {
        let (n, m) = self.quiet.sizes();
        n * (1 + 2 * n) + 1 + m * m
    }

    fn describe(&self, out: &mut [f64]) {
        let (n, m) = self.quiet.sizes();
        out[..n].copy_from_slice(self.belief.mean());
        self.belief.write_covariance(&mut out[n..][..n * n]);
        self.quiet.geometry().embed_covariance(self.belief.mean(), &mut out[n..]);
        out[n * (1 + n)] = 1.0;
        let (moving, seeing) = out[n * (1 + n) + 1..].split_at_mut(n * n);
        let mut factor = vec![0.0; n.max(m).pow(2)];
        for (which, (out, size)) in [(moving, n), (seeing, m)].into_iter().enumerate() {
            let factor = &mut factor[..size * size];
            multiply(factor, &self.last_own[which], &self.fit.blocks[which].root, size);
            multiply_transposed(out, factor, factor, size);
        }
    }

    fn nodes(&self) -> Vec<Node> {
        let (belief, noise) = (self.belief.clone(), self.lines[0].used.clone());
        vec![Node { mode: 0, log_weight: 0.0, belief, parents: vec![(0, 1.0)], noise }]
    }

    fn freeze(&mut self) {
        self.frozen = true;
    }

    fn save(&self) -> Vec<f64> {
        let mut numbers = [self.belief.mean(), &factor_of(&self.belief)].concat();
        self.clone().parts().iter().for_each(|part| numbers.extend(&**part));
        numbers
    }

    fn load(&mut self, numbers: &[f64]) -> bool {
        let (n, m) = self.quiet.sizes();
        let (belief, mut rest) = numbers.split_at(n * (1 + n));
        let regular =
            |root: &[f64], size| root.iter().step_by(size + 1).take(size).all(|&d| d > 0.0);
        if !(regular(rest, n) && regular(&rest[n * n..], m)) {
            return false;
        }
        self.belief = Belief::from_factor(&belief[..n], &belief[n..]);
        self.parts().into_iter().for_each(|part| read(&mut rest, part));
        true
    }
}
