//! Prints the nanoseconds per element of each kernel, on one block that stays in cache.
//!
//! Run it with `cargo run --release -p motes-core --example kernel_speed`.

use std::hint::black_box;
use std::time::Instant;

use motes_core::math;
use motes_core::random::Stream;
use motes_core::simd::Level;

const BLOCK: usize = 256;

#[repr(align(64))]
struct Block([f64; BLOCK]);

fn block(key: u64, low: f64, high: f64) -> Block {
    let mut stream = Stream::new(1, 0, key);
    Block(std::array::from_fn(|_| low + (high - low) * stream.uniform()))
}

/// One row of the table: the best of several rounds at each level.
fn report(name: &str, mut kernel: impl FnMut(Level, &mut [f64])) {
    const CALLS: usize = 500;
    let mut out = Block([0.0; BLOCK]);
    print!("{name:<22}");
    for level in Level::available() {
        let round = |_| {
            let start = Instant::now();
            (0..CALLS).for_each(|_| kernel(level, black_box(&mut out.0)));
            start.elapsed().as_secs_f64() * 1e9 / (CALLS * BLOCK) as f64
        };
        print!("{:>10.2}", (0..20).map(round).fold(f64::INFINITY, f64::min));
    }
    println!();
}

fn main() {
    let (Block(a), Block(b)) = (&block(0, -10.0, 10.0), &block(1, -10.0, 10.0));
    let (Block(unit), Block(low)) = (&block(2, 0.0, 1.0), &block(3, -1e5, 0.0));
    print!("{:<22}", "ns per element");
    Level::available().for_each(|level| print!("{:>10}", level.name()));
    println!();

    macro_rules! rows {
        ($($name:ident($($x:expr),+))*) => {$(
            report(stringify!($name), |level, out| _ = black_box(math::$name(level, $($x,)+ out)));
        )*};
    }
    rows! {
        exp(a) log(unit) log1p(unit) sin(a) cos(a) tan(a) atan(a) atan2(a, b) hypot(a, b) wrap(a)
        modulo(a, b) expm1(a) sinh(a) cosh(a) tanh(a) asin(unit) acos(unit) pow(unit, a)
        erf(a) erfc(a) lgamma(unit) weigh(a, 10.0) unweigh(unit, 10.0)
    }
    report("exp, underflowing", |level, out| math::exp(level, low, out));
    let mut cosines = Block([0.0; BLOCK]);
    report("sin_cos", |level, out| math::sin_cos(level, a, out, &mut cosines.0));

    let mut stream = Stream::new(1, 2, 3);
    report("uniform", |level, out| stream.fill_uniform(level, out));
    report("normal", |level, out| stream.fill_normal(level, out));
    report("exponential", |level, out| stream.fill_exponential(level, out));
    let mut key = 0;
    report("new stream, normal", |level, out| {
        key += 1;
        Stream::new(black_box(1), black_box(2), key).fill_normal(level, out);
    });
}
