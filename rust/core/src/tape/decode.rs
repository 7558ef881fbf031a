//! A tape as it arrives from outside, and the checks that make it safe to compile.

use super::{Op, Read, Table};
use crate::memory::OutOfMemory;

#[derive(Debug, thiserror::Error)]
pub enum TapeError {
    #[error("instruction {at} has the unknown operation {name:?}")]
    UnknownOperation { at: usize, name: String },
    #[error("instruction {at} refers to {what} {index}, but there are only {available}")]
    OutOfRange { at: usize, what: &'static str, index: u32, available: usize },
    #[error("an output refers to instruction {index}, but there are only {available}")]
    MissingOutput { index: u32, available: usize },
    #[error(
        "a table must have 1 to 2^31 - 1 entries in whole rows, not {len} in rows of {columns}"
    )]
    TableShape { len: usize, columns: usize },
    #[error("the tape has {count} {what}; the limit is {limit}")]
    TooLarge { what: &'static str, count: usize, limit: usize },
    #[error("instruction {at} does not fit the loops around it, or they are too long or deep")]
    Loop { at: usize },
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

/// One value of a tape. Arguments are the numbers of earlier instructions.
#[derive(Clone, Copy, Debug)]
pub enum Instruction {
    Constant(f64),
    /// An input that differs from particle to particle.
    Varying(u32),
    /// An input that is the same for all particles.
    Shared(u32),
    /// A number that stays as it is until [`super::Frame::set_parameters`] is called.
    Parameter(u32),
    Normal,
    Uniform,
    Apply(Op, [u32; 3]),
    /// The third number is the table's.
    Read(Read, [u32; 3]),
    /// Begins a loop of at most this many turns.
    Loop(u32),
    /// A loop's variable: the value that it starts with, and the instruction before this one.
    Input([u32; 2]),
    /// A value, and the variable that takes it for the next turn.
    Next([u32; 2]),
    /// Ends a loop, whose last variable this is. Through that chain it reads all their starts.
    End([u32; 1]),
    /// The end of a loop, and the variable whose last value this is.
    Result([u32; 2]),
}

impl Instruction {
    pub(super) fn arguments(&self) -> &[u32] {
        match self {
            Instruction::Apply(op, arguments) => &arguments[..op.arity()],
            Instruction::Read(read, arguments) => &arguments[..read.arity()],
            Instruction::Input(both) | Instruction::Next(both) | Instruction::Result(both) => both,
            Instruction::End(last) => last,
            _ => &[],
        }
    }

    /// The same, on a tape that begins `by` instructions later.
    pub(super) fn moved_back(mut self, by: u32) -> Self {
        let count = self.arguments().len();
        let arguments: &mut [u32] = match &mut self {
            Instruction::Apply(_, all) | Instruction::Read(_, all) => &mut all[..count],
            Instruction::Input(both) | Instruction::Next(both) | Instruction::Result(both) => both,
            Instruction::End(last) => last,
            _ => &mut [],
        };
        arguments.iter_mut().for_each(|argument| *argument -= by);
        self
    }

    /// Decodes instruction number `at`. Its references are checked when the tape is compiled.
    pub fn decode(
        at: usize,
        name: &str,
        operands: [u32; 3],
        constants: &[f64],
    ) -> Result<Self, TapeError> {
        let first = operands[0];
        Ok(match name {
            "const" => {
                check_index(at, "constant", first, constants.len())?;
                Instruction::Constant(constants[first as usize])
            }
            "varying" => Instruction::Varying(first),
            "shared" => Instruction::Shared(first),
            "parameter" => Instruction::Parameter(first),
            "loop" => Instruction::Loop(first),
            "input" => Instruction::Input([first, (at as u32).wrapping_sub(1)]),
            "next" => Instruction::Next([first, operands[1]]),
            "end" => Instruction::End([first]),
            "result" => Instruction::Result([first, operands[1]]),
            "normal" => Instruction::Normal,
            "uniform" => Instruction::Uniform,
            _ => Op::from_name(name)
                .map(|op| Instruction::Apply(op, operands))
                .or(Read::from_name(name).map(|read| Instruction::Read(read, operands)))
                .ok_or_else(|| TapeError::UnknownOperation { at, name: name.into() })?,
        })
    }
}

#[derive(Debug, Default)]
pub struct Tape {
    pub instructions: Vec<Instruction>,
    pub tables: Vec<Table>,
    pub outputs: Vec<u32>,
    pub n_varying: usize,
    pub n_shared: usize,
}

impl Tape {
    /// The most instructions, and the most inputs or outputs, that a tape may have.
    pub const MAX_LENGTH: usize = 1 << 24;

    pub(super) fn check(&self) -> Result<(), TapeError> {
        let available = self.instructions.len();
        for (what, count) in [
            ("instructions", available),
            ("outputs", self.outputs.len()),
            ("varying inputs", self.n_varying),
            ("shared inputs", self.n_shared),
        ] {
            if count > Self::MAX_LENGTH {
                return Err(TapeError::TooLarge { what, count, limit: Self::MAX_LENGTH });
            }
        }
        for (at, instruction) in self.instructions.iter().enumerate() {
            for &argument in instruction.arguments() {
                check_index(at, "earlier instruction", argument, at)?;
            }
            match *instruction {
                Instruction::Varying(i) => check_index(at, "varying input", i, self.n_varying)?,
                Instruction::Shared(i) => check_index(at, "shared input", i, self.n_shared)?,
                Instruction::Read(_, [.., i]) => check_index(at, "table", i, self.tables.len())?,
                _ => {}
            }
        }
        match self.outputs.iter().find(|&&index| index as usize >= available) {
            Some(&index) => Err(TapeError::MissingOutput { index, available }),
            None => self.check_loops(),
        }
    }
}

fn check_index(
    at: usize,
    what: &'static str,
    index: u32,
    available: usize,
) -> Result<(), TapeError> {
    if (index as usize) < available {
        Ok(())
    } else {
        Err(TapeError::OutOfRange { at, what, index, available })
    }
}
