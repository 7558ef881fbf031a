//! The regularized incomplete gamma and beta functions, which are the tails of many distributions.
//!
//! The series and continued fractions are those of DLMF 8.7.1, 8.9.2 and 8.17.22. The relative error
//! is about 1e-15 times the largest shape times its logarithm. Invalid arguments give NaN, and so
//! do shapes above 1e9.

const LARGEST_SHAPE: f64 = 1e9;
/// Several times what the largest shape needs.
const MOST_TERMS: u32 = 1_000_000;

/// `first + a(1) / (b(1) + a(2) / (b(2) + ...))` by Lentz's method, where `terms` gives (a, b).
fn fraction(first: f64, terms: impl Fn(f64) -> (f64, f64)) -> f64 {
    let nonzero = |value: f64| if value == 0.0 { 1e-300 } else { value };
    let (mut value, mut c, mut d) = (nonzero(first), nonzero(first), 0.0);
    for n in 1..MOST_TERMS {
        let (a, b) = terms(n.into());
        (c, d) = (nonzero(b + a / c), 1.0 / nonzero(b + a * d));
        value *= c * d;
        if (c * d - 1.0).abs() <= f64::EPSILON || value.is_nan() {
            return value;
        }
    }
    f64::NAN
}

fn is_shape(value: f64) -> bool {
    value > 0.0 && value <= LARGEST_SHAPE
}

/// The shares of a gamma distribution that are below and above `x`.
pub fn gamma_tails(a: f64, x: f64) -> (f64, f64) {
    if !(is_shape(a) && x >= 0.0) {
        return (f64::NAN, f64::NAN);
    }
    if x == f64::INFINITY {
        return (1.0, 0.0);
    }
    let front = (a * x.ln() - x - libm::lgamma(a)).exp();
    if x < a + 1.0 {
        let (mut sum, mut term, mut next) = (1.0, 1.0, a);
        while term > sum * f64::EPSILON / 4.0 {
            next += 1.0;
            term *= x / next;
            sum += term;
        }
        let lower = (front / a * sum).min(1.0);
        return (lower, 1.0 - lower);
    }
    let upper = front / fraction(x + 1.0 - a, |n| (n * (a - n), x + 2.0 * n + 1.0 - a));
    (1.0 - upper, upper)
}

/// The share of a beta distribution that is below `x`.
pub fn beta_tail(a: f64, b: f64, x: f64) -> f64 {
    if !(is_shape(a) && is_shape(b) && (0.0..=1.0).contains(&x)) {
        return f64::NAN;
    }
    let ways = libm::lgamma(a + b) - libm::lgamma(a) - libm::lgamma(b);
    let front = (a * x.ln() + b * (-x).ln_1p() + ways).exp();
    let near_tail = |a: f64, b: f64, x: f64| {
        let terms = |n: f64| {
            let m = (n / 2.0).floor();
            let top = if n == 2.0 * m { m * (b - m) } else { -(a + m) * (a + b + m) };
            (top * x / ((a + (n - 1.0)) * (a + n)), 1.0)
        };
        front / a / fraction(1.0, terms)
    };
    if x < (a + 1.0) / (a + b + 2.0) { near_tail(a, b, x) } else { 1.0 - near_tail(b, a, 1.0 - x) }
}
