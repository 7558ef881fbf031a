//! Merging an operation into the one that alone reads it, which saves a pass over every block.
//!
//! A fused operation gives the same bits as its parts. The parts that it replaces become dead code.

use super::Instruction::Apply;
use super::{Instruction, Op, Tape};

impl Tape {
    pub(super) fn fuse(&mut self, varies: &[bool]) {
        let uses = self.count_uses();
        for at in (0..self.instructions.len()).filter(|&at| varies[at] && uses[at] > 0) {
            // What stands at `value`, if it varies and has no reads but the `reads` by its absorber.
            let private = |value: u32, reads: u32| {
                let value = value as usize;
                (varies[value] && uses[value] == reads).then(|| self.instructions[value])
            };
            if let Some(fused) = fused(self.instructions[at], private) {
                self.instructions[at] = fused;
            }
        }
    }
}

fn fused(
    instruction: Instruction,
    private: impl Fn(u32, u32) -> Option<Instruction>,
) -> Option<Instruction> {
    match instruction {
        Apply(Op::Mul, [left, right, _]) if left == right => match private(left, 2)? {
            Apply(Op::Sub, gap) => Some(Apply(Op::SquaredGap, gap)),
            _ => None,
        },
        Apply(Op::Add, [left, right, _]) => {
            // The later term is preferred: its arguments are the fresher ones.
            let (earlier, later) = (left.min(right), left.max(right));
            [(later, earlier), (earlier, later)].into_iter().find_map(|(part, term)| match private(
                part, 1,
            )? {
                Apply(Op::SquaredGap, [a, b, _]) => Some(Apply(Op::SquaredGapAdd, [a, b, term])),
                Apply(Op::Mul, [a, b, _]) => Some(match private(a, 1) {
                    Some(Apply(Op::Mul, [same, scale, _])) if same == b => {
                        Apply(Op::ScaledSquareAdd, [b, scale, term])
                    }
                    _ => Apply(Op::MulAdd, [a, b, term]),
                }),
                _ => None,
            })
        }
        _ => None,
    }
}
