//! A mixture of Gaussian hypotheses about a mode that follows a Markov chain.
//!
//! The mixture is cut down just before it is expanded again, so an estimate uses all of it.

use super::dense::{dot, factorise, whiten};
use super::lattice::Node;
use super::mixture::{add_spread, centre, describe, factor_of, merge, normalise, trouble};
use super::{Comparison, Learner, Trouble, reduction};
use crate::gaussian::{Belief, Failure, Step};

#[derive(Clone, Copy, Debug)]
pub enum Method {
    /// Merge the closest hypotheses down to this many.
    Merge(usize),
    /// Keep this many, the heaviest.
    Prune(usize),
    /// Interacting multiple models: each mode starts from its own mixture of all the hypotheses.
    Interacting,
}

#[derive(Clone, Debug)]
pub struct Switching {
    steps: Vec<Step>,
    /// (from, to), as logarithms.
    switches: Vec<f64>,
    initial: Vec<f64>,
    method: Method,
    nodes: Vec<Node>,
    /// The number of the last row. A long step may come as several with one number, and one mode.
    row_number: f64,
}

impl Switching {
    pub fn new(steps: Vec<Step>, switches: &[f64], initial: &[f64], method: Method) -> Self {
        assert!(steps.iter().all(|step| step.sizes() == steps[0].sizes()));
        assert!(initial.len() == steps.len() && switches.len() == steps.len().pow(2));
        let [switches, initial] = [switches, initial].map(|p| p.iter().map(|p| p.ln()).collect());
        Self { steps, switches, initial, method, nodes: vec![], row_number: 0.0 }
    }

    fn capacity(&self) -> usize {
        match self.method {
            Method::Merge(count) | Method::Prune(count) => count * self.steps.len(),
            Method::Interacting => self.steps.len(),
        }
    }

    /// The merger of some of the hypotheses, given as their places and log-weights.
    fn gather(&self, mode: usize, parts: impl Iterator<Item = (usize, f64)>) -> Option<Node> {
        let (places, mut shares): (Vec<usize>, Vec<f64>) =
            parts.filter(|(_, weight)| weight.is_finite()).unzip();
        places.first()?;
        let log_weight = normalise(&mut shares);
        let belief = merge(&shares, |i| &self.nodes[places[i]].belief, self.steps[0].geometry());
        let parents = places.into_iter().zip(shares).collect();
        Some(Node { mode, log_weight, belief, parents, noise: vec![] })
    }

    /// The next row's hypotheses, before they are moved.
    fn expand(&self, switch: bool) -> Vec<Node> {
        let (nodes, modes) = (&self.nodes, self.steps.len());
        let groups = match self.method {
            _ if !switch => (0..nodes.len()).map(|place| vec![place]).collect(),
            Method::Merge(count) => reduction::closest(nodes, count, self.steps[0].geometry()),
            Method::Prune(count) => reduction::heaviest(nodes, count),
            Method::Interacting => {
                let mix = |mode: usize| {
                    let weight =
                        |node: &Node| node.log_weight + self.switches[node.mode * modes + mode];
                    self.gather(mode, nodes.iter().map(weight).enumerate())
                };
                return (0..modes).filter_map(mix).collect();
            }
        };
        let kept = groups.iter().filter_map(|places| {
            let parts = places.iter().map(|&place| (place, nodes[place].log_weight));
            self.gather(nodes[places[0]].mode, parts)
        });
        if !switch {
            return kept.collect();
        }
        let mut children = Vec::with_capacity(groups.len() * modes);
        for node in kept {
            for (mode, chance) in self.switches[node.mode * modes..][..modes].iter().enumerate() {
                if chance.is_finite() {
                    children.push(Node {
                        mode,
                        log_weight: node.log_weight + chance,
                        ..node.clone()
                    });
                }
            }
        }
        children
    }

