//! Writing one block's offspring without a branch that depends on the weights.
//!
//! Each particle marks the place where its offspring would begin with its number in the block,
//! which fits in a byte. One with no offspring is overwritten by the next, and a running maximum
//! then fills the gaps, sixteen at a time.

use fearless_simd::{prelude::*, u8x16};

use crate::columns::BLOCK;

/// Room for marks. A block with more offspring has long runs, and those are simply filled in.
const MARKS: usize = 8 * BLOCK;
const _: () = assert!(BLOCK - 1 <= u8::MAX as usize);

/// Fills `out` with indices from `first` upward.
///
/// `end_of` is called on each of `items` in turn, one for each particle before the last that can
/// be picked, and gives the number of offspring up to and including that particle's. The last
/// takes what is left, so rounding cannot leave a hole. It may put an end just beyond `out`.
#[inline(always)]
pub(super) fn write<S: Simd, T: Copy>(
    simd: S,
    first: usize,
    items: &[T],
    mut end_of: impl FnMut(T) -> usize,
    out: &mut [u32],
) {
    if out.len() > MARKS - 32 {
        let mut start = 0;
        for (index, &item) in items.iter().enumerate() {
            let end = end_of(item).clamp(start, out.len());
            out[start..end].fill((first + index) as u32);
            start = end;
        }
        return out[start..].fill((first + items.len()) as u32);
    }
    let mut marks = [0; MARKS];
    let mut number = 0_u8;
    let (groups, rest) = items.as_chunks::<8>();
    for group in groups {
        for &item in group {
            number = number.wrapping_add(1);
            marks[end_of(item) % MARKS] = number;
        }
    }
    for &item in rest {
        number = number.wrapping_add(1);
        marks[end_of(item) % MARKS] = number;
    }
    running_maximum(simd, &mut marks[..out.len().next_multiple_of(16)]);
    for (out, &mark) in out.iter_mut().zip(&marks) {
        *out = first as u32 + u32::from(mark);
    }
}

#[inline(always)]
fn running_maximum<S: Simd>(simd: S, marks: &mut [u8]) {
    let zero = u8x16::splat(simd, 0);
    let mut carried = zero;
    for chunk in marks.as_chunks_mut::<16>().0 {
        let mut lanes = u8x16::from_slice(simd, chunk);
        lanes = lanes.max(zero.slide::<15>(lanes));
        lanes = lanes.max(zero.slide::<14>(lanes));
        lanes = lanes.max(zero.slide::<12>(lanes));
        lanes = lanes.max(zero.slide::<8>(lanes));
        lanes.max(carried).store_slice(chunk);
        carried = carried.max(lanes.swizzle_dyn_within_blocks(u8x16::splat(simd, 15)));
    }
}

/// The number of particles before the block's last positive weight.
#[inline(always)]
pub(super) fn last_positive(weights: &[f64]) -> usize {
    weights.iter().rposition(|&weight| weight > 0.0).unwrap_or(0)
}
