//! Loops whose length depends on the values. A loop is one step, and its body a program of its own.
//!
//! On a tape a loop is `Loop`, an `Input` for each variable, the body, a `Next` for each variable
//! that changes, `End`, and then its `Result`s. It turns while its first variable is not zero.

use std::cell::Cell;
use std::sync::Arc;

use super::decode::TapeError;
use super::kernels::{self, Operand};
use super::program::Place;
use super::{Frame, Instruction, Program, Registers, Table, Tape};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::dispatch;
use crate::memory::{Buffer, OutOfMemory};
use crate::random::Stream;
use crate::simd::{LANES, Level};

const MAX_TURNS: u32 = 1_000_000;
const MAX_DEPTH: usize = 16;
const MAX_VARIABLES: usize = 1 << 16;
/// The most turns of a loop and all those inside it, which would otherwise multiply.
const MAX_NESTED_TURNS: u32 = 10 * MAX_TURNS;
/// How often to look whether anything still changes.
const PATIENCE: u32 = 64;

thread_local! {
    /// The turns that are left to the outermost loop that this thread is in.
    static TURNS_LEFT: Cell<u32> = const { Cell::new(0) };
}

impl Tape {
    /// Checks that loops are well formed, and that values pass in and out by their variables alone.
    pub(super) fn check_loops(&self) -> Result<(), TapeError> {
        use Instruction::{End, Input, Loop, Next, Result};
        let all = &self.instructions;
        // The open loops, and for each instruction the loop whose body may read it.
        let (mut open, mut owners) = (Vec::<usize>::new(), Vec::with_capacity(all.len()));
        for (at, instruction) in all.iter().enumerate() {
            let (here, previous) = (open.last().copied(), at.checked_sub(1).map(|at| all[at]));
            let is_value = |value: u32, owner: Option<usize>| {
                let is_marker = matches!(all[value as usize], Loop(_) | Next(_) | End(_));
                owners[value as usize] == owner && !is_marker
            };
            let is_input = |input: u32, owner| {
                matches!(all[input as usize], Input(_)) && is_value(input, owner)
            };
            let fits = match *instruction {
                Loop(limit) => limit <= MAX_TURNS && open.len() < MAX_DEPTH,
                Input([value, before]) => {
                    matches!(previous, Some(Loop(_) | Input(_)))
                        && before as usize == at - 1
                        && here.is_some_and(|start| at - start <= MAX_VARIABLES)
                        && is_value(value, open.iter().rev().nth(1).copied())
                }
                Next([value, input]) => is_value(value, here) && is_input(input, here),
                End([last]) => is_input(last, here) && !matches!(all[last as usize + 1], Input(_)),
                Result([end, input]) => match (all[end as usize], previous) {
                    (End([last]), Some(End(_))) if end as usize == at - 1 => {
                        is_input(input, owners[last as usize])
                    }
                    (End([last]), Some(Result([same, _]))) if same == end => {
                        is_input(input, owners[last as usize])
                    }
                    _ => false,
                },
                Instruction::Constant(_) => true,
                _ if instruction.arguments().is_empty() => here.is_none(),
                _ => instruction.arguments().iter().all(|&value| is_value(value, here)),
            };
            if !fits {
                return Err(TapeError::Loop { at });
            }
            match instruction {
                Loop(_) => open.push(at),
                End(_) => drop(open.pop()),
                _ => {}
            }
            owners.push(open.last().copied());
        }
        let is_inside = |&at: &usize| owners[at].is_some() || matches!(all[at], End(_));
        match open.pop().or(self.outputs.iter().map(|&at| at as usize).find(is_inside)) {
            Some(at) => Err(TapeError::Loop { at }),
            None => Ok(()),
        }
    }

    /// Where the loop that ends at `end` begins, and the values that its variables start with.
    pub(super) fn loop_starts(&self, end: usize) -> (usize, Vec<u32>) {
        let (mut at, mut starts) = (self.instructions[end].arguments()[0] as usize, Vec::new());
        while let Instruction::Input([value, before]) = self.instructions[at] {
            starts.push(value);
            at = before as usize;
        }
        starts.reverse();
        (at, starts)
    }
}

#[derive(Debug)]
pub(super) struct Loop {
    /// From all the variables to the next values of those that change.
    body: Frame,
    limit: u32,
    is_outermost: bool,
    changing: Vec<usize>,
    pub starts: Vec<Place>,
    /// In the block stage, each variable that is read afterwards and where it goes.
    pub results: Vec<(usize, Place)>,
}

impl Loop {
    /// Compiles the loop between two instructions, for blocks if it `varies` and else for scalars.
    pub fn new(
        tape: &Tape,
        span: std::ops::Range<usize>,
        starts: Vec<Place>,
        varies: bool,
        (tables, is_outermost): (&Arc<[Table]>, bool),
    ) -> Result<Self, TapeError> {
        let Instruction::Loop(limit) = tape.instructions[span.start] else {
            unreachable!("the tape has been checked")
        };
        let (first, count) = (span.start as u32 + 1, starts.len());
        let (mut body, mut changing) = (Tape::default(), Vec::new());
        *(if varies { &mut body.n_varying } else { &mut body.n_shared }) = count;
        for (at, &instruction) in tape.instructions[first as usize..span.end].iter().enumerate() {
            body.instructions.push(match instruction {
                _ if at < count && varies => Instruction::Varying(at as u32),
                _ if at < count => Instruction::Shared(at as u32),
                Instruction::Next([value, input]) if ((input - first) as usize) < count => {
                    body.outputs.push(value - first);
                    changing.push((input - first) as usize);
                    Instruction::Constant(0.0)
                }
                _ => instruction.moved_back(first),
            });
        }
        let body = Frame::new(Arc::new(body.compile_checked(Arc::clone(tables), false)?));
        Ok(Self { body, limit, is_outermost, changing, starts, results: Vec::new() })
    }

