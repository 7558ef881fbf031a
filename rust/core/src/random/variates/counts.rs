//! The Poisson and binomial distributions.
//!
//! A small mean is drawn by a search up from 0, and a large one by Hörmann's transformed rejection
//! (1993: PTRS and BTRS). The probabilities are written in logarithms of ratios near 1, so that they
//! keep their digits for counts up to 2^53.

use std::f64::consts::TAU;

use super::{Real, Sampler, Shared, UNSETTLED, uniforms};

/// The search serves the means below this.
const LARGE: f64 = 30.0;
/// The search gives up here, beyond which such a mean leaves a chance below 1e-40.
const LAST: usize = 128;
/// Counts above this are not exact in an `f64`.
const LARGEST_COUNT: f64 = (1u64 << 53) as f64;

/// Its parameter is the rate, which is at most 2^64.
pub struct Poisson;

impl Sampler for Poisson {
    #[inline(always)]
    fn attempt<R: Real, const FULL: bool>([rate, _]: [R; 2], _: Shared, key: R, round: u64) -> R {
        let valid = rate.within(u64::MAX as f64);
        let (small, large) = (valid & rate.below(LARGE), R::unless(valid, rate.below(LARGE)));
        let mut value = key.filled(f64::NAN);
        if R::any(small) {
            let ([level], first) = (uniforms(key, round), (rate.only(small) * -1.0).exp());
            value =
                R::select(small, search(level.only(small), first, rate, key.filled(0.0)), value);
        }
        if R::any(large) {
            let (hat, [u, v]) = (Hat::poisson(rate), uniforms(key, round));
            let point = hat.place(u);
            let mut accepted = hat.surely_holds(&point, v);
            if FULL {
                let height = (v * hat.height(&point) * (rate * TAU).sqrt()).ln();
                let under = height.less(poisson_shape(rate, point.count));
                accepted = accepted | R::unless(under, point.count.below(0.0));
            }
            value =
                R::select(large, R::select(accepted, point.count, key.filled(UNSETTLED)), value);
        }
        value
    }
}

/// Its parameters are the number of trials, which is at most 2^53, and the chance.
pub struct Binomial;

impl Sampler for Binomial {
    fn share(chance: f64) -> Shared {
        Some(odds_and_log(chance.min(1.0 - chance)))
    }

    #[inline(always)]
    fn attempt<R: Real, const FULL: bool>(
        [n, chance]: [R; 2],
        shared: Shared,
        key: R,
        round: u64,
    ) -> R {
        let valid = R::unless(n.within(LARGEST_COUNT) & chance.within(1.0), n.floor().less(n));
        // The rarer outcome is the one that is counted.
        let flipped = chance.above(0.5);
        let p = R::select(flipped, key.filled(1.0) - chance, chance);
        let mean = n * p;
        let (small, large) = (valid & mean.below(LARGE), R::unless(valid, mean.below(LARGE)));
        let mut value = key.filled(f64::NAN);
        if R::any(small) {
            let ([level], mut found) = (uniforms(key, round), key.filled(0.0));
            // The chance of 0 is at least 1 - mean, which settles the rare events at once.
            if R::any(small & (level + mean).above(1.0)) {
                let [odds, log] = match shared {
                    Some([odds, log]) => [key.filled(odds), key.filled(log)],
                    None => odds_and_log(p),
                };
                let first = (n * log).only(small).exp();
                found = search(level.only(small), first, n.mul_add(odds, odds), odds * -1.0);
                found = R::select(n.less(found), key.filled(UNSETTLED), found);
            }
            value = R::select(small, found, value);
        }
        if R::any(large) {
            let (hat, [u, v]) = (Hat::binomial(n, p), uniforms(key, round));
            let point = hat.place(u);
            let mut accepted = hat.surely_holds(&point, v);
            if FULL {
                let shape = binomial_shape(n, p, point.count);
                let under = (v * hat.height(&point)).ln().less(shape);
                accepted =
                    accepted | R::unless(under, point.count.below(0.0) | n.less(point.count));
            }
            value =
                R::select(large, R::select(accepted, point.count, key.filled(UNSETTLED)), value);
        }
        R::select(R::unless(flipped, value.below(0.0)), n - value, value)
    }
}

