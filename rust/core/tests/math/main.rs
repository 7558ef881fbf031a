//! The vector maths at every SIMD level, against exact values and against the C library.

mod exact;

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use exact::{Wide, ulps, wide};
use motes_core::math::{self, WEIGHT_CUT};
use motes_core::simd::{LANES, Level, padded};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// Fewer under the emulator of `make test-arm`.
const SAMPLES: usize = if option_env!("MOTES_EMULATED").is_some() { 1024 } else { 16_384 };

/// A function of up to two arguments; one of a single argument ignores the second.
struct Function {
    name: &'static str,
    kernel: fn(Level, &[f64], &[f64], &mut [f64]),
    library: fn(f64, f64) -> f64,
}

impl Function {
    fn on(&self, level: Level, a: &[f64], b: &[f64]) -> Vec<f64> {
        let mut out = vec![f64::NAN; a.len()];
        (self.kernel)(level, a, b, &mut out);
        out
    }
}

macro_rules! unary {
    ($name:ident, $library:expr) => {
        Function {
            name: stringify!($name),
            kernel: |level, x, _, out| math::$name(level, x, out),
            library: |x, _| $library(x),
        }
    };
}

macro_rules! binary {
    ($name:ident, $library:expr) => {
        Function { name: stringify!($name), kernel: math::$name, library: $library }
    };
}

/// A function, its stated bound, its exact form, and the span over which that form holds.
type Case = (Function, f64, fn(f64, f64) -> Wide, (f64, f64));

#[rustfmt::skip]
fn cases() -> [Case; 19] {
    use exact::sin_cos;
    [
        (unary!(exp, f64::exp), 1.5, |x, _| exact::exp(x), (-660.0, 709.0)),
        (unary!(log, f64::ln), 1.5, |x, _| exact::log(x), (0.0, 1e280)),
        (unary!(log1p, f64::ln_1p), 2.0, |x, _| exact::log1p(x), (-1.0, 1e280)),
        (unary!(sin, f64::sin), 2.0, |x, _| sin_cos(x).0, (-2e12, 2e12)),
        (unary!(cos, f64::cos), 2.0, |x, _| sin_cos(x).1, (-2e12, 2e12)),
        (unary!(tan, f64::tan), 4.0, |x, _| sin_cos(x).0 / sin_cos(x).1, (-2e12, 2e12)),
        (unary!(atan, f64::atan), 2.0, |x, _| exact::atan2(x, 1.0), (-1e20, 1e20)),
        (binary!(atan2, f64::atan2), 2.0, exact::atan2, (-1e20, 1e20)),
        (binary!(hypot, f64::hypot), 1.5, exact::hypot, (-1e20, 1e20)),
        (unary!(expm1, f64::exp_m1), 1.0, |x, _| exact::expm1(x), (-700.0, 700.0)),
        (unary!(sinh, f64::sinh), 1.0, |x, _| exact::sinh(x), (-700.0, 700.0)),
        (unary!(cosh, f64::cosh), 1.0, |x, _| exact::cosh(x), (-700.0, 700.0)),
        (unary!(tanh, f64::tanh), 1.0, |x, _| exact::sinh(x) / exact::cosh(x), (-700.0, 700.0)),
        (unary!(asin, f64::asin), 1.0, |x, _| exact::asin(x), (-1.0, 1.0)),
        (unary!(acos, f64::acos), 1.0, |x, _| exact::acos(x), (-1.0, 1.0)),
        (binary!(pow, f64::powf), 1.0, exact::pow, (0.0, 10.0)),
        (unary!(erf, libm::erf), 2.0, |x, _| exact::erf(x), (-7.0, 7.0)),
        (unary!(erfc, libm::erfc), 8.0, |x, _| exact::erfc(x), (-7.0, 25.5)),
        (unary!(lgamma, libm::lgamma), 8.0, |x, _| exact::lgamma(x), (0.0, 1e280)),
    ]
}

/// The functions that must give the very bits of their scalar form.
fn exact_functions() -> [Function; 2] {
    [unary!(wrap, math::wrap_scalar), binary!(modulo, math::modulo_scalar)]
}

