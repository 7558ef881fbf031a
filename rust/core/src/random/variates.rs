//! Draws that need a rejection loop, as pure functions of one uniform number.
//!
//! The bits of that number seed a small private generator. A tape then needs no random
//! operations beyond normal and uniform leaves. Invalid parameters give NaN.

use rand_distr::{Binomial, Distribution, Gamma, Open01, Poisson, StandardNormal};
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
        _ if shape == 0.0 => 0.0,
        _ => f64::NAN,
    }
}

/// A standard normal variate between two bounds, by the cases of Botev (2017).
pub fn truncated_normal(low: f64, high: f64, uniform: f64) -> f64 {
    const TAIL: f64 = 0.6;
    if low.is_nan() || high.is_nan() || low > high {
        return f64::NAN;
    }
    if high < -TAIL {
        return -truncated_normal(-high, -low, uniform);
    }
    // So far out, the spread is below the spacing of numbers.
    if low == high || low > 1e9 {
        return low;
    }
    let generator = &mut generator(uniform);
    loop {
        let (u, v): (f64, f64) = (Open01.sample(generator), Open01.sample(generator));
        let (x, accepted) = if low > TAIL {
            let mass = libm::expm1(-0.5 * (high - low) * (high + low));
            let x = (low * low - 2.0 * libm::log1p(u * mass)).sqrt();
            (x, v * x <= low)
        } else if high - low > 2.0 {
            let x: f64 = StandardNormal.sample(generator);
            (x, (low..=high).contains(&x))
        } else {
            let x = low + u * (high - low);
            (x, v <= libm::exp(-0.5 * x * x))
        };
        if accepted {
            return x.clamp(low, high);
        }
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
