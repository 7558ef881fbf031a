//! Writing one block's offspring without a branch that depends on the weights.
//!
//! Each particle writes its own index at the place where its offspring would begin. One with no
//! offspring is overwritten by the next, and a running maximum then fills the gaps.

use fearless_simd::{prelude::*, u32x8};

/// Fills `out` with indices from `first` upward.
///
/// `ends` has, for each particle but the last that can be picked, the number of offspring of it
/// and of all before it. The last takes what is left, so rounding cannot leave a hole.
#[inline(always)]
pub(super) fn write<S: Simd>(
    simd: S,
    first: usize,
    ends: impl Iterator<Item = usize>,
    out: &mut [u32],
) {
    out.fill(0);
    let mut index = first as u32;
    for end in ends {
        index += 1;
        let Some(place) = out.get_mut(end) else { break };
        *place = index;
    }
    running_maximum(simd, first as u32, out);
}

#[inline(always)]
fn running_maximum<S: Simd>(simd: S, floor: u32, values: &mut [u32]) {
    let (chunks, rest) = values.as_chunks_mut::<8>();
    let mut carried = u32x8::splat(simd, floor);
    let zero = u32x8::splat(simd, 0);
    for chunk in chunks {
        let mut lanes = u32x8::from_slice(simd, chunk);
        lanes = lanes.max(zero.slide_within_blocks::<3>(lanes));
        lanes = lanes.max(zero.slide_within_blocks::<2>(lanes));
        let low = lanes[3];
        lanes = lanes.max(u32x8::from_slice(simd, &[0, 0, 0, 0, low, low, low, low]));
        lanes.max(carried).store_slice(chunk);
        carried = carried.max(u32x8::splat(simd, lanes[7]));
    }
    let mut carried = carried[0];
    for value in rest {
        carried = carried.max(*value);
        *value = carried;
    }
}

/// The block's weights up to, but not including, the last positive one.
#[inline(always)]
pub(super) fn before_last_positive(weights: &[f64]) -> &[f64] {
    &weights[..weights.iter().rposition(|&weight| weight > 0.0).unwrap_or(0)]
}
