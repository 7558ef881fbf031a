//! Weighted quantiles, by selection: only the stretches that hold a quantile are ever ordered.

use super::Sample;
use crate::math::wrap_scalar;
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks};

/// A value and its weight.
type Entry = (f64, f64);

/// For each of the rising `targets`, the least value with that much weight at or below it.
fn select(entries: &mut [Entry], below: f64, targets: &[f64], out: &mut [f64]) {
    if targets.is_empty() || entries.len() == 1 {
        return out.fill(entries[0].0);
    }
    let middle = entries.len() / 2;
    entries.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0));
    let (lower, upper) = entries.split_at_mut(middle);
    let reached = below + lower.iter().map(|entry| entry.1).sum::<f64>();
    // A target that is met but for round-off, as by half of ten equal weights, is met.
    let split = targets.partition_point(|&target| target <= reached * (1.0 + 1e-12));
    let (out_lower, out_upper) = out.split_at_mut(split);
    select(lower, below, &targets[..split], out_lower);
    select(upper, reached, &targets[split..], out_upper);
}

impl Sample<'_> {
    /// For each state, its quantiles at the rising `levels`. An angle is unrolled about its entry
    /// in `centres`.
    pub fn quantiles(&self, levels: &[f64], centres: &[f64]) -> Result<Vec<f64>, OutOfMemory> {
        let n = self.columns.len();
        let total: f64 = self.weights.iter().sum();
        let target = |&level: &f64| if level < 1.0 { level * total } else { f64::INFINITY };
        let targets: Vec<f64> = levels.iter().map(target).collect();
        let mut out = memory::filled(0.0, n.saturating_mul(levels.len()))?;
        let workers = (0..self.threads_for(self.len()).min(n))
            .map(|_| memory::filled((0.0, 0.0), self.len()));
        let mut workers = workers.collect::<Result<Vec<_>, _>>()?;
        let parts = Chunks::new(&mut out, levels.len().max(1));
        parallel::for_each(&mut workers, parts, |entries, state, out| {
            let (is_angle, centre) = (self.angles.contains(&state), centres[state]);
            let unrolled = |x: f64| if is_angle { centre + wrap_scalar(x - centre) } else { x };
            let pairs = self.columns[state].iter().zip(self.weights);
            entries.clear();
            entries.extend(pairs.filter(|pair| *pair.1 > 0.0).map(|(&x, &w)| (unrolled(x), w)));
            select(entries, 0.0, &targets, out);
        });
        Ok(out)
    }
}
