//! The gamma distribution, by the method of Marsaglia and Tsang (2000).

use super::{Real, Sampler, Shared, UNSETTLED, normal, uniforms};

/// Of unit scale. Its parameter is the shape, and a shape of 0 gives 0.
pub struct Gamma;

impl Sampler for Gamma {
    #[inline(always)]
    fn attempt<R: Real, const FULL: bool>([shape, _]: [R; 2], _: Shared, key: R, round: u64) -> R {
        let small = shape.below(1.0);
        let d = shape + shape.filled(1.0).only(small) - 1.0 / 3.0;
        let [u, v, height] = uniforms(key, round);
        let x = normal(u, v);
        let (square, t) = (x * x, x / (d.sqrt() * 3.0));
        let mut accepted = (square * square * 0.0331 + height).below(1.0);
        if FULL {
            // (1 + t)^3 - 1, which keeps its digits when the shape is large.
            let growth = t * (t * (t + 3.0) + 3.0);
            let limit = square * 0.5 + d * (t.ln_1p() * 3.0 - growth);
            accepted = accepted | height.ln().less(limit);
        }
        let root = t + 1.0;
        let mut value = d * (root * root * root);
        if R::any(small) {
            // One of shape + 1, times u^(1 / shape): in two factors, so that it underflows gently.
            let exponent = key.keyed_uniform(u64::MAX / 2).ln() / shape * 0.5;
            let factor = exponent.exp().only(exponent.abs().below(700.0));
            value = R::select(small, value * factor * factor, value);
        }
        let value = R::select(accepted & t.above(-1.0), value, key.filled(UNSETTLED));
        R::select(shape.within(f64::MAX), value, key.filled(f64::NAN))
    }
}
