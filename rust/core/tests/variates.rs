//! A block of draws is the scalar draw in every lane. Their laws are tested against scipy's, in
//! `tests/distributions/test_samplers.py`.

use motes_core::random::Stream;
use motes_core::random::variates::{Binomial, Gamma, Poisson, Sampler};
use motes_core::simd::Level;

const ODD: [f64; 10] =
    [0.0, -0.0, -1.0, 5e-324, 1.0, 0.5, 1e300, f64::INFINITY, -f64::INFINITY, f64::NAN];

fn check<S: Sampler>(parameters: impl Fn(f64, f64) -> [f64; 2]) {
    let stream = &mut Stream::new(3, 0, 0);
    for (trial, len) in [256, 16, 80].into_iter().cycle().take(300).enumerate() {
        let mut arguments: [Vec<f64>; 3] = Default::default();
        for _ in 0..len {
            let [a, b] = parameters(stream.uniform(), stream.uniform());
            for (values, usual) in arguments.iter_mut().zip([a, b, stream.uniform()]) {
                values.push(*ODD.get((stream.uniform() * 200.0) as usize).unwrap_or(&usual));
            }
        }
        if let Some(shared) = arguments[..2].get_mut(trial % 4) {
            shared.truncate(1);
        }
        for level in Level::available() {
            let mut out = vec![0.0; len];
            S::fill(level, arguments.each_ref().map(Vec::as_slice), &mut out);
            for (lane, got) in out.into_iter().enumerate() {
                let [a, b, u] = arguments.each_ref().map(|values| values[lane % values.len()]);
                let wanted = S::draw(a, b, u);
                let close = (got - wanted).abs() <= 1e-11 * wanted + 1e-300;
                // Any other key need only end.
                let is_uniform = u > 1e-300 && u < 1.0;
                assert!(close || got.is_nan() && wanted.is_nan() || !is_uniform, "{a} {b} {u}");
            }
        }
    }
}

#[test]
fn blocks_agree_with_single_draws() {
    check::<Gamma>(|u, _| [(u * 16.0 - 8.0).exp(), 0.0]);
    check::<Poisson>(|u, _| [(u * 16.0 - 4.0).exp(), 0.0]);
    check::<Binomial>(|u, v| [(u * 12.0).exp().floor(), v]);
}

#[test]
fn invalid_parameters_give_nan() {
    for bad in [-1e-300, f64::INFINITY, f64::NAN] {
        assert!(Gamma::draw(bad, 0.0, 0.5).is_nan() && Poisson::draw(bad, 0.0, 0.5).is_nan());
        assert!(Binomial::draw(bad, 0.7, 0.5).is_nan() && Binomial::draw(4.0, bad, 0.5).is_nan());
    }
    assert!(Binomial::draw(2.5, 0.5, 0.5).is_nan() && Binomial::draw(2.0, 1.1, 0.5).is_nan());
    assert!(Binomial::draw(1e16, 0.5, 0.5).is_nan() && Poisson::draw(2e19, 0.0, 0.5).is_nan());
}

/// Round-off can leave the sum of the probabilities short of the last uniform number.
#[test]
fn the_greatest_uniform_number_gives_a_possible_count() {
    for step in 1..500 {
        let (chance, last) = (f64::from(step) / 1000.0, 1.0_f64.next_down());
        assert!((0.0..=7.0).contains(&Binomial::draw(7.0, chance, last)));
        assert!((0.0..100.0).contains(&Poisson::draw(59.0 * chance, 0.0, last)));
    }
}
