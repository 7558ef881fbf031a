//! A matrix of a model's expressions, of which only those that can change are computed.

use super::quads::{Quad, flat_mut, pad, width, zeros};
use crate::tape::Frame;

#[derive(Clone, Debug)]
pub struct Terms {
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) values: Vec<Quad>,
    /// Where in `values` each output of the frame goes.
    slots: Vec<usize>,
    frame: Option<Frame>,
}

impl Terms {
    /// `constants` is in C order, and the outputs of `frame` replace its entries at `places`.
    ///
    /// The frame's shared inputs are a row, and after it the state if the terms depend on that.
    pub fn new(constants: &[f64], columns: usize, places: &[usize], frame: Option<Frame>) -> Self {
        assert!(columns > 0 && places.iter().all(|&place| place < constants.len()));
        assert_eq!(places.len(), frame.as_ref().map_or(0, |frame| frame.program().n_outputs()));
        let rows = constants.len() / columns;
        let mut values = zeros(rows, columns);
        pad(constants, rows, columns, &mut values);
        let slot = |place: &usize| place / columns * 4 * width(columns) + place % columns;
        Self { rows, columns, values, slots: places.iter().map(slot).collect(), frame }
    }

    #[inline(always)]
    pub(super) fn vary(&self) -> bool {
        self.frame.is_some()
    }

    pub(super) fn vary_from(&self, row: usize) -> bool {
        self.slots.iter().any(|&slot| slot >= row * 4 * width(self.columns))
    }

    /// An entry that is not finite becomes 0, and its column's entry in `spoiled` NaN.
    ///
    /// So a component that cannot be computed, and may well be missing, does not spoil the others.
    pub(super) fn refresh(&mut self, row: &[f64], state: &[f64], spoiled: &mut [Quad]) {
        let Some(frame) = &mut self.frame else { return };
        let (head, tail) = frame.shared_mut().split_at_mut(row.len());
        head.copy_from_slice(row);
        tail.copy_from_slice(&state[..tail.len()]);
        frame.refresh();
        let (values, spoiled) = (flat_mut(&mut self.values), flat_mut(spoiled));
        spoiled.fill(0.0);
        for (&slot, value) in self.slots.iter().zip(frame.scalar_outputs()) {
            if value.is_finite() {
                values[slot] = value;
            } else {
                (values[slot], spoiled[slot % spoiled.len()]) = (0.0, f64::NAN);
            }
        }
    }
}