    /// Conditions `nodes` on the row, and drops those that it rules out.
    fn update(
        &mut self,
        row: &[f64],
        nodes: &mut Vec<Node>,
        out: Comparison,
    ) -> Result<(), Trouble> {
        let (n, m) = self.steps[0].sizes();
        let mut shares: Vec<f64> = nodes.iter().map(|node| node.log_weight).collect();
        let before = normalise(&mut shares);
        let mut predictions = vec![0.0; nodes.len() * m * (1 + m)];
        let (mut trial, mut ruled_out) = (Belief::new(n), None);
        for (node, prediction) in nodes.iter_mut().zip(predictions.chunks_exact_mut(m * (1 + m))) {
            let step = &mut self.steps[node.mode];
            trial.clone_from(&node.belief);
            match step.update(row, &mut trial, None) {
                Ok((fit, _)) => {
                    node.log_weight += fit.log_likelihood;
                    std::mem::swap(&mut node.belief, &mut trial);
                }
                Err(failure @ Failure::Contradiction(_)) => {
                    node.log_weight = f64::NEG_INFINITY;
                    ruled_out = Some(trouble(failure, node.mode, &node.belief));
                }
                Err(failure) => return Err(trouble(failure, node.mode, &node.belief)),
            }
            let (mean, covariance) = prediction.split_at_mut(m);
            step.write_prediction(mean, covariance);
        }
        nodes.retain(|node| node.log_weight.is_finite());
        if nodes.is_empty() {
            return Err(ruled_out.unwrap_or_else(|| trouble(Failure::Overflow, 0, &trial)));
        }
        let after = normalise(&mut nodes.iter().map(|node| node.log_weight).collect::<Vec<_>>());
        nodes.iter_mut().for_each(|node| node.log_weight -= after);
        *out.log_likelihood = after - before;

        let prediction =
            |index: usize| predictions[index * m * (1 + m)..][..m * (1 + m)].split_at(m);
        let observed = self.steps[0].observed_geometry();
        let (mean, offsets) = centre(&shares, |index| prediction(index).0, observed);
        out.covariance.fill(0.0);
        for (index, (&share, offset)) in shares.iter().zip(offsets.chunks_exact(m)).enumerate() {
            add_spread(out.covariance, share, prediction(index).1, offset);
        }
        out.predicted.copy_from_slice(&mean);
        observed.difference(&row[row.len() - m..], &mean, out.innovation);
        let (mut root, mut whitened) = (out.covariance.to_vec(), out.innovation.to_vec());
        factorise(&mut root, m, |i| !out.innovation[i].is_nan());
        whiten(&root, m, &mut whitened);
        let is_seen = out.innovation.iter().any(|value| !value.is_nan());
        *out.nis = if is_seen { dot(&whitened, &whitened) } else { f64::NAN };
        Ok(())
    }
}

impl Learner for Switching {
    fn steps(&mut self) -> &mut [Step] {
        &mut self.steps
    }

    fn start(&mut self, row: &[f64]) -> Result<(), Trouble> {
        let mut nodes = Vec::new();
        for (mode, (step, &log_weight)) in self.steps.iter_mut().zip(&self.initial).enumerate() {
            if log_weight.is_finite() {
                let mut belief = Belief::new(step.sizes().0);
                step.start(row, &mut belief).map_err(|failure| trouble(failure, mode, &belief))?;
                nodes.push(Node { mode, log_weight, belief, parents: vec![], noise: vec![] });
            }
        }
        (self.nodes, self.row_number) = (nodes, row[0]);
        Ok(())
    }

    fn advance(&mut self, row: &[f64], predict: bool, out: Comparison) -> Result<(), Trouble> {
        let mut nodes =
            if predict { self.expand(row[0] != self.row_number) } else { self.nodes.clone() };
        let mut trial = Belief::new(self.steps[0].sizes().0);
        for node in nodes.iter_mut().filter(|_| predict) {
            trial.clone_from(&node.belief);
            let moved = self.steps[node.mode].predict(row, &mut trial, None);
            moved.map_err(|failure| trouble(failure, node.mode, &node.belief))?;
            std::mem::swap(&mut node.belief, &mut trial);
        }
        self.update(row, &mut nodes, out)?;
        (self.nodes, self.row_number) = (nodes, row[0]);
        Ok(())
    }

    fn description_len(&self) -> usize {
        let n = self.steps[0].sizes().0;
        n * (1 + n) + self.steps.len()
    }

    fn describe(&self, out: &mut [f64]) {
        let shares: Vec<f64> = self.nodes.iter().map(|node| node.log_weight.exp()).collect();
        let part = |index: usize| (self.nodes[index].mode, &self.nodes[index].belief);
        describe(&shares, part, self.steps[0].geometry(), out);
    }

    fn nodes(&self) -> Vec<Node> {
        self.nodes.clone()
    }

    fn save(&self) -> Vec<f64> {
        let (mut numbers, n) =
            (vec![self.row_number, self.nodes.len() as f64], self.steps[0].sizes().0);
        for node in &self.nodes {
            numbers.extend([node.mode as f64, node.log_weight]);
            numbers.extend(node.belief.mean());
            numbers.extend(factor_of(&node.belief));
        }
        numbers.resize(2 + self.capacity() * (2 + n * (1 + n)), 0.0);
        numbers
    }

    fn load(&mut self, numbers: &[f64]) -> bool {
        let (n, count) = (self.steps[0].sizes().0, numbers[1] as usize);
        let node = |saved: &[f64]| Node {
            mode: saved[0] as usize,
            log_weight: saved[1],
            belief: Belief::from_factor(&saved[2..2 + n], &saved[2 + n..]),
            parents: vec![],
            noise: vec![],
        };
        let nodes: Vec<Node> =
            numbers[2..].chunks_exact(2 + n * (1 + n)).take(count).map(node).collect();
        let total: f64 = nodes.iter().map(|node| node.log_weight.exp()).sum();
        let sound = (total - 1.0).abs() < 1e-6 && nodes.iter().all(|it| it.mode < self.steps.len());
        if sound {
            (self.nodes, self.row_number) = (nodes, numbers[0]);
        }
        sound
    }
}
