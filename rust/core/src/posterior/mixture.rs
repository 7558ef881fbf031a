//! A weighted sum of densities, one for each source point, at every target point.
//!
//! This is the point-mass filter's prediction, and with the roles exchanged its smoother. A source
//! is one of the program's shared inputs, so whatever depends on it alone, such as a transition's
//! mean, is worked out once for a whole block of targets.

use super::kernel_density::exp_or_zero;
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::dispatch;
use crate::memory::{self, Buffer, OutOfMemory};
use crate::parallel;
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::{Frame, Registers};

/// A sum outside `1 / SAFE..SAFE` may have lost terms to underflow or overflow.
const SAFE: f64 = 1e200;

pub struct Mixture<'a> {
    /// A log-density. It varies with the target, and its shared inputs begin with the source.
    pub density: &'a Frame,
    /// One column for each state.
    pub sources: &'a [&'a [f64]],
    pub log_weights: &'a [f64],
    /// Each source's group, below `n_groups`.
    pub groups: &'a [u8],
    pub n_groups: usize,
    /// A number for each source, which is averaged over the terms of each sum.
    pub marks: &'a [f64],
    pub level: Level,
}

struct Worker {
    frame: Frame,
    registers: Registers,
    targets: Buffer,
}

impl Mixture<'_> {
    /// Columns: the sums' logarithms, each group's shares in the sums, and the mean marks.
    pub fn evaluate(&self, targets: &[&[f64]], threads: usize) -> Result<Vec<f64>, OutOfMemory> {
        let (count, width) = (targets[0].len(), 2 + self.n_groups);
        let mut values = memory::filled(0.0, count.saturating_mul(width))?;
        let new_worker = |_| {
            let registers = Registers::new([self.density.program()])?;
            let targets = Buffer::zeros(targets.len() * BLOCK)?;
            Ok(Worker { frame: self.density.clone(), registers, targets })
        };
        let threads = threads.min(count.saturating_mul(self.groups.len()) / 20_000).max(1);
        let mut workers = (0..threads).map(new_worker).collect::<Result<Vec<_>, _>>()?;
        let out = ColumnsMut::new(&mut values, count, width, count);
        parallel::for_each(&mut workers, out, |worker, block, mut out| {
            let len = out.view().rows();
            for (column, staged) in targets.iter().zip(worker.targets.chunks_mut(BLOCK)) {
                staged[..len].copy_from_slice(&column[block * BLOCK..][..len]);
            }
            dispatch!(self.level, _ => self.sum_block(worker, &mut out));
        });
        Ok(values)
    }

    #[inline(always)]
    fn sum_block(&self, worker: &mut Worker, out: &mut ColumnsMut) {
        let len = out.view().rows();
        let mut shifts = [0.0; BLOCK];
        let mut totals = self.sum_shifted(worker, &shifts, out);
        if totals[..len].iter().any(|total| !(1.0 / SAFE..SAFE).contains(total)) {
            shifts.fill(f64::MIN);
            let mut scores = [0.0; BLOCK];
            for (source, log_weight) in self.log_weights.iter().enumerate() {
                self.score(worker, source, len, &mut scores);
                for (shift, score) in shifts.iter_mut().zip(&scores) {
                    *shift = if score + log_weight > *shift { score + log_weight } else { *shift };
                }
            }
            totals = self.sum_shifted(worker, &shifts, out);
        }
        for column in 1..2 + self.n_groups {
            for (share, &total) in out.column_mut(column).iter_mut().zip(&totals) {
                *share = if total > 0.0 { *share / total } else { 0.0 };
            }
        }
        for ((sum, total), shift) in out.column_mut(0).iter_mut().zip(totals).zip(shifts) {
            *sum = total.ln() + shift;
        }
    }

    /// Leaves each group's sums and the marks' in their columns, and returns the groups' totals.
    #[inline(always)]
    fn sum_shifted(
        &self,
        worker: &mut Worker,
        shifts: &[f64; BLOCK],
        out: &mut ColumnsMut,
    ) -> [f64; BLOCK] {
        let len = out.view().rows();
        let (mut scores, mut terms, lanes) = ([0.0; BLOCK], [0.0; BLOCK], padded(len));
        (1..2 + self.n_groups).for_each(|column| out.column_mut(column).fill(0.0));
        for (source, (log_weight, &group)) in self.log_weights.iter().zip(self.groups).enumerate() {
            self.score(worker, source, len, &mut scores);
            for (score, shift) in scores[..lanes].iter_mut().zip(shifts) {
                *score = (*score + log_weight) - shift;
            }
            exp_or_zero(self.level, &mut scores[..lanes], &mut terms[..lanes]);
            for (sum, term) in out.column_mut(1 + usize::from(group)).iter_mut().zip(&terms) {
                *sum += term;
            }
            let mark = self.marks[source];
            if mark != 0.0 {
                for (sum, term) in out.column_mut(1 + self.n_groups).iter_mut().zip(&terms) {
                    *sum += mark * term;
                }
            }
        }
        let mut totals = [0.0; BLOCK];
        for group in 1..=self.n_groups {
            totals.iter_mut().zip(out.view().column(group)).for_each(|(total, sum)| *total += sum);
        }
        totals
    }

    #[inline(always)]
    fn score(&self, worker: &mut Worker, source: usize, len: usize, scores: &mut [f64]) {
        let Worker { frame, registers, targets } = worker;
        for (slot, column) in frame.shared_mut().iter_mut().zip(self.sources) {
            *slot = column[source];
        }
        frame.refresh();
        let lanes = padded(len);
        let inputs = Columns::new(targets, BLOCK, targets.len() / BLOCK, lanes);
        // A density draws nothing, so any stream will do.
        let stream = &mut Stream::new(0, 0, 0);
        frame.run(self.level, registers, stream, inputs, &mut ColumnsMut::none(lanes), scores);
    }
}
