//! The particles' states, in a buffer that can be lent to a reader for as long as it likes.

use std::sync::Arc;

use crate::columns::{Columns, ColumnsMut};
use crate::dispatch;
use crate::memory::{Buffer, OutOfMemory};
use crate::simd::{Level, padded};

/// Cloning lends the buffer. A writer that finds it lent leaves it to the readers.
#[derive(Clone, Debug)]
pub struct States {
    buffer: Arc<Buffer>,
    n_states: usize,
    stride: usize,
    count: usize,
}

impl States {
    pub fn with_capacity(n_states: usize, capacity: usize) -> Result<Self, OutOfMemory> {
        let stride = padded(capacity);
        let buffer = Arc::new(Buffer::zeros(stride.saturating_mul(n_states))?);
        Ok(Self { buffer, n_states, stride, count: 0 })
    }

    pub fn n_states(&self) -> usize {
        self.n_states
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// State `j` of particle `i` is at `j * stride + i`.
    pub fn layout(&self) -> (&[f64], usize) {
        (&self.buffer, self.stride)
    }

    /// Includes the padding, which holds copies of real particles.
    #[inline]
    pub fn columns(&self) -> Columns<'_> {
        Columns::new(&self.buffer, self.stride, self.n_states, padded(self.count))
    }

    /// Room for `count` particles and their padding. What it holds is unspecified.
    pub fn overwrite(&mut self, count: usize) -> Result<ColumnsMut<'_>, OutOfMemory> {
        if Arc::get_mut(&mut self.buffer).is_none() {
            self.buffer = Arc::new(Buffer::zeros(self.buffer.len())?);
        }
        self.count = count;
        let buffer = Arc::get_mut(&mut self.buffer).expect("the buffer is not lent");
        Ok(ColumnsMut::new(buffer, self.stride, self.n_states, padded(count)))
    }
}

/// Overwrites the lanes from `len` on, so that they cannot drift off to infinity unseen.
#[inline]
pub(crate) fn pad(block: &mut ColumnsMut, len: usize) {
    if len < block.view().rows() {
        for index in 0..block.view().count() {
            let column = block.column_mut(index);
            let first = column[0];
            column[len..].fill(first);
        }
    }
}

pub(crate) fn gather(from: Columns, ancestors: &[u32], to: &mut ColumnsMut) {
    dispatch!(Level::active(), _ => {
        // One check for the whole block; a check for each load would cost as much as the load.
        let highest = ancestors.iter().fold(0, |highest, &ancestor| ancestor.max(highest));
        assert!((highest as usize) < from.rows());
        let mut index = 0;
        while index < from.count() {
            // SAFETY: no ancestor is above `highest`.
            index += unsafe {
                match from.count() - index {
                    1 => gather_columns::<1>(from, index, ancestors, to),
                    2 | 3 => gather_columns::<2>(from, index, ancestors, to),
                    _ => gather_columns::<4>(from, index, ancestors, to),
                }
            };
        }
    });
    pad(to, ancestors.len());
}

/// Gathers `N` columns from `first` on, loading each ancestor once for all, and returns `N`.
///
/// # Safety
/// Every ancestor must be below `from.rows()`.
#[inline(always)]
unsafe fn gather_columns<const N: usize>(
    from: Columns,
    first: usize,
    ancestors: &[u32],
    to: &mut ColumnsMut,
) -> usize {
    let sources: [&[f64]; N] = std::array::from_fn(|index| from.column(first + index));
    let mut targets = to.columns_mut::<N>(first).map(|column| &mut column[..ancestors.len()]);
    // SAFETY: a column has `from.rows()` numbers.
    let load = |source: &[f64], ancestor: u32| unsafe { *source.get_unchecked(ancestor as usize) };
    let (groups, rest) = ancestors.as_chunks::<4>();
    for (place, &[a, b, c, d]) in groups.iter().enumerate() {
        for (source, target) in sources.iter().zip(&mut targets) {
            target.as_chunks_mut().0[place] =
                [load(source, a), load(source, b), load(source, c), load(source, d)];
        }
    }
    for (place, &ancestor) in rest.iter().enumerate() {
        for (source, target) in sources.iter().zip(&mut targets) {
            target[4 * groups.len() + place] = load(source, ancestor);
        }
    }
    N
}

/// Copies the first `len` rows.
#[inline]
pub(crate) fn copy(from: Columns, len: usize, to: &mut ColumnsMut) {
    for index in 0..from.count() {
        to.column_mut(index)[..len].copy_from_slice(&from.column(index)[..len]);
    }
    pad(to, len);
}
