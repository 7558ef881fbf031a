//! Ways to cut exclusively borrowed data into parts that threads may hold at once.

use std::marker::PhantomData;

/// Data that falls into numbered parts.
///
/// # Safety
/// Parts with different numbers must not share any mutable element.
pub unsafe trait Split: Sync {
    type Part;

    fn parts(&self) -> usize;

    /// # Safety
    /// No earlier part with this number may still be alive.
    unsafe fn part(&self, index: usize) -> Self::Part;
}

/// An exclusive slice that lends stretches of itself through a shared reference.
struct Lender<'a, T> {
    data: *mut [T],
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: each element is lent to one thread at a time, which amounts to sending it.
unsafe impl<T: Send> Sync for Lender<'_, T> {}

impl<'a, T> Lender<'a, T> {
    fn new(data: &'a mut [T]) -> Self {
        Self { data, borrow: PhantomData }
    }

    /// # Safety
    /// No live loan may overlap `start..end`.
    #[inline]
    unsafe fn lend(&self, start: usize, end: usize) -> &'a mut [T] {
        assert!(start <= end && end <= self.data.len());
        // SAFETY: in bounds by the assertion, and unaliased by the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.data.cast::<T>().add(start), end - start) }
    }
}

/// Parts of equal size; the last may be shorter.
pub struct Chunks<'a, T> {
    lender: Lender<'a, T>,
    size: usize,
}

impl<'a, T> Chunks<'a, T> {
    pub fn new(data: &'a mut [T], size: usize) -> Self {
        Self { lender: Lender::new(data), size }
    }
}

// SAFETY: consecutive multiples of `size` bound the parts.
unsafe impl<'a, T: Send> Split for Chunks<'a, T> {
    type Part = &'a mut [T];

    fn parts(&self) -> usize {
        self.lender.data.len().div_ceil(self.size)
    }

    #[inline]
    unsafe fn part(&self, index: usize) -> &'a mut [T] {
        let start = index * self.size;
        // SAFETY: the caller holds no other part with this number.
        unsafe { self.lender.lend(start, self.lender.data.len().min(start + self.size)) }
    }
}

/// Part `i` is `bounds[i]..bounds[i + 1]`.
pub struct Ranges<'a, T> {
    lender: Lender<'a, T>,
    bounds: &'a [usize],
}

impl<'a, T> Ranges<'a, T> {
    pub fn new(data: &'a mut [T], bounds: &'a [usize]) -> Self {
        assert!(bounds.is_sorted());
        Self { lender: Lender::new(data), bounds }
    }
}

// SAFETY: `new` checked that the bounds never fall.
unsafe impl<'a, T: Send> Split for Ranges<'a, T> {
    type Part = &'a mut [T];

    fn parts(&self) -> usize {
        self.bounds.len().saturating_sub(1)
    }

    #[inline]
    unsafe fn part(&self, index: usize) -> &'a mut [T] {
        // SAFETY: the caller holds no other part with this number.
        unsafe { self.lender.lend(self.bounds[index], self.bounds[index + 1]) }
    }
}

// SAFETY: both members keep their parts disjoint.
unsafe impl<A: Split, B: Split> Split for (A, B) {
    type Part = (A::Part, B::Part);

    fn parts(&self) -> usize {
        self.0.parts().min(self.1.parts())
    }

    #[inline]
    unsafe fn part(&self, index: usize) -> Self::Part {
        // SAFETY: the caller's promise covers both members.
        unsafe { (self.0.part(index), self.1.part(index)) }
    }
}
