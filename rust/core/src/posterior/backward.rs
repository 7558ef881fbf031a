//! One row of backward sampling, by Metropolis steps (Bunch and Godsill, 2013).
//!
//! A trajectory's state at the earlier row should be particle `j` with a chance in proportion to
//! `weight[j] * density(next state | particle j)`. Its ancestor already is such a draw, so a chain
//! that starts there needs no burn-in. Each step proposes a particle by weight alone and accepts
//! it by the ratio of the two densities: the cost is linear, and no bound on the density is needed.

use super::Sample;
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::memory::{self, Buffer, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::random::Stream;
use crate::simd::padded;
use crate::tape::{Frame, Registers};

/// Walker's alias table: a draw by weight at the cost of one look-up.
struct Aliases(Vec<(f64, u32)>);

impl Aliases {
    fn new(weights: &[f64]) -> Result<Self, OutOfMemory> {
        let count = weights.len();
        let scale = count as f64 / weights.iter().sum::<f64>();
        let mut slots = memory::filled((0.0, 0), count)?;
        // Those that are short of a full slot stand before `short`, and the rest from `full` on.
        let (mut queue, mut short, mut full) = (memory::filled(0, count)?, 0, count);
        for (index, weight) in weights.iter().enumerate() {
            slots[index] = (weight * scale, index as u32);
            let is_short = usize::from(weight * scale < 1.0);
            queue[short] = index as u32;
            queue[full - 1] = index as u32;
            (short, full) = (short + is_short, full - (1 - is_short));
        }
        for taker in 0..count {
            if taker >= full || full == count {
                break;
            }
            let (taker, giver) = (queue[taker] as usize, queue[full] as usize);
            slots[taker].1 = giver as u32;
            slots[giver].0 -= 1.0 - slots[taker].0;
            full += usize::from(slots[giver].0 < 1.0);
        }
        Ok(Self(slots))
    }

    #[inline]
    fn pick(&self, uniform: f64) -> u32 {
        let place = uniform * self.0.len() as f64;
        let slot = (place as u32).min(self.0.len() as u32 - 1);
        let (share, alias) = self.0[slot as usize];
        std::hint::select_unpredictable(place - f64::from(slot) < share, slot, alias)
    }
}

pub struct Backward<'a> {
    /// The filter's particles at the earlier row.
    pub cloud: Sample<'a>,
    /// The transition's log-density, of the earlier state and then the later one.
    pub density: &'a Frame,
    /// The trajectories' states at the later row.
    pub later: &'a [&'a [f64]],
    pub moves: usize,
    pub seed: u64,
}

impl Backward<'_> {
    /// Moves each trajectory's choice of particle, which starts as its ancestor.
    ///
    /// Returns how many had a density to go by. The others keep their ancestors.
    pub fn run(&self, choices: &mut [u32]) -> Result<usize, OutOfMemory> {
        let aliases = Aliases::new(self.cloud.weights)?;
        let new_worker = |_| {
            let staging = Buffer::zeros(2 * self.later.len() * BLOCK)?;
            Ok((Registers::new([self.density.program()])?, staging))
        };
        let threads = self.cloud.threads_for(choices.len().saturating_mul(self.moves));
        let mut workers = (0..threads).map(new_worker).collect::<Result<Vec<_>, _>>()?;
        let mut counts = memory::filled(0, choices.len().div_ceil(BLOCK))?;
        let parts = (Chunks::new(choices, BLOCK), Chunks::new(&mut counts, 1));
        parallel::for_each(&mut workers, parts, |(registers, staging), block, (choices, count)| {
            count[0] = self.move_block(&aliases, registers, staging, block, choices);
        });
        Ok(counts.iter().sum())
    }

    fn move_block(
        &self,
        aliases: &Aliases,
        registers: &mut Registers,
        staging: &mut [f64],
        block: usize,
        choices: &mut [u32],
    ) -> usize {
        let (n, len, level) = (self.later.len(), choices.len(), self.cloud.level);
        let lanes = padded(len);
        for (column, out) in self.later.iter().zip(staging[n * BLOCK..].chunks_mut(BLOCK)) {
            out[..len].copy_from_slice(&column[block * BLOCK..][..len]);
        }
        let mut score = |stream: &mut Stream, picks: &[u32], scores: &mut [f64]| {
            for (column, out) in self.cloud.columns.iter().zip(staging.chunks_mut(BLOCK)) {
                out.iter_mut().zip(picks).for_each(|(out, &pick)| *out = column[pick as usize]);
            }
            let inputs = Columns::new(staging, BLOCK, 2 * n, lanes);
            self.density.run(
                level,
                registers,
                stream,
                inputs,
                &mut ColumnsMut::none(lanes),
                scores,
            );
        };
        let stream = &mut Stream::new(self.seed, 0, block as u64);
        let (mut current, mut proposed) = ([0.0; BLOCK], [0.0; BLOCK]);
        let (mut draws, mut picks) = ([0.0; BLOCK], [0; BLOCK]);
        score(stream, choices, &mut current);
        // Without noise a score is NaN or +inf, and no comparison below can then succeed.
        let scored = current[..len].iter().filter(|&&score| score < f64::INFINITY).count();
        for _ in 0..if scored > 0 { self.moves } else { 0 } {
            stream.fill_uniform(level, &mut draws[..lanes]);
            picks[..len].iter_mut().zip(&draws).for_each(|(pick, &u)| *pick = aliases.pick(u));
            score(stream, &picks[..len], &mut proposed);
            stream.fill_exponential(level, &mut draws[..lanes]);
            for i in 0..len {
                let accept = (proposed[i] + draws[i] > current[i]) & (proposed[i] < f64::INFINITY);
                choices[i] = std::hint::select_unpredictable(accept, picks[i], choices[i]);
                current[i] = if accept { proposed[i] } else { current[i] };
            }
        }
        scored
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_table_gives_each_index_its_weight() {
        for weights in [vec![1.0], vec![0.1; 10], vec![0.0, 5.0, 0.5, 0.0, 1.25, 3.0, 0.25]] {
            let aliases = Aliases::new(&weights).unwrap();
            let mut counts = vec![0.0; weights.len()];
            for step in 0..70_000 {
                counts[aliases.pick((f64::from(step) + 0.5) / 7e4) as usize] += 1.0 / 7e4;
            }
            let total: f64 = weights.iter().sum();
            for (count, weight) in counts.iter().zip(&weights) {
                assert!((count - weight / total).abs() <= 1e-3 * weight / total);
            }
        }
    }
}
