//! Constant tables: maps, terrain, stacked matrices.

use super::TapeError;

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
    /// Positions are converted as 32-bit integers, which AVX2 can do for a whole vector.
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
        match read {
            Read::Lookup => self.at(self.flat_position(a)),
            Read::Grid => self.at(self.cell_position(a, b)),
            Read::Search if a.is_nan() => a,
            Read::Search => self.values.partition_point(|&entry| entry <= a) as f64,
        }
    }

    #[inline(always)]
    pub(super) fn at(&self, position: u32) -> f64 {
        self.values[position as usize]
    }

    #[inline(always)]
    pub(super) fn flat_position(&self, index: f64) -> u32 {
        let len = self.rows * self.columns;
        let inside = if (index >= 0.0) & (index < len) { index } else { len };
        // SAFETY: `inside` is in `0..=len`, never NaN, and `new` checked that `len` fits.
        unsafe { inside.to_int_unchecked::<i32>() as u32 }
    }

    #[inline(always)]
    pub(super) fn cell_position(&self, row: f64, column: f64) -> u32 {
        // Written so that NaN passes through.
        let clamp = |value: f64, last: f64| {
            let value = if 0.0 > value { 0.0 } else { value };
            if last < value { last } else { value }
        };
        let row = clamp(row, self.rows - 1.0).floor();
        self.flat_position(row * self.columns + clamp(column, self.columns - 1.0).floor())
    }
}
