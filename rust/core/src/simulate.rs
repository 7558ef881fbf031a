//! One path of a model: its states and its observations.

use crate::columns::{Columns, ColumnsMut};
use crate::engine::{Failure, K, Pacer};
use crate::memory::Buffer;
use crate::random::Stream;
use crate::simd::{LANES, Level};
use crate::tape::{Frame, Registers};

/// An odd step that spreads consecutive numbers over 64 bits.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// The programs draw a state from nothing, a state from a state, and an observation from a state.
pub struct Simulator {
    pub initial: Frame,
    pub transition: Frame,
    pub observation: Frame,
    pub pacer: Option<Pacer>,
    pub seed: u64,
    /// The last state that was finite; empty before row 0.
    pub state: Vec<f64>,
    /// The lowest and the highest that each state has been.
    pub range: Vec<(f64, f64)>,
    /// The rows drawn so far.
    pub rows_run: usize,
}

impl Simulator {
    /// Fills one row of `states` and of `observations` for each of `rows`, up to the first whose
    /// state is not finite.
    pub fn run(
        &mut self,
        rows: &[f64],
        states: &mut [f64],
        observations: &mut [f64],
    ) -> Result<(), Failure> {
        let Self { initial, transition, observation, pacer, seed, state: before, range, rows_run } =
            self;
        let level = Level::active();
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
        let (certain, mut scale) = (vec![0.0; n], vec![0.0; n]);
        let paths = states.chunks_mut(n).zip(observations.chunks_mut(m));
        for (row, (state, observed)) in rows.chunks(row_len).zip(paths) {
            let mut pacer = pacer.as_mut().filter(|_| !before.is_empty());
            pacer.iter_mut().for_each(|pacer| pacer.begin());
            for index in 0_u64.. {
                let (part, last) = match &mut pacer {
                    Some(pacer) => {
                        let last =
                            pacer.next(row, [before, &certain, scale_of(range, &mut scale)])?;
                        (pacer.part(), last)
                    }
                    None => (row, true),
                };
                // Keyed by the row's number, which its sub-steps share, and by a block that no
                // filter has: a filter with the same seed must not know the truth's noise.
                let key = seed.wrapping_add(index.wrapping_mul(GOLDEN));
                let stream = &mut Stream::new(key, row[K] as u64, u64::MAX - 1);
                let mover = if before.is_empty() { &mut *initial } else { &mut *transition };
                draw(mover, part, stream, before, state);
                if !state.iter().all(|value| value.is_finite()) {
                    return Err(Failure::step("state", "a state is NaN or has overflowed"));
                }
                before.clear();
                before.extend_from_slice(state);
                if last {
                    draw(observation, part, stream, state, observed);
                    break;
                }
            }
            range.resize(n, (f64::INFINITY, f64::NEG_INFINITY));
            for ((low, high), &value) in range.iter_mut().zip(&*state) {
                (*low, *high) = (low.min(value), high.max(value));
            }
            *rows_run += 1;
        }
        Ok(())
    }
}

/// A path has no spread, so its errors count against a quarter of its range so far.
fn scale_of<'a>(range: &[(f64, f64)], room: &'a mut [f64]) -> &'a [f64] {
    room.iter_mut().zip(range).for_each(|(scale, (low, high))| *scale = (high - low) / 4.0);
    room
}
