//! Draws that need a loop, as pure functions of their parameters and of one uniform number.
//!
//! The bits of that number key the further numbers that a draw may need. So a tape has no random
//! operations beyond normal and uniform leaves, and a draw depends on no other particle, block or
//! thread. Invalid parameters give NaN.
//!
//! Each law is written once, as one attempt on [`Real`] numbers of any width. A block makes a cheap
//! attempt in every lane; the lanes that it leaves unsettled are packed together for full ones.

mod counts;
mod gamma;
mod real;
mod truncated;

use std::f64::consts::TAU;

pub use counts::{Binomial, Poisson};
pub use gamma::Gamma;
use real::Real;
pub use truncated::truncated_normal;

use crate::columns::BLOCK;
use crate::math::{pack::Pack, vectorized};
use crate::simd::{LANES, Level, Token};

/// What an attempt gives where it needs another. No draw is negative.
const UNSETTLED: f64 = -1.0;

/// Given if the second parameter is the same in every lane.
type Shared = Option<[f64; 2]>;

/// A law of one or two parameters. One that it does not have is ignored.
pub trait Sampler: Sized {
    /// A draw, NaN, or [`UNSETTLED`]. An attempt that is not `FULL` may leave unsettled what the
    /// full one of the same round would settle.
    fn attempt<R: Real, const FULL: bool>(
        parameters: [R; 2],
        shared: Shared,
        key: R,
        round: u64,
    ) -> R;

    /// What its attempts would each work out from the second parameter.
    fn share(_: f64) -> Shared {
        None
    }

    fn draw(a: f64, b: f64, uniform: f64) -> f64 {
        let mut value = Self::attempt::<f64, false>([a, b], None, uniform, 0);
        let mut round = 0;
        while value < 0.0 {
            value = Self::attempt::<f64, true>([a, b], None, uniform, round);
            round += 1;
        }
        value
    }

    /// A draw in each lane of up to a [`BLOCK`]. An argument of length 1 serves every lane.
    #[inline(never)]
    fn fill(level: Level, arguments: [&[f64]; 3], out: &mut [f64]) {
        assert!(out.len() <= BLOCK && out.len().is_multiple_of(LANES));
        match level {
            Level::Vector(token) => vectorized!(token, {
                if attempt_all::<Self>(token, arguments, out) {
                    settle::<Self>(token, arguments, out);
                }
            }),
            Level::Portable => {
                for (lane, out) in out.iter_mut().enumerate() {
                    let [a, b, uniform] = arguments.map(|values| at(values, lane));
                    *out = Self::draw(a, b, uniform);
                }
            }
        }
    }
}

#[inline(always)]
fn at(values: &[f64], lane: usize) -> f64 {
    values[lane.min(values.len() - 1)]
}

#[inline(always)]
fn load(token: Token, values: &[f64], start: usize) -> Pack<4> {
    match values {
        &[value] => Pack::splat(token, value),
        _ => Pack::load(token, &values[start..][..LANES]),
    }
}

/// Returns whether any lane is unsettled.
#[inline(always)]
fn attempt_all<S: Sampler>(token: Token, [a, b, keys]: [&[f64]; 3], out: &mut [f64]) -> bool {
    let (mut unsettled, shared) = (false, if let &[b] = b { S::share(b) } else { None });
    for (chunk, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let start = chunk * LANES;
        let parameters = [load(token, a, start), load(token, b, start)];
        let values = S::attempt::<_, false>(parameters, shared, load(token, keys, start), 0);
        values.store(out);
        unsettled |= values.below(0.0).any();
    }
    unsettled
}

#[inline(always)]
fn settle<S: Sampler>(token: Token, arguments: [&[f64]; 3], out: &mut [f64]) {
    // The last rounds have few lanes, so these packs are narrow.
    const WIDTH: usize = Pack::<2>::LEN;
    // The arguments of the unsettled lanes, side by side. What a last pack holds beyond them is
    // stale or zero, and its results are not read.
    let mut packed = [[0.0; BLOCK]; 3];
    let (mut lanes, mut count) = ([0; BLOCK], 0);
    for (lane, &value) in out.iter().enumerate() {
        lanes[count % BLOCK] = lane as u16;
        count += usize::from(value < 0.0);
    }
    let mut round = 0;
    while count > 0 {
        for (packed, values) in packed.iter_mut().zip(arguments) {
            for (packed, &lane) in packed.iter_mut().zip(&lanes[..count]) {
                *packed = at(values, lane.into());
            }
        }
        let [a, b, keys] = &mut packed;
        for start in (0..count).step_by(WIDTH) {
            let parameters = [Pack::<2>::load(token, &a[start..]), Pack::load(token, &b[start..])];
            S::attempt::<_, true>(parameters, None, Pack::load(token, &keys[start..]), round)
                .store(&mut keys[start..]);
        }
        let mut left = 0;
        for (place, &value) in keys[..count].iter().enumerate() {
            let lane = lanes[place];
            out[usize::from(lane)] = value;
            lanes[left % BLOCK] = lane;
            left += usize::from(value < 0.0);
        }
        (count, round) = (left, round + 1);
    }
}

/// The `N` uniform numbers of a round. The very first is the key itself.
#[inline(always)]
fn uniforms<R: Real, const N: usize>(key: R, round: u64) -> [R; N] {
    let mut numbers = [key; N];
    for (index, number) in numbers.iter_mut().enumerate() {
        if let Some(index) = (round * N as u64 + index as u64).checked_sub(1) {
            *number = key.keyed_uniform(index);
        }
    }
    numbers
}

/// A standard normal number from two uniform ones (Box and Muller, 1958).
#[inline(always)]
fn normal<R: Real>(u: R, v: R) -> R {
    (u.ln() * -2.0).sqrt() * ((v - 0.5) * TAU).sin()
}
