//! One path of a model: its states and its observations.

use crate::columns::{Columns, ColumnsMut};
use crate::memory::{Buffer, OutOfMemory};
use crate::random::Stream;
use crate::simd::{LANES, Level};
use crate::tape::{Frame, Registers};

/// The programs draw a state from nothing, a state from a state, and an observation from a state.
pub struct Simulator {
    pub initial: Frame,
    pub transition: Frame,
    pub observation: Frame,
}

impl Simulator {
    /// Fills one row of `states` and of `observations` for each of `rows`.
    ///
    /// The first row is row 0, unless `before` gives the state at the row before it.
    pub fn run(
        &mut self,
        level: Level,
        seed: u64,
        before: Option<&[f64]>,
        rows: &[f64],
        states: &mut [f64],
        observations: &mut [f64],
    ) -> Result<(), OutOfMemory> {
        let Self { initial, transition, observation } = self;
        let (n, m) = (initial.program().n_outputs(), observation.program().n_outputs());
        let row_len = initial.program().n_shared();
        let registers =
            &mut Registers::new([&*initial, transition, observation].map(Frame::program))?;
        let (mut old, mut new) = (Buffer::zeros(n * LANES)?, Buffer::zeros(n.max(m) * LANES)?);
        // The block stage works on whole vectors; the path is their first lane.
        let mut draw = |frame: &mut Frame,
                        row: &[f64],
                        stream: &mut Stream,
                        state: &[f64],
                        out: &mut [f64]| {
            old.chunks_mut(LANES).zip(state).for_each(|(lanes, &value)| lanes.fill(value));
            frame.prepare(row);
            let outputs = &mut ColumnsMut::new(&mut new, LANES, out.len(), LANES);
            frame.run(
                level,
                registers,
                stream,
                Columns::new(&old, LANES, state.len(), LANES),
                outputs,
                &mut [],
            );
            out.iter_mut().zip(new.chunks(LANES)).for_each(|(out, lanes)| *out = lanes[0]);
        };
        let mut before = before;
        let paths = states.chunks_mut(n).zip(observations.chunks_mut(m));
        for (row, (state, observed)) in rows.chunks(row_len).zip(paths) {
            // Keyed by the row's number, and by a block that no filter has: a filter with the
            // same seed must not know the truth's noise.
            let stream = &mut Stream::new(seed, row[0] as u64, u64::MAX - 1);
            match before {
                None => draw(initial, row, stream, &[], state),
                Some(before) => draw(transition, row, stream, before, state),
            }
            draw(observation, row, stream, state, observed);
            before = Some(state);
        }
        Ok(())
    }
}
