//! From block steps to vector instructions on numbered values.
//!
//! Each operation here must round as its line in [`crate::tape::kernels`] does.

use iced_x86::Code;

use crate::tape::Op;
use crate::tape::program::{Action, BlockStep, Place};

const ADD: Code = Code::VEX_Vaddpd_ymm_ymm_ymmm256;
const SUB: Code = Code::VEX_Vsubpd_ymm_ymm_ymmm256;
const MUL: Code = Code::VEX_Vmulpd_ymm_ymm_ymmm256;
const DIV: Code = Code::VEX_Vdivpd_ymm_ymm_ymmm256;
const MIN: Code = Code::VEX_Vminpd_ymm_ymm_ymmm256;
const MAX: Code = Code::VEX_Vmaxpd_ymm_ymm_ymmm256;
const AND: Code = Code::VEX_Vandpd_ymm_ymm_ymmm256;
const OR: Code = Code::VEX_Vorpd_ymm_ymm_ymmm256;
const XOR: Code = Code::VEX_Vxorpd_ymm_ymm_ymmm256;
const COMPARE: Code = Code::VEX_Vcmppd_ymm_ymm_ymmm256_imm8;
const BLEND: Code = Code::VEX_Vblendvpd_ymm_ymm_ymmm256_ymm;
const ROUND: Code = Code::VEX_Vroundpd_ymm_ymmm256_imm8;
const SQRT: Code = Code::VEX_Vsqrtpd_ymm_ymmm256;
pub const MOVE: Code = Code::VEX_Vmovupd_ymm_ymmm256;

// The predicates of `COMPARE`. Only the last two hold for NaN.
const EQUAL: u32 = 0x00;
const LESS: u32 = 0x11;
const LESS_EQUAL: u32 = 0x12;
const UNORDERED: u32 = 0x03;
const NOT_EQUAL: u32 = 0x04;

const SIGN: u64 = 1 << 63;

/// A value's place in [`Body::values`].
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    Place(Place),
    /// A mask or a number that an operation itself needs.
    Bits(u64),
}

/// The arguments are in the processor's order: of two or three, the second may be in memory.
#[derive(Clone, Copy)]
pub struct Operation {
    pub code: Code,
    pub arguments: [Option<Id>; 3],
    pub immediate: Option<u32>,
}

impl Operation {
    pub fn commutes(&self) -> bool {
        matches!(self.code, ADD | MUL | AND | OR | XOR)
    }
}

#[derive(Clone, Copy)]
pub enum Value {
    /// An entry of [`Body::scalars`].
    Scalar(usize),
    /// What an entry of [`Body::columns`] held before the run.
    Column(usize),
    Computed(Operation),
}

/// One turn of a kernel's loop, for each of the vectors that are worked in lockstep.
#[derive(Default)]
pub struct Body {
    /// Each with the column that it must be stored to, if any.
    pub values: Vec<(Value, Option<usize>)>,
    pub scalars: Vec<Scalar>,
    pub columns: Vec<(Place, bool)>,
    /// The value that each place holds so far.
    held: Vec<(Place, Id)>,
    /// The value of each entry of `scalars`.
    spread: Vec<Id>,
}

pub fn serves(action: Action) -> bool {
    use Op::*;
    matches!(
        action,
        Action::Copy
            | Action::Apply(
                Add | Sub
                    | Mul
                    | Div
                    | MulAdd
                    | ScaledSquareAdd
                    | SquaredGap
                    | SquaredGapAdd
                    | Neg
                    | Abs
                    | Sign
                    | CopySign
                    | Min
                    | Max
                    | Less
                    | LessEqual
                    | Equal
                    | NotEqual
                    | Select
                    | Floor
                    | Ceil
                    | Trunc
                    | Rint
                    | Sqrt
            )
    )
}

impl Body {
    /// `kept` tells which steps' results must be stored.
    pub fn new(steps: &[BlockStep], kept: &[bool]) -> Self {
        let mut body = Self::default();
        for (step, &kept) in steps.iter().zip(kept) {
            let result = match step.action {
                Action::Apply(op) => {
                    let mut arguments = [0; 3];
                    for (argument, &place) in
                        arguments.iter_mut().zip(&step.arguments[..op.arity()])
                    {
                        *argument = body.read(place);
                    }
                    body.apply(op, arguments)
                }
                _ => {
                    let source = body.read(step.arguments[0]);
                    body.unary(MOVE, source, None)
                }
            };
            body.held.retain(|&(place, _)| place != step.target);
            body.held.push((step.target, result));
            if kept {
                let column = body.column(step.target);
                (body.columns[column].1, body.values[result].1) = (true, Some(column));
            }
        }
        body
    }