fn between(random: &mut Xoshiro256PlusPlus, low: f64, high: f64) -> f64 {
    low + (high - low) * (random.next_u64() >> 11) as f64 / (1u64 << 53) as f64
}

/// Numbers inside a span: everyday ones, ones of any size, and ones where kernels cancel.
fn sample(seed: u64, (low, high): (f64, f64), len: usize) -> Vec<f64> {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
    let draw = || {
        let sign = between(random, -1.0, 1.0).signum();
        let nudge = random.next_u64() % 9;
        let near = |x: f64| f64::from_bits(x.to_bits() + nudge - 4);
        sign * match random.next_u64() % 8 {
            0 | 1 => between(random, 0.0, 2.0),
            2 | 3 => between(random, 0.0, 10.0),
            4 => between(random, 0.0, high),
            5 => between(random, -60.0, high.ln()).exp(),
            6 => 1.0 + between(random, -1.0, 1.0) * between(random, -36.0, 0.0).exp(),
            _ => near(between(random, 0.0, 28.0).exp().floor() * FRAC_PI_2),
        }
    };
    std::iter::repeat_with(draw).filter(|&x| low < x && x < high).take(len).collect()
}

/// Every pair of special values, then random bit patterns mixed with ordinary numbers.
fn awkward_pairs() -> (Vec<f64>, Vec<f64>) {
    #[rustfmt::skip]
    let edges = [
        0.0, 1e-310, f64::MIN_POSITIVE, 1e-290, 1e-160, 1e-145, 1e-17, 0.1, 0.5, 1.0, 2.0, 3.0,
        8.0, 26.5, 27.0, 27.3, FRAC_PI_2, PI, TAU, 3.0 * PI,
        45.553093477052, 700.0, 708.0, 708.5, 709.782712893384, 710.2,
        711.0, 730.0, 745.1332191019411, 746.0, 1e12, 1e15, 1e17, 1e154, 1e155, 1e300, 1e307,
        f64::MAX, f64::NAN,
    ];
    let special = edges.iter().flat_map(|&x| [x.next_down(), x, x.next_up()]).flat_map(|x| [x, -x]);
    let special: Vec<f64> = special.collect();
    let pairs = special.iter().flat_map(|&b| special.iter().map(move |&a| (a, b)));
    let (mut a, mut b): (Vec<f64>, Vec<f64>) = pairs.unzip();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(5);
    for (seed, values) in [(6, &mut a), (7, &mut b)] {
        for ordinary in sample(seed, (-800.0, 1e18), 4 * SAMPLES) {
            let bits = f64::from_bits(random.next_u64());
            values.push(if random.next_u64() % 4 == 0 { bits } else { ordinary });
        }
        values.resize(padded(values.len()), 1.0);
    }
    (a, b)
}

fn same(a: f64, b: f64) -> bool {
    a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
}

/// C libraries differ, and some are 2 ULP off on the hyperbolic functions.
const LIBRARY_ULPS: f64 = 2.5;

#[test]
fn errors_are_within_the_stated_bounds() {
    for (function, bound, exact, span) in cases() {
        let (a, b) = (sample(1, span, 4 * SAMPLES), sample(2, span, 4 * SAMPLES));
        let exact: Vec<Wide> = a.iter().zip(&b).map(|(&a, &b)| exact(a, b)).collect();
        for level in Level::available() {
            let bound =
                if matches!(level, Level::Portable) { LIBRARY_ULPS.max(bound) } else { bound };
            let out = function.on(level, &a, &b);
            let errors = (0..a.len()).map(|i| (ulps(out[i], exact[i]), a[i], b[i]));
            let (error, a, b) = errors.max_by(|x, y| x.0.total_cmp(&y.0)).unwrap();
            println!("{} {}: {error:.2} ULP", level.name(), function.name);
            assert!(error <= bound, "{} {}({a:e}, {b:e}): {error}", level.name(), function.name);
        }
    }
}