    /// The room that it takes among a program's scalars, which begins with its variables.
    pub fn scalars(&self) -> impl Iterator<Item = f64> {
        self.body.program().scalars.iter().copied().chain(self.changing.iter().map(|_| 0.0))
    }

    pub fn cost(&self) -> usize {
        // Ten turns is a guess; it only decides whether threads are used.
        (self.body.program().cost() + self.changing.len()).saturating_mul(10).min(1 << 24)
    }

    /// The numbers of the turns that it may take.
    fn turns(&self) -> impl Iterator<Item = u32> {
        if self.is_outermost {
            TURNS_LEFT.set(MAX_NESTED_TURNS);
        }
        (1..=self.limit).take_while(|_| TURNS_LEFT.replace(TURNS_LEFT.get().saturating_sub(1)) > 0)
    }

    /// Runs it in the scalar stage, where its room begins at `offset`.
    #[inline(never)]
    pub fn run_scalar(&self, scalars: &mut [f64], offset: usize) {
        let program = self.body.program();
        let slot = |place: &Place| match *place {
            Place::Scalar(slot) => slot as usize,
            _ => unreachable!("a shared loop has only shared values"),
        };
        let (outer, room) = scalars.split_at_mut(offset);
        let (values, next) = room.split_at_mut(program.scalars.len());
        values.iter_mut().zip(&self.starts).for_each(|(value, start)| *value = outer[slot(start)]);
        let mut turns = self.turns();
        while values[0] != 0.0 && turns.next().is_some() {
            program.run_scalar(&program.scalar_steps, values);
            next.iter_mut().zip(&program.outputs).for_each(|(next, at)| *next = values[slot(at)]);
            self.changing.iter().zip(&*next).for_each(|(&variable, &next)| values[variable] = next);
        }
    }

    /// Runs it on a block, until no particle goes on. Those that have stopped keep their values.
    #[inline(never)]
    pub fn run<'a, 'b>(
        &self,
        level: Level,
        space: &'a mut Space,
        stream: &mut Stream,
        len: usize,
        read: impl Fn(Place) -> Operand<'b>,
    ) -> Columns<'a> {
        let (count, n_changing) = (self.starts.len(), self.changing.len());
        let (values, rest) = space.columns.split_at_mut(count * BLOCK);
        let (going, next) = rest.split_at_mut(BLOCK);
        for (column, &start) in values.chunks_mut(BLOCK).zip(&self.starts) {
            kernels::copy(read(start), &mut column[..len]);
        }
        let mut turns = self.turns();
        while let Some(last) = values[..len].iter().rposition(|&goes| goes != 0.0) {
            let Some(turn) = turns.next() else { break };
            let width = (last + 1).next_multiple_of(LANES);
            let inputs = Columns::new(values, BLOCK, count, width);
            let mut outputs = ColumnsMut::new(next, BLOCK, n_changing, width);
            self.body.run(level, &mut space.registers, stream, inputs, &mut outputs, &mut []);
            going[..width].copy_from_slice(&values[..width]);
            let updates = || self.changing.iter().zip(next.chunks(BLOCK));
            // The lanes that pad a block may be stuck, and would take every turn for nothing.
            let is_stuck = |(&variable, next): (&usize, &[f64])| {
                let now = &values[variable * BLOCK..];
                (0..width).all(|i| going[i] == 0.0 || now[i].to_bits() == next[i].to_bits())
            };
            if turn % PATIENCE == 0 && updates().all(is_stuck) {
                break;
            }
            dispatch!(level, _simd => for (&variable, next) in updates() {
                let column = &mut values[variable * BLOCK..][..width];
                for ((value, &next), &goes) in column.iter_mut().zip(next).zip(&*going) {
                    *value = if goes != 0.0 { next } else { *value };
                }
            });
        }
        Columns::new(values, BLOCK, count, len)
    }
}

/// One thread's working space for the loops of one depth.
#[derive(Debug)]
pub(super) struct Space {
    columns: Buffer,
    registers: Registers,
}

impl Space {
    /// Enough for any loop in the block stage of these programs, if they have one.
    pub fn new(programs: &[&Program]) -> Result<Option<Box<Self>>, OutOfMemory> {
        let loops = || {
            let all = programs.iter().flat_map(|program| &program.loops);
            all.filter(|it| it.body.program().n_varying > 0)
        };
        let Some(count) = loops().map(|it| it.starts.len() + 1 + it.changing.len()).max() else {
            return Ok(None);
        };
        let bodies: Vec<_> = loops().map(|it| it.body.program()).collect();
        let (columns, registers) = (Buffer::zeros(count * BLOCK)?, Registers::new(bodies)?);
        Ok(Some(Box::new(Self { columns, registers })))
    }
}
