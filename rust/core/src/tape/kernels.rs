//! Each operation over a block. Everything here is inlined into the interpreter, so that it is
//! compiled once per SIMD level.

use fearless_simd::{f64x4, mask64x4, prelude::*};

use super::{Op, Read, Table};
use crate::math;
use crate::random::variates::{Binomial, Gamma, Poisson, Sampler};
use crate::simd::{LANES, Level};

#[derive(Clone, Copy)]
pub(super) enum Operand<'a> {
    Scalar(f64),
    Block(&'a [f64]),
}

impl Operand<'_> {
    /// A scalar is one value.
    #[inline(always)]
    fn values(&self) -> &[f64] {
        match self {
            Operand::Scalar(value) => std::slice::from_ref(value),
            Operand::Block(values) => values,
        }
    }
}

/// An operand whose kind is known at compile time.
trait Lanes: Copy {
    /// Vector `part` of the `chunk`-th group of [`LANES`] numbers.
    fn vector<S: Simd>(self, simd: S, chunk: usize, part: usize) -> f64x4<S>;
}

impl Lanes for f64 {
    #[inline(always)]
    fn vector<S: Simd>(self, simd: S, _: usize, _: usize) -> f64x4<S> {
        f64x4::splat(simd, self)
    }
}

impl Lanes for &[[f64; LANES]] {
    #[inline(always)]
    fn vector<S: Simd>(self, simd: S, chunk: usize, part: usize) -> f64x4<S> {
        f64x4::from_slice(simd, &self[chunk][4 * part..][..4])
    }
}

/// Repeats `$body` for each combination of scalar and block among the named operands.
macro_rules! specialise {
    ($body:expr, $out:ident;) => { $body };
    ($body:expr, $out:ident; $first:ident $($rest:ident)*) => {
        match $first {
            Operand::Scalar($first) => specialise!($body, $out; $($rest)*),
            Operand::Block(values) => {
                let $first = values[..$out.len()].as_chunks::<LANES>().0;
                specialise!($body, $out; $($rest)*)
            }
        }
    };
}

/// Fills `$out` with `$value`, in which the named operands are vectors.
macro_rules! map {
    ($simd:ident, $out:ident, ($($operand:ident),+) => $value:expr) => {
        specialise!(
            for (chunk, out) in $out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                for part in 0..LANES / 4 {
                    $(let $operand = $operand.vector($simd, chunk, part);)+
                    $value.store_slice(&mut out[4 * part..][..4]);
                }
            },
            $out; $($operand)+
        )
    };
}

