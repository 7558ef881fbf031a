//! Views of a structure of arrays: `count` columns of `len` numbers, `stride` apart.
//!
//! A block of particles is a short stretch of every column. Those stretches interleave with
//! other blocks' in memory, which plain slices cannot express.

use std::marker::PhantomData;

use crate::parallel::Split;

/// The number of particles that go through a tape together: enough to pay for interpreting
/// it, and few enough that its registers stay in the first-level cache.
pub const BLOCK: usize = 256;

#[derive(Clone, Copy)]
pub struct Columns<'a> {
    first: *const f64,
    stride: usize,
    count: usize,
    len: usize,
    borrow: PhantomData<&'a [f64]>,
}

// SAFETY: `Columns` is a shared borrow of plain numbers.
unsafe impl Send for Columns<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Columns<'_> {}

impl<'a> Columns<'a> {
    /// The first `len` numbers of each of `count` columns.
    #[inline]
    pub fn new(data: &'a [f64], stride: usize, count: usize, len: usize) -> Self {
        Self::over(data, stride, count, len)
    }

    #[inline]
    fn over(data: *const [f64], stride: usize, count: usize, len: usize) -> Self {
        assert!(len <= stride && stride.checked_mul(count).is_some_and(|all| all <= data.len()));
        Self { first: data.cast(), stride, count, len, borrow: PhantomData }
    }

    /// No columns at all: the input of a program that needs no state.
    pub fn none(len: usize) -> Self {
        Self::new(&[], len, 0, len)
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn column(&self, index: usize) -> &'a [f64] {
        assert!(index < self.count);
        // SAFETY: `over` checked that every column lies in the borrowed data; `block` only narrows.
        unsafe { std::slice::from_raw_parts(self.first.add(index * self.stride), self.len) }
    }

    /// The first `count` columns.
    #[inline]
    pub fn leading(&self, count: usize) -> Self {
        assert!(count <= self.count);
        Self { count, ..*self }
    }

    /// Rows `index * BLOCK` onward, `BLOCK` of them or as many as are left.
    #[inline]
    pub fn block(&self, index: usize) -> Self {
        assert!(index < self.len.div_ceil(BLOCK));
        let start = index * BLOCK;
        Self { first: self.first.wrapping_add(start), len: BLOCK.min(self.len - start), ..*self }
    }
}

pub struct ColumnsMut<'a> {
    view: Columns<'a>,
    borrow: PhantomData<&'a mut [f64]>,
}

impl<'a> ColumnsMut<'a> {
    #[inline]
    pub fn new(data: &'a mut [f64], stride: usize, count: usize, len: usize) -> Self {
        let data: *mut [f64] = data;
        Self { view: Columns::over(data, stride, count, len), borrow: PhantomData }
    }

    /// No columns at all: the output of a program that yields only a score.
    pub fn none(len: usize) -> Self {
        Self::new(&mut [], len, 0, len)
    }

    #[inline]
    pub fn view(&self) -> Columns<'_> {
        self.view
    }

    /// The first `count` columns.
    #[inline]
    pub fn leading(&mut self, count: usize) -> ColumnsMut<'_> {
        ColumnsMut { view: self.view.leading(count), borrow: PhantomData }
    }

    #[inline]
    pub fn column_mut(&mut self, index: usize) -> &mut [f64] {
        // SAFETY: the pointer is to `len` numbers, which `self` borrows exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.column_pointer(index), self.view.len) }
    }

    /// `N` columns at once, from `first` on.
    #[inline]
    pub fn columns_mut<const N: usize>(&mut self, first: usize) -> [&mut [f64]; N] {
        // SAFETY: as in `column_mut`; and `len <= stride`, so the columns do not overlap.
        std::array::from_fn(|index| unsafe {
            std::slice::from_raw_parts_mut(self.column_pointer(first + index), self.view.len)
        })
    }

    #[inline]
    pub(crate) fn column_pointer(&self, index: usize) -> *mut f64 {
        assert!(index < self.view.count);
        self.view.first.wrapping_add(index * self.view.stride).cast_mut()
    }
}

// SAFETY: `len <= stride`, so different blocks of rows share no element.
unsafe impl<'a> Split for ColumnsMut<'a> {
    type Part = ColumnsMut<'a>;

    fn parts(&self) -> usize {
        self.view.len.div_ceil(BLOCK)
    }

    #[inline]
    unsafe fn part(&self, index: usize) -> ColumnsMut<'a> {
        ColumnsMut { view: self.view.block(index), borrow: PhantomData }
    }
}