/// The odds of a chance, and the logarithm of its complement.
#[inline(always)]
fn odds_and_log<R: Real>(p: R) -> [R; 2] {
    [odds(p), (p * -1.0).ln_1p()]
}

#[inline(always)]
fn odds<R: Real>(p: R) -> R {
    p / (p.filled(1.0) - p)
}

/// The count at which the probabilities, from `first` on, add up to `level`.
///
/// That of k is the one before times `ratio / k + drift`. Round-off may leave them short of it.
#[inline(always)]
fn search<R: Real>(level: R, first: R, ratio: R, drift: R) -> R {
    const INVERSES: [f64; LAST] = {
        let (mut table, mut k) = ([0.0; LAST], 0);
        while k < LAST {
            table[k] = 1.0 / (k + 1) as f64;
            k += 1;
        }
        table
    };
    let (mut rest, mut term, mut count) = (level - first, first, level.filled(0.0));
    for inverses in INVERSES.as_chunks::<2>().0 {
        if !R::any(rest.above(0.0)) {
            return count.tallied();
        }
        for &inverse in inverses {
            count = count.tally(rest.above(0.0));
            term = term * ratio.mul_add(level.filled(inverse), drift);
            rest = rest - term;
        }
    }
    R::select(rest.above(0.0), level.filled(UNSETTLED), count.tallied())
}

/// A curve above the probabilities, which a uniform number is mapped across.
struct Hat<R> {
    a: R,
    b: R,
    mean: R,
    /// Added to the mean, to centre the counts' cells.
    shift: f64,
    scale: R,
    /// Away from the ends, the probabilities reach at least this share of its height.
    sure: R,
}

struct Point<R> {
    count: R,
    /// The reciprocal of the uniform number's distance from the nearer end.
    nearness: R,
}

impl<R: Real> Hat<R> {
    /// With the published constants the hat dips 0.4% below some probabilities, and the sure part
    /// rises 0.5% above some. The last factors restore both bounds.
    #[inline(always)]
    fn poisson(rate: R) -> Self {
        let b = rate.sqrt() * 2.53 + 0.931;
        let scale = ((b - 3.4).recip() * 1.1328 + 1.1239) * 1.01;
        let sure = ((b - 2.0).recip() * -3.6224 + 0.9277) * 0.98;
        Self { a: b * 0.02483 - 0.059, b, mean: rate, shift: 0.43, scale, sure }
    }

    /// Above the probabilities relative to that of the mode.
    #[inline(always)]
    fn binomial(n: R, p: R) -> Self {
        let mean = n * p;
        let spread = (mean - mean * p).sqrt();
        let b = spread * 2.53 + 1.15;
        let inverse = b.recip();
        let (scale, sure) = ((inverse * 5.1 + 2.83) * spread, inverse * -4.2 + 0.92);
        Self { a: b * 0.0248 + p * 0.01 - 0.0873, b, mean, shift: 0.5, scale, sure }
    }

    #[inline(always)]
    fn place(&self, uniform: R) -> Point<R> {
        let u = uniform - 0.5;
        let nearness = (u.filled(0.5) - u.abs()).recip();
        // The whole part of a large mean would round the rest away.
        let whole = self.mean.floor();
        let offset = (self.a * nearness * 2.0 + self.b) * u + (self.mean - whole + self.shift);
        Point { count: whole + offset.floor(), nearness }
    }

    #[inline(always)]
    fn surely_holds(&self, point: &Point<R>, v: R) -> R::Mask {
        point.nearness.below(1.0 / 0.07) & v.less(self.sure)
    }

