//! Choosing which hypotheses to drop or to merge. The answer is groups of their places.

use super::dense::dot;
use super::lattice::Node;
use super::mixture::factor_of;
use crate::geometry::Geometry;

/// The `count` heaviest, each alone.
pub fn heaviest(nodes: &[Node], count: usize) -> Vec<Vec<usize>> {
    let mut places: Vec<usize> = (0..nodes.len()).collect();
    places.sort_by(|&a, &b| nodes[b].log_weight.total_cmp(&nodes[a].log_weight));
    places.into_iter().take(count).map(|place| vec![place]).collect()
}

struct Group {
    places: Vec<usize>,
    mode: usize,
    weight: f64,
    mean: Vec<f64>,
    stds: Vec<f64>,
    /// The cost of the cheapest merger with a later group, and that group.
    partner: Option<(f64, usize)>,
}

/// Merges the closest pair of one mode until `count` are left, which is at least one for each mode.
pub fn closest(nodes: &[Node], count: usize, geometry: &Geometry) -> Vec<Vec<usize>> {
    if nodes.len() <= count {
        return (0..nodes.len()).map(|place| vec![place]).collect();
    }
    let group = |(place, node): (usize, &Node)| {
        let (mean, factor) = (node.belief.mean().to_vec(), factor_of(&node.belief));
        let stds = factor.chunks_exact(mean.len()).map(|row| dot(row, row).sqrt()).collect();
        let weight = node.log_weight.exp().max(f64::MIN_POSITIVE);
        Group { places: vec![place], mode: node.mode, weight, mean, stds, partner: None }
    };
    let mut groups: Vec<Group> = nodes.iter().enumerate().map(group).collect();
    (0..groups.len()).for_each(|index| find_partner(&mut groups, index, geometry));
    for _ in count..nodes.len() {
        let pairs = groups.iter().enumerate().filter_map(|(a, group)| Some((group.partner?, a)));
        let Some(((_, b), a)) = pairs.min_by(|x, y| x.0.0.total_cmp(&y.0.0)) else { break };
        let [kept, gone] = groups.get_disjoint_mut([a, b]).expect("a partner is a later group");
        kept.absorb(gone, geometry);
        for index in 0..b {
            let Some((cheapest, partner)) = groups[index].partner else { continue };
            if index == a || partner == a || partner == b {
                find_partner(&mut groups, index, geometry);
            } else if index < a && groups[index].mode == groups[a].mode {
                let cost = groups[index].cost(&groups[a], geometry);
                if cost < cheapest {
                    groups[index].partner = Some((cost, a));
                }
            }
        }
    }
    groups.into_iter().map(|group| group.places).filter(|places| !places.is_empty()).collect()
}

fn find_partner(groups: &mut [Group], index: usize, geometry: &Geometry) {
    let (own, later) = (&groups[index], groups.iter().enumerate().skip(index + 1));
    let alike = later.filter(|(_, other)| other.mode == own.mode && !other.places.is_empty());
    let costs = alike.map(|(place, other)| (own.cost(other, geometry), place));
    groups[index].partner = costs.min_by(|a, b| a.0.total_cmp(&b.0));
}

impl Group {
    /// Salmond's weighted distance, in each state's own spread, which a difference in spread adds to.
    fn cost(&self, other: &Self, geometry: &Geometry) -> f64 {
        let mut distance = 0.0;
        for (state, (s, t)) in self.stds.iter().zip(&other.stds).enumerate() {
            let gap = geometry.gap(state, &other.mean, &self.mean).powi(2) + (s - t).powi(2);
            distance += gap / (s * s + t * t + 1e-12 * gap).max(f64::MIN_POSITIVE);
        }
        distance * self.weight * (other.weight / (self.weight + other.weight))
    }

    fn absorb(&mut self, other: &mut Self, geometry: &Geometry) {
        self.places.append(&mut other.places);
        self.weight += other.weight;
        let share = other.weight / self.weight;
        // The other's mean is spent, and its place takes the sum.
        let mut gaps = vec![0.0; self.mean.len()];
        geometry.difference(&other.mean, &self.mean, &mut gaps);
        for (state, ((s, t), gap)) in self.stds.iter_mut().zip(&other.stds).zip(gaps).enumerate() {
            *s = ((1.0 - share) * (*s * *s + share * gap * gap) + share * t * t).sqrt();
            other.mean[state] = self.mean[state] + share * gap;
        }
        geometry.retract(&self.mean, &mut other.mean);
        std::mem::swap(&mut self.mean, &mut other.mean);
        other.partner = None;
    }
}
