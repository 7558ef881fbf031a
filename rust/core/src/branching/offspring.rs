//! Branching: from each path's number of offspring to the list of ancestors.

use super::Failure;
use crate::columns::BLOCK;
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks, Ranges};
use crate::particle::States;
use crate::particle::sweep::{Purpose, Turn, Worker};
use crate::simd::Level;
use crate::tape::Frame;

/// The paths at the moment when they branch.
pub(super) struct Nursery {
    /// The outputs of the branching program; the last is the number of offspring.
    pub parents: States,
    capacity: usize,
    /// One number for each block.
    totals: Vec<f64>,
    bounds: Vec<usize>,
}

impl Nursery {
    pub fn new(n_states: usize, capacity: usize) -> Result<Self, OutOfMemory> {
        let blocks = capacity.div_ceil(BLOCK);
        Ok(Self {
            parents: States::with_capacity(n_states + 2, capacity)?,
            capacity,
            totals: memory::filled(0.0, blocks)?,
            bounds: memory::filled(0, blocks + 1)?,
        })
    }

    pub fn reserve(&mut self, count: usize, limit: usize) -> Result<(), OutOfMemory> {
        if count > self.capacity {
            let capacity = (count + count / 2).min(limit).max(count);
            *self = Self::new(self.parents.n_states() - 2, capacity)?;
        }
        Ok(())
    }

    /// Runs the branching program, and returns the number of offspring of all the paths.
    pub fn conceive(
        &mut self,
        level: Level,
        workers: &mut [Worker],
        frame: &Frame,
        turn: Turn,
        paths: &States,
    ) -> Result<f64, Failure> {
        let (count, last) = (paths.count(), self.parents.n_states() - 1);
        let totals = &mut self.totals[..count.div_ceil(BLOCK)];
        let outputs = (self.parents.overwrite(count)?, Chunks::new(totals, 1));
        parallel::for_each(workers, outputs, |worker, block, (mut out, total)| {
            let inputs = paths.columns().block(block);
            let stream = &mut turn.stream(Purpose::Resampling, block);
            frame.run(level, &mut worker.registers, stream, inputs, &mut out, &mut []);
            let offspring = out.column_mut(last);
            offspring[BLOCK.min(count - block * BLOCK)..].fill(0.0);
            let mut sums = [0.0; 8];
            for chunk in offspring.as_chunks::<8>().0 {
                sums.iter_mut().zip(chunk).for_each(|(sum, copies)| *sum += copies);
            }
            total[0] = sums.iter().sum();
        });
        let total: f64 = totals.iter().sum();
        (!total.is_nan()).then_some(total).ok_or(Failure::Invalid)
    }

    /// After `conceive`: lists each path once for each of its offspring. Returns how many have none.
    pub fn deliver(&mut self, workers: &mut [Worker], ancestors: &mut [u32]) -> usize {
        let (count, columns) = (self.parents.count(), self.parents.columns());
        let (offspring, blocks) =
            (&columns.column(columns.count() - 1)[..count], count.div_ceil(BLOCK));
        for block in 0..blocks {
            self.bounds[block + 1] = self.bounds[block] + self.totals[block] as usize;
        }
        let outputs =
            (Ranges::new(ancestors, &self.bounds[..=blocks]), Chunks::new(&mut self.totals, 1));
        parallel::for_each(workers, outputs, |_, block, (out, deaths)| {
            let (first, mut place, mut dead) = (block * BLOCK, 0, 0);
            let (groups, rest) = offspring[first..count.min(first + BLOCK)].as_chunks::<8>();
            let mut index = first as u32;
            let mut list = |group: &[f64], index: u32, out: &mut [u32], place: &mut usize| {
                for (index, &copies) in (index..).zip(group) {
                    let copies = copies as u32 as usize;
                    // Two are written without a branch. What is not needed is overwritten.
                    match out.get_mut(*place..*place + 2) {
                        Some(pair) if copies <= 2 => pair.fill(index),
                        _ => out[*place..*place + copies].fill(index),
                    }
                    *place += copies;
                    dead += u32::from(copies == 0);
                }
            };
            for group in groups {
                // In a short step nearly every path has one.
                if group.iter().fold(true, |all, &copies| all & (copies == 1.0)) {
                    out[place..place + 8].copy_from_slice(&std::array::from_fn::<_, 8, _>(
                        |lane| index + lane as u32,
                    ));
                    place += 8;
                } else {
                    list(group, index, out, &mut place);
                }
                index += 8;
            }
            list(rest, index, out, &mut place);
            deaths[0] = dead.into();
        });
        self.totals[..blocks].iter().sum::<f64>() as usize
    }
}

/// How many of `count` paths are not among their sorted `ancestors`.
pub(super) fn childless(count: usize, ancestors: &[u32]) -> usize {
    count - 1 - ancestors.windows(2).filter(|pair| pair[0] != pair[1]).count()
}
