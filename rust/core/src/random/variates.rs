//! Draws that need a rejection loop, as pure functions of one uniform number.
//!
//! The bits of that number seed a small private generator. A tape then needs no random
//! operations beyond normal and uniform leaves. Invalid parameters give NaN.

use rand_distr::{Binomial, Distribution, Gamma, Poisson};
use rand_xoshiro::SplitMix64;
use rand_xoshiro::rand_core::SeedableRng;

/// Counts above this are not exact in an `f64`.
const LARGEST_COUNT: f64 = (1u64 << 53) as f64;

fn generator(uniform: f64) -> SplitMix64 {
    SplitMix64::seed_from_u64(uniform.to_bits())
}

/// A gamma variate of unit scale.
pub fn gamma(shape: f64, uniform: f64) -> f64 {
    match Gamma::new(shape, 1.0) {
        Ok(law) if shape.is_finite() => law.sample(&mut generator(uniform)),
        _ => f64::NAN,
    }
}

pub fn poisson(rate: f64, uniform: f64) -> f64 {
    if rate == 0.0 {
        return 0.0;
    }
    Poisson::new(rate).map_or(f64::NAN, |law| law.sample(&mut generator(uniform)))
}

pub fn binomial(n: f64, p: f64, uniform: f64) -> f64 {
    if !(0.0..=LARGEST_COUNT).contains(&n) || n.fract() != 0.0 {
        return f64::NAN;
    }
    Binomial::new(n as u64, p).map_or(f64::NAN, |law| law.sample(&mut generator(uniform)) as f64)
}
