//! Constant tables: maps, terrain, stacked matrices.

use fearless_simd::{f64x4, prelude::*};

use super::TapeError;
use crate::simd::ROUNDER;

/// The ways to read a table. Each gives NaN for a NaN argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// The entry at a flat index, truncated; NaN outside the table.
    Lookup,
    /// The cell that holds the point (row, column); the nearest cell outside the table.
    Grid,
    /// How many entries of a sorted table are at most the argument.
    Search,
}

impl Read {
    pub fn from_name(name: &str) -> Option<Read> {
        match name {
            "lookup" => Some(Read::Lookup),
            "grid" => Some(Read::Grid),
            "search" => Some(Read::Search),
            _ => None,
        }
    }

    pub fn arity(self) -> usize {
        if self == Read::Grid { 2 } else { 1 }
    }
}

/// A matrix in row-major order.
#[derive(Debug)]
pub struct Table {
    /// The entries and then one NaN, where every invalid read is sent so that none has to branch.
    values: Vec<f64>,
    rows: f64,
    columns: f64,
}

impl Table {
    /// Positions are 32 bits wide.
    pub const MAX_ENTRIES: usize = i32::MAX as usize;

    pub fn new(entries: &[f64], columns: usize) -> Result<Self, TapeError> {
        let len = entries.len();
        if len == 0 || len > Self::MAX_ENTRIES || !len.is_multiple_of(columns) {
            return Err(TapeError::TableShape { len, columns });
        }
        let mut values = crate::memory::filled(f64::NAN, len + 1)?;
        values[..len].copy_from_slice(entries);
        Ok(Self { values, rows: (len / columns) as f64, columns: columns as f64 })
    }

    #[inline(always)]
    pub fn read(&self, read: Read, a: f64, b: f64) -> f64 {
        let at = |index: f64| match self.values.get(index as usize) {
            Some(&value) if index >= 0.0 => value,
            _ => f64::NAN,
        };
        let cell = |value: f64, count: f64| value.clamp(0.0, count - 1.0).floor();
        match read {
            Read::Lookup => at(a),
            Read::Grid => at(cell(a, self.rows) * self.columns + cell(b, self.columns)),
            Read::Search if a.is_nan() => a,
            Read::Search => self.values.partition_point(|&entry| entry <= a) as f64,
        }
    }

    /// What [`Table::load`] needs for a `Lookup`: numbers whose low 32 bits are the positions.
    #[inline(always)]
    pub(super) fn flat_positions<S: Simd>(&self, simd: S, index: f64x4<S>) -> f64x4<S> {
        let len = f64x4::splat(simd, self.rows * self.columns);
        (index.simd_ge(0.0) & index.simd_lt(len)).select(index.floor(), len) + ROUNDER
    }

    /// The same for a `Grid`.
    #[inline(always)]
    pub(super) fn cell_positions<S: Simd>(
        &self,
        simd: S,
        row: f64x4<S>,
        column: f64x4<S>,
    ) -> f64x4<S> {
        let cell_row = row.max(0.0).min(self.rows - 1.0).floor();
        let cell_column = column.max(0.0).min(self.columns - 1.0).floor();
        let invalid = f64x4::splat(simd, self.rows * self.columns);
        (row.is_nan() | column.is_nan()).select(invalid, cell_row * self.columns + cell_column)
            + ROUNDER
    }

    #[inline(always)]
    pub(super) fn load(&self, positions: &[f64], out: &mut [f64]) {
        let values = self.values.as_slice();
        for (out, positions) in
            out.as_chunks_mut::<8>().0.iter_mut().zip(positions.as_chunks::<8>().0)
        {
            for lane in 0..8 {
                out[lane] = values[positions[lane].to_bits() as u32 as usize];
            }
        }
    }
}