/// An error in the logarithm is multiplied by the exponent, so these fill the range of results.
#[test]
fn powers_of_any_size_are_within_one_ulp() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(8);
    let bases = sample(9, (1e-20, 1e20), 4 * SAMPLES);
    let exponent = |base: &f64| {
        let logarithm = between(random, -1.0, 1.0).powi(3) * 660.0;
        if *base == 1.0 { logarithm } else { logarithm / base.ln() }
    };
    let exponents: Vec<f64> = bases.iter().map(exponent).collect();
    for level in Level::available() {
        let out = binary!(pow, f64::powf).on(level, &bases, &exponents);
        for ((&base, &exponent), value) in bases.iter().zip(&exponents).zip(out) {
            let error = ulps(value, exact::pow(base, exponent));
            assert!(error <= 1.0, "{} pow({base:e}, {exponent:e}): {error}", level.name());
        }
    }
}

/// A model may use one as a count or an index, or compare it.
#[test]
fn powers_that_can_be_exact_are() {
    let mut cases: Vec<[f64; 3]> = vec![];
    for base in (-2000..=2000_i64).filter(|base| base.abs() > 1) {
        let mut power = 1;
        for exponent in (0..).map(f64::from) {
            cases.push([base as f64, exponent, power as f64]);
            cases.push([(base * base) as f64, exponent / 2.0, (power as f64).abs()]);
            match base.checked_mul(power) {
                Some(next) if next.abs() < 1 << 53 => power = next,
                _ => break,
            }
        }
    }
    let halvings = std::iter::successors(Some(1.0), |power| Some(power / 2.0));
    cases.extend((0..1075).zip(halvings).map(|(k, power)| [2.0, f64::from(-k), power]));
    cases.resize(padded(cases.len()), [1.0; 3]);
    let [bases, exponents] = [0, 1].map(|i| cases.iter().map(|case| case[i]).collect::<Vec<_>>());
    for level in Level::available() {
        let out = binary!(pow, f64::powf).on(level, &bases, &exponents);
        cases.iter().zip(out).for_each(|(case, value)| assert_eq!(value, case[2], "{case:?}"));
    }
}

#[test]
fn awkward_arguments_give_what_the_c_library_gives() {
    let (a, b) = awkward_pairs();
    for (function, bound, ..) in cases() {
        for level in Level::available() {
            for (i, value) in function.on(level, &a, &b).into_iter().enumerate() {
                let (a, b) = (a[i], b[i]);
                let expected = (function.library)(a, b);
                let close = expected != 0.0
                    && expected.is_finite()
                    && value.to_bits().abs_diff(expected.to_bits()) as f64 <= bound.max(2.0);
                let name = function.name;
                assert!(
                    close || same(value, expected),
                    "{name}({a:e}, {b:e}) = {value:e}, not {expected:e}"
                );
            }
        }
    }
}

#[test]
fn wrap_and_modulo_equal_their_scalar_forms() {
    let (a, b) = awkward_pairs();
    for function in exact_functions() {
        for level in Level::available() {
            for (i, value) in function.on(level, &a, &b).into_iter().enumerate() {
                let (a, b) = (a[i], b[i]);
                assert!(
                    same(value, (function.library)(a, b)),
                    "{}({a:e}, {b:e}) = {value:e}",
                    function.name
                );
            }
        }
    }
}

#[test]
fn a_result_does_not_depend_on_its_neighbours() {
    let (a, b) = awkward_pairs();
    for function in cases().map(|case| case.0).into_iter().chain(exact_functions()) {
        for level in Level::available() {
            let together = function.on(level, &a, &b);
            for i in (0..a.len()).step_by(11) {
                let alone = function.on(level, &[a[i]; LANES], &[b[i]; LANES])[0];
                assert!(same(alone, together[i]), "{}({:e}, {:e})", function.name, a[i], b[i]);
            }
        }
    }
}

