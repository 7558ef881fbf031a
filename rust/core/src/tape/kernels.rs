//! Each operation over a block. Everything here is inlined into the interpreter, so that it is
//! compiled once per SIMD level.

use super::{Op, Read, Table};
use crate::math;
use crate::simd::{LANES, Level};

#[derive(Clone, Copy)]
pub(super) enum Operand<'a> {
    Scalar(f64),
    Block(&'a [f64]),
}

/// An operand whose kind is known at compile time.
trait Lanes: Copy {
    fn lanes(self, chunk: usize) -> [f64; LANES];
}

impl Lanes for f64 {
    #[inline(always)]
    fn lanes(self, _: usize) -> [f64; LANES] {
        [self; LANES]
    }
}

impl Lanes for &[[f64; LANES]] {
    #[inline(always)]
    fn lanes(self, chunk: usize) -> [f64; LANES] {
        self[chunk]
    }
}

impl Lanes for Operand<'_> {
    #[inline(always)]
    fn lanes(self, chunk: usize) -> [f64; LANES] {
        match self {
            Operand::Scalar(value) => value.lanes(chunk),
            Operand::Block(values) => values.as_chunks().0.lanes(chunk),
        }
    }
}

/// Repeats `$body` for each combination of scalar and block among the named operands.
macro_rules! specialise {
    ($body:expr;) => { $body };
    ($body:expr; $first:ident $($rest:ident)*) => {
        match $first {
            Operand::Scalar($first) => specialise!($body; $($rest)*),
            Operand::Block(values) => {
                let $first = values.as_chunks::<LANES>().0;
                specialise!($body; $($rest)*)
            }
        }
    };
}

#[inline(always)]
fn map(op: Op, a: impl Lanes, b: impl Lanes, c: impl Lanes, out: &mut [f64]) {
    for (chunk, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let (a, b, c) = (a.lanes(chunk), b.lanes(chunk), c.lanes(chunk));
        for lane in 0..LANES {
            out[lane] = op.apply([a[lane], b[lane], c[lane]]);
        }
    }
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
pub(super) fn apply(
    level: Level,
    op: Op,
    (a, b, c): (Operand, Operand, Operand),
    out: &mut [f64],
    spare: &mut [f64],
) {
    macro_rules! kernels {
        (
            inline unary: $($unary:ident)*;
            inline binary: $($binary:ident)*;
            inline ternary: $($ternary:ident)*;
            library unary: $($call1:ident $function1:ident)*;
            library binary: $($call2:ident $function2:ident)*;
        ) => {
            match (op, a) {
                $((Op::$unary, Operand::Block(a)) => {
                    map(Op::$unary, a.as_chunks::<LANES>().0, 0.0, 0.0, out)
                })*
                $((Op::$binary, _) => specialise!(map(Op::$binary, a, b, 0.0, out); a b),)*
                $((Op::$ternary, _) => specialise!(map(Op::$ternary, a, b, c, out); a b c),)*
                $((Op::$call1, Operand::Block(a)) => math::$function1(level, a, out),)*
                $((Op::$call2, _) => {
                    let (a, b) = blocks(a, b, spare);
                    math::$function2(level, a, b, out)
                })*
                _ => map_slowly(op, [a, b, c], out),
            }
        };
    }
    kernels! {
        inline unary: Neg Abs Sign Floor Ceil Trunc Rint Sqrt;
        inline binary: Add Sub Mul Div CopySign Min Max Less LessEqual Equal NotEqual;
        inline ternary: MulAdd Select;
        library unary: Exp exp Expm1 expm1 Log log Log1p log1p Sin sin Cos cos Tan tan Atan atan
            Asin asin Acos acos Sinh sinh Cosh cosh Tanh tanh Wrap wrap;
        library binary: Atan2 atan2 Hypot hypot Pow pow Mod modulo;
    }
}

#[inline(always)]
pub(super) fn copy(source: Operand, out: &mut [f64]) {
    match source {
        Operand::Scalar(value) => out.fill(value),
        Operand::Block(values) => out.copy_from_slice(values),
    }
}

/// Positions are computed a vector at a time, and only the loads are scalar.
#[inline(always)]
pub(super) fn read(table: &Table, read: Read, a: Operand, b: Operand, out: &mut [f64]) {
    for (chunk, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let (a, b) = (a.lanes(chunk), b.lanes(chunk));
        let mut positions = [0; LANES];
        match read {
            Read::Lookup => (0..LANES).for_each(|i| positions[i] = table.flat_position(a[i])),
            Read::Grid => (0..LANES).for_each(|i| positions[i] = table.cell_position(a[i], b[i])),
            Read::Search => {
                *out = a.map(|value| table.read(read, value, 0.0));
                continue;
            }
        }
        (0..LANES).for_each(|i| out[i] = table.at(positions[i]));
    }
}
