//! The operations of a tape, and what each does to plain numbers.
//!
//! The scalar meaning given here is the definition; the block kernels must agree with it.
//! Truth values are the numbers 0 and 1.

use crate::math::{beta_tail, gamma_tails, modulo_scalar, wrap_scalar};
use crate::random::variates::{self, Binomial, Gamma, Poisson, Sampler};

macro_rules! operations {
    ($($op:ident $name:literal ($($arg:ident),+) => $value:expr;)*) => {
        /// A pure function of one to three numbers.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op { $($op),* }

        impl Op {
            pub const ALL: &[Op] = &[$(Op::$op),*];

            pub fn name(self) -> &'static str {
                match self { $(Op::$op => $name),* }
            }

            pub fn arity(self) -> usize {
                match self { $(Op::$op => [$(stringify!($arg)),+].len()),* }
            }

            /// Arguments beyond the arity are ignored.
            #[inline(always)]
            pub fn apply(self, arguments: [f64; 3]) -> f64 {
                match self { $(Op::$op => { let [$($arg),+, ..] = arguments; $value })* }
            }
        }
    };
}

operations! {
    Add "add" (a, b) => a + b;
    Sub "sub" (a, b) => a - b;
    Mul "mul" (a, b) => a * b;
    Div "div" (a, b) => a / b;
    // The compiler fuses these four. They round as often as numpy would: what they save is a
    // pass over the block.
    MulAdd "mul_add" (a, b, c) => a * b + c;
    ScaledSquareAdd "scaled_square_add" (a, b, c) => a * b * a + c;
    SquaredGap "squared_gap" (a, b) => (a - b) * (a - b);
    SquaredGapAdd "squared_gap_add" (a, b, c) => (a - b) * (a - b) + c;
    Neg "neg" (a) => -a;
    Abs "abs" (a) => a.abs();
    Sign "sign" (a) => if a > 0.0 { 1.0 } else if a < 0.0 { -1.0 } else { a.abs() };
    CopySign "copysign" (a, b) => a.copysign(b);
    Min "min" (a, b) => if a < b || a.is_nan() { a } else { b };
    Max "max" (a, b) => if a > b || a.is_nan() { a } else { b };
    Less "lt" (a, b) => truth(a < b);
    LessEqual "le" (a, b) => truth(a <= b);
    Equal "eq" (a, b) => truth(a == b);
    NotEqual "ne" (a, b) => truth(a != b);
    Select "select" (condition, a, b) => if condition != 0.0 { a } else { b };
    Floor "floor" (a) => a.floor();
    Ceil "ceil" (a) => a.ceil();
    Trunc "trunc" (a) => a.trunc();
    Rint "rint" (a) => a.round_ties_even();
    Mod "mod" (a, b) => modulo_scalar(a, b);
    FMod "fmod" (a, b) => a % b;
    FloorDiv "floordiv" (a, b) => floor_divide(a, b);
    Wrap "wrap" (a) => wrap_scalar(a);
    Sqrt "sqrt" (a) => a.sqrt();
    Cbrt "cbrt" (a) => a.cbrt();
    Hypot "hypot" (a, b) => a.hypot(b);
    Pow "pow" (a, b) => a.powf(b);
    Exp "exp" (a) => a.exp();
    Expm1 "expm1" (a) => a.exp_m1();
    Log "log" (a) => a.ln();
    Log1p "log1p" (a) => a.ln_1p();
    Sin "sin" (a) => a.sin();
    Cos "cos" (a) => a.cos();
    Tan "tan" (a) => a.tan();
    Asin "asin" (a) => a.asin();
    Acos "acos" (a) => a.acos();
    Atan "atan" (a) => a.atan();
    Atan2 "atan2" (a, b) => a.atan2(b);
    Sinh "sinh" (a) => a.sinh();
    Cosh "cosh" (a) => a.cosh();
    Tanh "tanh" (a) => a.tanh();
    Asinh "asinh" (a) => libm::asinh(a);
    Acosh "acosh" (a) => if a < 1.0 { f64::NAN } else { libm::acosh(a) };
    Atanh "atanh" (a) => libm::atanh(a);
    Erf "erf" (a) => libm::erf(a);
    Erfc "erfc" (a) => libm::erfc(a);
    LogGamma "lgamma" (a) => libm::lgamma(a);
    GammaLower "gammainc" (a, x) => gamma_tails(a, x).0;
    GammaUpper "gammaincc" (a, x) => gamma_tails(a, x).1;
    BetaLower "betainc" (a, b, x) => beta_tail(a, b, x);
    TruncatedNormalDraw "truncated_normal_draw" (low, high, uniform) => variates::truncated_normal(low, high, uniform);
    Scramble "scramble" (key, count) => scramble(key, count);
    GammaDraw "gamma_draw" (shape, uniform) => Gamma::draw(shape, 0.0, uniform);
    PoissonDraw "poisson_draw" (rate, uniform) => Poisson::draw(rate, 0.0, uniform);
    BinomialDraw "binomial_draw" (n, p, uniform) => Binomial::draw(n, p, uniform);
}

impl Op {
    pub fn from_name(name: &str) -> Option<Op> {
        Op::ALL.iter().copied().find(|op| op.name() == name)
    }
}

#[inline(always)]
fn truth(condition: bool) -> f64 {
    if condition { 1.0 } else { 0.0 }
}

/// numpy's `//`: the quotient that goes with [`modulo_scalar`], so that `1 // 0.1` is 9.
fn floor_divide(a: f64, b: f64) -> f64 {
    if b == 0.0 {
        return a / b;
    }
    let rest = a % b;
    let below = truth(rest != 0.0 && (rest < 0.0) != (b < 0.0));
    let quotient = ((a - rest) / b - below).round_ties_even();
    if quotient == 0.0 { 0.0_f64.copysign(a / b) } else { quotient }
}

/// A number in (0, 1) that looks unrelated to that of any other pair. The mix is SplitMix64's.
fn scramble(key: f64, count: f64) -> f64 {
    let mix = |mut bits: u64| {
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        bits ^ (bits >> 31)
    };
    if key.is_nan() || count.is_nan() {
        return f64::NAN;
    }
    let step = (count as u64).wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mix(mix(key.to_bits()).wrapping_add(step)) >> 12) as f64 + 0.5) / (1_u64 << 52) as f64
}
