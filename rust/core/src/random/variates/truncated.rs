//! The normal distribution between two bounds.

use super::{normal, uniforms};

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
    let mut round = 0;
    loop {
        let [u, v] = uniforms(uniform, round);
        round += 1;
        let (x, accepted) = if low > TAIL {
            let mass = libm::expm1(-0.5 * (high - low) * (high + low));
            let x = (low * low - 2.0 * libm::log1p(u * mass)).sqrt();
            (x, v * x <= low)
        } else if high - low > 2.0 {
            let x = normal(u, v);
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