    /// The result is always a fresh value, so that it can have a column of its own.
    fn apply(&mut self, op: Op, [a, b, c]: [Id; 3]) -> Id {
        match op {
            Op::Add => self.binary(ADD, a, b),
            Op::Sub => self.binary(SUB, a, b),
            Op::Mul => self.binary(MUL, a, b),
            Op::Div => self.binary(DIV, a, b),
            Op::MulAdd => {
                let product = self.binary(MUL, a, b);
                self.binary(ADD, product, c)
            }
            Op::ScaledSquareAdd => {
                let scaled = self.binary(MUL, a, b);
                self.apply(Op::MulAdd, [scaled, a, c])
            }
            Op::SquaredGap => {
                let gap = self.binary(SUB, a, b);
                self.binary(MUL, gap, gap)
            }
            Op::SquaredGapAdd => {
                let square = self.apply(Op::SquaredGap, [a, b, c]);
                self.binary(ADD, square, c)
            }
            Op::Neg => self.with_bits(XOR, a, SIGN),
            Op::Abs => self.with_bits(AND, a, !SIGN),
            Op::CopySign => {
                let (size, sign) = (self.with_bits(AND, a, !SIGN), self.with_bits(AND, b, SIGN));
                self.binary(OR, size, sign)
            }
            Op::Sign => {
                let (zero, size) = (self.scalar(Scalar::Bits(0)), self.with_bits(AND, a, !SIGN));
                let (nonzero, sign) =
                    (self.compare(zero, LESS, size), self.with_bits(AND, a, SIGN));
                let unit = self.with_bits(OR, sign, 1.0_f64.to_bits());
                self.select(nonzero, unit, size)
            }
            Op::Min | Op::Max => {
                // The instruction gives its second argument if either is NaN.
                let extreme = self.binary(if op == Op::Min { MIN } else { MAX }, a, b);
                let invalid = self.compare(a, UNORDERED, a);
                self.select(invalid, a, extreme)
            }
            Op::Less => self.truth(a, LESS, b),
            Op::LessEqual => self.truth(a, LESS_EQUAL, b),
            Op::Equal => self.truth(a, EQUAL, b),
            Op::NotEqual => self.truth(a, NOT_EQUAL, b),
            Op::Select => {
                let zero = self.scalar(Scalar::Bits(0));
                let holds = self.compare(a, NOT_EQUAL, zero);
                self.select(holds, b, c)
            }
            Op::Rint => self.unary(ROUND, a, Some(8)),
            Op::Floor => self.unary(ROUND, a, Some(9)),
            Op::Ceil => self.unary(ROUND, a, Some(10)),
            Op::Trunc => self.unary(ROUND, a, Some(11)),
            Op::Sqrt => self.unary(SQRT, a, None),
            _ => unreachable!("`serves` lists no other operation"),
        }
    }

    fn push(&mut self, value: Value) -> Id {
        self.values.push((value, None));
        self.values.len() - 1
    }

    fn compute(&mut self, code: Code, arguments: [Option<Id>; 3], immediate: Option<u32>) -> Id {
        self.push(Value::Computed(Operation { code, arguments, immediate }))
    }

    fn unary(&mut self, code: Code, a: Id, immediate: Option<u32>) -> Id {
        self.compute(code, [None, Some(a), None], immediate)
    }

    fn binary(&mut self, code: Code, a: Id, b: Id) -> Id {
        self.compute(code, [Some(a), Some(b), None], None)
    }

    fn with_bits(&mut self, code: Code, a: Id, bits: u64) -> Id {
        let b = self.scalar(Scalar::Bits(bits));
        self.binary(code, a, b)
    }

    fn compare(&mut self, a: Id, predicate: u32, b: Id) -> Id {
        self.compute(COMPARE, [Some(a), Some(b), None], Some(predicate))
    }

    fn truth(&mut self, a: Id, predicate: u32, b: Id) -> Id {
        let mask = self.compare(a, predicate, b);
        self.with_bits(AND, mask, 1.0_f64.to_bits())
    }

    fn select(&mut self, mask: Id, set: Id, clear: Id) -> Id {
        self.compute(BLEND, [Some(clear), Some(set), Some(mask)], None)
    }

    fn read(&mut self, place: Place) -> Id {
        if let Place::Scalar(_) = place {
            return self.scalar(Scalar::Place(place));
        }
        if let Some(&(_, value)) = self.held.iter().find(|(held, _)| *held == place) {
            return value;
        }
        let column = self.column(place);
        let value = self.push(Value::Column(column));
        self.held.push((place, value));
        value
    }

    fn scalar(&mut self, scalar: Scalar) -> Id {
        let index = self.scalars.iter().position(|&known| known == scalar).unwrap_or_else(|| {
            let value = self.push(Value::Scalar(self.scalars.len()));
            self.spread.push(value);
            self.scalars.push(scalar);
            self.scalars.len() - 1
        });
        self.spread[index]
    }

    fn column(&mut self, place: Place) -> usize {
        self.columns.iter().position(|&(known, _)| known == place).unwrap_or_else(|| {
            self.columns.push((place, false));
            self.columns.len() - 1
        })
    }
}
