//! Running a program over plain arrays of any length.

use super::{Frame, Registers};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::memory::{Buffer, OutOfMemory};
use crate::parallel::{self, Split};
use crate::random::Stream;
use crate::simd::{Level, padded};

impl Frame {
    /// Runs the block stage on every row of `inputs`. Draws come from streams `(seed, 0, block)`.
    pub fn evaluate(
        &self,
        level: Level,
        threads: usize,
        seed: u64,
        inputs: Columns,
        outputs: ColumnsMut,
    ) -> Result<(), OutOfMemory> {
        let (n_inputs, n_outputs) = (inputs.count(), outputs.view().count());
        let new_worker = |_| {
            let staging = Buffer::zeros((n_inputs + n_outputs) * BLOCK)?;
            Ok((Registers::new([self.program()])?, staging))
        };
        let threads = threads.min(outputs.parts() / 16).max(1);
        let mut workers = (0..threads).map(new_worker).collect::<Result<Vec<_>, _>>()?;
        parallel::for_each(&mut workers, outputs, |(registers, staging), block, mut outputs| {
            let inputs = inputs.block(block);
            let (len, lanes) = (inputs.rows(), padded(inputs.rows()));
            let (before, after) = staging.split_at_mut(n_inputs * BLOCK);
            for (index, column) in before.chunks_mut(BLOCK).enumerate() {
                column[..len].copy_from_slice(inputs.column(index));
            }
            let before = Columns::new(before, BLOCK, n_inputs, lanes);
            let mut after = ColumnsMut::new(after, BLOCK, n_outputs, lanes);
            let stream = &mut Stream::new(seed, 0, block as u64);
            self.run(level, registers, stream, before, &mut after, &mut []);
            for index in 0..n_outputs {
                outputs.column_mut(index).copy_from_slice(&after.view().column(index)[..len]);
            }
        });
        Ok(())
    }
}