/// A change here changes the last digits of seeded results.
#[test]
fn avx2_and_neon_give_the_same_frozen_bits() {
    let level = Level::available().next().unwrap();
    if let Level::Portable = level {
        return assert_ne!(std::env::consts::ARCH, "aarch64", "every such processor has NEON");
    }
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(10);
    let mut digest = 0_u64;
    for (function, _, _, (low, high)) in cases() {
        let mut draw = |_| between(random, low.max(-10.0), high.min(10.0));
        let (a, b): (Vec<_>, Vec<_>) = (0..4096).map(|i| (draw(i), draw(i))).unzip();
        let values = function.on(level, &a, &b);
        digest = values.iter().fold(digest, |sum, x| sum.rotate_left(7).wrapping_add(x.to_bits()));
    }
    assert_eq!(digest, 15645654566450834214);
}

#[test]
fn plain_arguments_give_plain_answers() {
    for level in Level::available() {
        let at = |function: Function, a, b| function.on(level, &[a; LANES], &[b; LANES])[0];
        assert_eq!(at(unary!(exp, f64::exp), 0.0, 0.0), 1.0);
        assert_eq!(at(unary!(cos, f64::cos), 0.0, 0.0), 1.0);
        assert_eq!(at(unary!(cos, f64::cos), PI, 0.0), -1.0);
        assert_eq!(at(unary!(sin, f64::sin), FRAC_PI_2, 0.0), 1.0);
        assert_eq!(at(binary!(hypot, f64::hypot), 3.0, -4.0), 5.0);
        assert_eq!(at(binary!(atan2, f64::atan2), 0.0, -1.0), PI);
        assert_eq!(at(binary!(atan2, f64::atan2), -2.0, 0.0), -FRAC_PI_2);
        assert_eq!(at(binary!(atan2, f64::atan2), 3.0, 3.0), PI / 4.0);
        assert_eq!(at(unary!(wrap, math::wrap_scalar), -PI, 0.0), PI);
        assert_eq!(at(binary!(modulo, math::modulo_scalar), -1.0, 3.0), 2.0);
    }
}

#[test]
fn sin_cos_gives_the_bits_of_sin_and_cos() {
    let x = awkward_pairs().0;
    for level in Level::available() {
        let (mut sines, mut cosines) = (x.clone(), x.clone());
        math::sin_cos(level, &x, &mut sines, &mut cosines);
        for (both, single) in [(sines, unary!(sin, f64::sin)), (cosines, unary!(cos, f64::cos))] {
            assert!(both.into_iter().zip(single.on(level, &x, &x)).all(|(a, b)| same(a, b)));
        }
    }
}

#[test]
fn weights_keep_tiny_ones_as_logarithms_and_come_back() {
    let shift = 3.0;
    let mut log_weights = sample(3, (-1e4, 3.0), SAMPLES);
    let cut = WEIGHT_CUT + shift;
    log_weights[..6].copy_from_slice(&[
        shift,
        f64::NEG_INFINITY,
        cut,
        cut.next_down(),
        -1e300,
        -720.0,
    ]);
    for level in Level::available() {
        let (mut weights, mut back) = (vec![0.0; SAMPLES], vec![0.0; SAMPLES]);
        let (sum, squares) = math::weigh(level, &log_weights, shift, &mut weights);
        math::unweigh(level, &weights, shift, &mut back);
        assert_eq!((weights[0], back[0]), (1.0, shift));
        let mut expected = (wide(0.0), wide(0.0));
        for ((&log_weight, &weight), &back) in log_weights.iter().zip(&weights).zip(&back) {
            let d = log_weight - shift;
            if d < WEIGHT_CUT {
                assert_eq!((weight, back), (d, d + shift));
            } else {
                assert!(weight <= 1.0 && ulps(weight, wide(d.exp())) <= 2.0, "exp({d}) = {weight}");
                assert!((back - log_weight).abs() <= 2.0 * f64::EPSILON * (shift - d));
                expected = (expected.0 + wide(weight), expected.1 + wide(weight) * wide(weight));
            }
        }
        assert!(
            (sum / expected.0.0 - 1.0).abs() < 1e-13
                && (squares / expected.1.0 - 1.0).abs() < 1e-13
        );
    }
}
