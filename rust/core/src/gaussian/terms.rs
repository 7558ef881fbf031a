//! A matrix of a model's expressions, of which only those that can have changed are computed.

use super::quads::{Quad, flat_mut, pad, width, zeros};
use crate::tape::Frame;

/// What computes the entries that are not constant.
#[derive(Clone, Debug)]
pub struct Formulas {
    /// Its shared inputs are a row, and after it the state if the terms depend on that.
    pub frame: Frame,
    /// The inputs that it reads.
    pub reads: Vec<usize>,
    /// Where each of its outputs goes, counted in C order.
    pub places: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Terms {
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) values: Vec<Quad>,
    /// NaN for each column in which an entry was not finite, and otherwise 0. That entry is set to
    /// 0, so a component that cannot be computed, and may well be missing, spoils no other.
    pub(super) spoiled: Vec<Quad>,
    pub(super) formulas: Option<Formulas>,
    computed: bool,
}

impl Terms {
    /// `constants` is in C order.
    pub fn new(constants: &[f64], columns: usize, mut formulas: Option<Formulas>) -> Self {
        let rows = constants.len() / columns;
        let mut values = zeros(rows, columns);
        pad(constants, rows, columns, &mut values);
        if let Some(Formulas { frame, places, .. }) = &mut formulas {
            assert_eq!(places.len(), frame.program().n_outputs());
            for place in places {
                *place = *place / columns * 4 * width(columns) + *place % columns;
            }
        }
        Self { rows, columns, values, spoiled: zeros(1, columns), formulas, computed: false }
    }

    pub(super) fn set_parameters(&mut self, values: &[f64]) {
        if let Some(formulas) = &mut self.formulas {
            formulas.frame.set_parameters(values);
            self.computed = false;
        }
    }

    /// Returns the last row that changed, or 0 if none did.
    #[inline(always)]
    pub(super) fn refresh(&mut self, row: &[f64], state: &[f64]) -> usize {
        let Some(Formulas { frame, reads, .. }) = &mut self.formulas else { return 0 };
        let (inputs, mut same) = (frame.shared_mut(), self.computed);
        for &index in &*reads {
            let value = if index < row.len() { row[index] } else { state[index - row.len()] };
            same &= std::mem::replace(&mut inputs[index], value).to_bits() == value.to_bits();
        }
        if same { 0 } else { self.compute() }
    }

    fn compute(&mut self) -> usize {
        let Some(Formulas { frame, places, .. }) = &mut self.formulas else { return 0 };
        frame.refresh();
        let (values, spoiled) = (flat_mut(&mut self.values), flat_mut(&mut self.spoiled));
        spoiled.fill(0.0);
        let mut last_changed = 0;
        for (&place, mut value) in places.iter().zip(frame.scalar_outputs()) {
            if !value.is_finite() {
                (value, spoiled[place % spoiled.len()]) = (0.0, f64::NAN);
            }
            if std::mem::replace(&mut values[place], value).to_bits() != value.to_bits() {
                last_changed = last_changed.max(place);
            }
        }
        self.computed = true;
        last_changed / spoiled.len()
    }
}
