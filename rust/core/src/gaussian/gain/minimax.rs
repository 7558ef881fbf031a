//! The search for the least favorable mixture of some cases.

/// The search stops when it is provably within this share of the optimum.
const GAP: f64 = 1e-9;
const MOST_ROUNDS: usize = 200;

/// Writes the cost, in each case, of the design that is best for a mixture of the cases.
pub type CostsAt<'a> = &'a mut dyn FnMut(&[f64], &mut [f64]);

/// Where the first of the largest values is.
pub fn largest(values: impl IntoIterator<Item = f64>) -> usize {
    let pick = |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 { next } else { best };
    values.into_iter().enumerate().fold((0, f64::NEG_INFINITY), pick).0
}

/// Sets `weights` to the mixture whose best design has the lowest worst case.
///
/// The mixture's own cost is concave in the weights, and at its top no case costs more than it.
pub fn least_favorable(costs_at: CostsAt, weights: &mut [f64], costs: &mut [f64]) {
    weights.fill(1.0 / weights.len() as f64);
    costs_at(weights, costs);
    for _ in 0..MOST_ROUNDS {
        let (dearest, pairs) = (largest(costs.iter().copied()), weights.iter().zip(&*costs));
        let own: f64 = pairs.clone().map(|(weight, cost)| weight * cost).sum();
        if !own.is_finite() || costs[dearest] - own <= GAP * costs[dearest] {
            break;
        }
        let cheapest = largest(pairs.map(|(&w, cost)| if w > 0.0 { -cost } else { f64::MIN }));
        level(costs_at, weights, costs, dearest, cheapest);
    }
}

/// Moves weight until two cases cost the same, or all of it; by the Illinois method.
fn level(costs_at: CostsAt, weights: &mut [f64], costs: &mut [f64], to: usize, from: usize) {
    let start = (weights[to], weights[from]);
    let (mut low, mut high, mut amount) = (0.0, start.1, start.1);
    let (mut above, mut below, mut rose) = (costs[to] - costs[from], 0.0, None);
    for trial in 0..MOST_ROUNDS {
        (weights[to], weights[from]) = (start.0 + amount, start.1 - amount);
        costs_at(weights, costs);
        let excess = costs[to] - costs[from];
        if excess.abs() <= 0.1 * GAP * costs[to] || trial == 0 && excess > 0.0 {
            break;
        }
        let damping = if rose.replace(excess > 0.0) == Some(excess > 0.0) { 2.0 } else { 1.0 };
        if excess > 0.0 {
            (low, above, below) = (amount, excess, below / damping);
        } else {
            (high, below, above) = (amount, excess, above / damping);
        }
        amount = low + (high - low) * above / (above - below);
        if !(low < amount && amount < high) {
            break;
        }
    }
}