    #[inline(always)]
    fn height(&self, point: &Point<R>) -> R {
        self.scale / (self.a * point.nearness * point.nearness + self.b)
    }
}

/// What Stirling's formula leaves out of `lgamma(x)`, given `1 / x`.
///
/// It is rough only below x = 10, whose chance is so small that the error in it is below 1e-16.
#[inline(always)]
fn stirling_error<R: Real>(inverse: R) -> R {
    let square = inverse * inverse;
    let mut sum = square.filled(-1.0 / 1680.0);
    for coefficient in [1.0 / 1260.0, -1.0 / 360.0, 1.0 / 12.0] {
        sum = sum.mul_add(square, square.filled(coefficient));
    }
    sum * inverse
}

/// The logarithm of the probability of `count`, times `sqrt(2 pi rate)`.
#[inline(always)]
fn poisson_shape<R: Real>(rate: R, count: R) -> R {
    let gap = count - rate + 1.0;
    gap - (count + 0.5) * (gap / rate).ln_1p() - stirling_error((count + 1.0).recip())
}

/// The logarithm of the probability of `count`, over that of the mode.
#[inline(always)]
fn binomial_shape<R: Real>(n: R, p: R, count: R) -> R {
    let mode = ((n + 1.0) * p).floor();
    let (gap, others, other_mode) = (count - mode, n - count, n - mode + 1.0);
    let (inverse, other_inverse) = ((mode + 1.0).recip(), other_mode.recip());
    let errors = stirling_error(inverse) + stirling_error(other_inverse)
        - stirling_error((count + 1.0).recip())
        - stirling_error((others + 1.0).recip());
    gap * (odds(p) * other_mode * inverse).ln()
        - (count + 0.5) * (gap * inverse).ln_1p()
        - (others + 0.5) * (gap * other_inverse * -1.0).ln_1p()
        + errors
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rejection is exact if the probabilities lie between the sure part and the hat.
    fn check(hat: &Hat<f64>, probability: impl Fn(f64) -> f64) {
        for step in 1..4000 {
            let point = hat.place(f64::from(step) / 4000.0);
            let share = probability(point.count) / hat.height(&point);
            assert!(share <= 1.0 && !hat.surely_holds(&point, share), "mean {}", hat.mean);
        }
    }

    fn means() -> impl Iterator<Item = f64> {
        (0..400).map(|step| LARGE * (f64::from(step) / 126.0).powi(3).exp())
    }

    fn log_factorial(count: f64) -> f64 {
        libm::lgamma(count + 1.0)
    }

    #[test]
    fn the_poisson_hat_holds_the_probabilities() {
        for rate in means() {
            let log = |k: f64| poisson_shape(rate, k) - 0.5 * (TAU * rate).ln();
            check(&Hat::poisson(rate), |k| if k < 0.0 { 0.0 } else { log(k).exp() });
            let k = (rate - 2.0 * rate.sqrt()).floor();
            let plain = k * rate.ln() - rate - log_factorial(k);
            assert!((log(k) - plain).abs() < 3e-14 * rate);
        }
    }

    #[test]
    fn the_binomial_hat_holds_the_probabilities() {
        for (mean, p) in means().flat_map(|mean| [0.5, 0.37, 0.1, 1e-9].map(|p| (mean, p))) {
            let n = (mean / p).ceil().min(LARGEST_COUNT);
            let log = |k: f64| binomial_shape(n, p, k);
            check(&Hat::binomial(n, p), |k| if k < 0.0 || k > n { 0.0 } else { log(k).exp() });
            let k = (n * p + 2.0 * (n * p).sqrt()).floor();
            let ratio = (n - k) / (k + 1.0) * p / (1.0 - p);
            assert!((log(k + 1.0) - log(k) - ratio.ln()).abs() < 1e-13 * (n * p).sqrt());
        }
    }
}
