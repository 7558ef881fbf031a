//! Choosing which hypotheses to drop or to merge. The answer is groups of their places.

use super::dense::dot;
use super::lattice::Node;
use super::mixture::factor_of;
use crate::math::wrap_scalar;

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
    /// Each state's mean and standard deviation.
    moments: Vec<[f64; 2]>,
    /// The cost of the cheapest merger with a later group, and that group.
    partner: Option<(f64, usize)>,
}

/// Merges the closest pair of one mode until `count` are left, which is at least one for each mode.
pub fn closest(nodes: &[Node], count: usize, angles: &[usize]) -> Vec<Vec<usize>> {
    if nodes.len() <= count {
        return (0..nodes.len()).map(|place| vec![place]).collect();
    }
    let group = |(place, node): (usize, &Node)| {
        let (mean, factor) = (node.belief.mean(), factor_of(&node.belief));
        let rows = mean.iter().zip(factor.chunks_exact(mean.len()));
        let moments = rows.map(|(&mean, row)| [mean, dot(row, row).sqrt()]).collect();
        let weight = node.log_weight.exp().max(f64::MIN_POSITIVE);
        Group { places: vec![place], mode: node.mode, weight, moments, partner: None }
    };
    let mut groups: Vec<Group> = nodes.iter().enumerate().map(group).collect();
    (0..groups.len()).for_each(|index| find_partner(&mut groups, index, angles));
    for _ in count..nodes.len() {
        let pairs = groups.iter().enumerate().filter_map(|(a, group)| Some((group.partner?, a)));
        let Some(((_, b), a)) = pairs.min_by(|x, y| x.0.0.total_cmp(&y.0.0)) else { break };
        let [kept, gone] = groups.get_disjoint_mut([a, b]).expect("a partner is a later group");
        kept.absorb(gone, angles);
        for index in 0..b {
            let Some((cheapest, partner)) = groups[index].partner else { continue };
            if index == a || partner == a || partner == b {
                find_partner(&mut groups, index, angles);
            } else if index < a && groups[index].mode == groups[a].mode {
                let cost = groups[index].cost(&groups[a], angles);
                if cost < cheapest {
                    groups[index].partner = Some((cost, a));
                }
            }
        }
    }
    groups.into_iter().map(|group| group.places).filter(|places| !places.is_empty()).collect()
}

fn find_partner(groups: &mut [Group], index: usize, angles: &[usize]) {
    let (own, later) = (&groups[index], groups.iter().enumerate().skip(index + 1));
    let alike = later.filter(|(_, other)| other.mode == own.mode && !other.places.is_empty());
    let costs = alike.map(|(place, other)| (own.cost(other, angles), place));
    groups[index].partner = costs.min_by(|a, b| a.0.total_cmp(&b.0));
}

fn apart(state: usize, from: f64, to: f64, angles: &[usize]) -> f64 {
    if angles.contains(&state) { wrap_scalar(to - from) } else { to - from }
}

impl Group {
    /// Salmond's weighted distance, in each state's own spread, which a difference in spread adds to.
    fn cost(&self, other: &Self, angles: &[usize]) -> f64 {
        let mut distance = 0.0;
        for (state, (&[a, s], &[b, t])) in self.moments.iter().zip(&other.moments).enumerate() {
            let gap = apart(state, a, b, angles).powi(2) + (s - t).powi(2);
            distance += gap / (s * s + t * t + 1e-12 * gap).max(f64::MIN_POSITIVE);
        }
        distance * self.weight * (other.weight / (self.weight + other.weight))
    }

    fn absorb(&mut self, other: &mut Self, angles: &[usize]) {
        self.places.append(&mut other.places);
        self.weight += other.weight;
        let share = other.weight / self.weight;
        for (state, ([a, s], &[b, t])) in self.moments.iter_mut().zip(&other.moments).enumerate() {
            let gap = apart(state, *a, b, angles);
            *s = ((1.0 - share) * (*s * *s + share * gap * gap) + share * t * t).sqrt();
            *a += share * gap;
        }
        other.partner = None;
    }
}