/// `spare` is a block to spread a scalar over.
#[inline(always)]
pub(super) fn apply<S: Simd>(
    simd: S,
    level: Level,
    op: Op,
    (a, b, c): (Operand, Operand, Operand),
    out: &mut [f64],
    spare: &mut [f64],
) {
    macro_rules! kernels {
        (
            inline: $($inline:ident $operands:tt => $value:expr,)*;
            unary: $($unary:ident $function1:ident)*;
            binary: $($binary:ident $function2:ident)*;
        ) => {
            match (op, a) {
                $((Op::$inline, _) => map!(simd, out, $operands => $value),)*
                $((Op::$unary, Operand::Block(a)) => math::$function1(level, a, out),)*
                $((Op::$binary, _) => {
                    let (a, b) = blocks(a, b, spare);
                    math::$function2(level, a, b, out)
                })*
                (Op::GammaDraw, _) => Gamma::fill(level, [a.values(), &[0.0], b.values()], out),
                (Op::PoissonDraw, _) => Poisson::fill(level, [a.values(), &[0.0], b.values()], out),
                (Op::BinomialDraw, _) => {
                    Binomial::fill(level, [a.values(), b.values(), c.values()], out)
                }
                _ => map_slowly(op, [a, b, c], out),
            }
        };
    }
    kernels! {
        inline:
            Add (a, b) => a + b,
            Sub (a, b) => a - b,
            Mul (a, b) => a * b,
            Div (a, b) => a / b,
            Neg (a) => -a,
            Abs (a) => a.abs(),
            Sign (a) => a.abs().simd_gt(0.0).select(f64x4::splat(simd, 1.0).copysign(a), a.abs()),
            CopySign (a, b) => a.copysign(b),
            Min (a, b) => (a.simd_lt(b) | a.is_nan()).select(a, b),
            Max (a, b) => (a.simd_gt(b) | a.is_nan()).select(a, b),
            Less (a, b) => truth(simd, a.simd_lt(b)),
            LessEqual (a, b) => truth(simd, a.simd_le(b)),
            Equal (a, b) => truth(simd, a.simd_eq(b)),
            NotEqual (a, b) => truth(simd, !a.simd_eq(b)),
            Select (a, b, c) => a.simd_eq(0.0).select(c, b),
            Floor (a) => a.floor(),
            Ceil (a) => a.ceil(),
            Trunc (a) => a.trunc(),
            Rint (a) => a.round_ties_even(),
            Sqrt (a) => a.sqrt(),
            MulAdd (a, b, c) => a * b + c,
            ScaledSquareAdd (a, b, c) => a * b * a + c,
            SquaredGap (a, b) => (a - b) * (a - b),
            SquaredGapAdd (a, b, c) => (a - b) * (a - b) + c,
        ;
        unary: Exp exp Expm1 expm1 Log log Log1p log1p Sin sin Cos cos Tan tan Atan atan
            Asin asin Acos acos Sinh sinh Cosh cosh Tanh tanh Wrap wrap Erf erf Erfc erfc
            LogGamma lgamma;
        binary: Atan2 atan2 Hypot hypot Pow pow Mod modulo;
    }
}

#[inline(always)]
fn truth<S: Simd>(simd: S, mask: mask64x4<S>) -> f64x4<S> {
    mask.select(f64x4::splat(simd, 1.0), f64x4::splat(simd, 0.0))
}

/// For operations without a vector kernel.
#[inline(never)]
fn map_slowly(op: Op, arguments: [Operand; 3], out: &mut [f64]) {
    for (lane, out) in out.iter_mut().enumerate() {
        *out = op.apply(arguments.map(|operand| match operand {
            Operand::Scalar(value) => value,
            Operand::Block(values) => values[lane],
        }));
    }
}

/// At least one operand is a block, so one spare block serves for the other.
#[inline(always)]
fn blocks<'a>(a: Operand<'a>, b: Operand<'a>, spare: &'a mut [f64]) -> (&'a [f64], &'a [f64]) {
    match (a, b) {
        (Operand::Block(a), Operand::Block(b)) => (a, b),
        (Operand::Block(a), b) => {
            copy(b, spare);
            (a, spare)
        }
        (a, Operand::Block(b)) => {
            copy(a, spare);
            (spare, b)
        }
        _ => unreachable!("an operation on scalars belongs to the scalar stage"),
    }
}

#[inline(always)]
pub(super) fn copy(source: Operand, out: &mut [f64]) {
    match source {
        Operand::Scalar(value) => out.fill(value),
        Operand::Block(values) => out.copy_from_slice(values),
    }
}

/// The positions are computed a vector at a time, into `spare`; only the loads are scalar.
#[inline(always)]
pub(super) fn read<S: Simd>(
    simd: S,
    (table, read): (&Table, Read),
    (a, b): (Operand, Operand),
    out: &mut [f64],
    spare: &mut [f64],
) {
    match read {
        Read::Lookup => map!(simd, spare, (a) => table.flat_positions(simd, a)),
        Read::Grid => map!(simd, spare, (a, b) => table.cell_positions(simd, a, b)),
        Read::Search => {
            copy(a, out);
            return out.iter_mut().for_each(|value| *value = table.read(read, *value, 0.0));
        }
    }
    table.load(spare, out);
}
