//! From a tape to a program: drop dead code, hoist what is shared, fuse, and assign registers.

use std::collections::HashMap;
use std::sync::Arc;

use super::loops::Loop;
use super::native::Native;
use super::program::{Action, BlockStep, Place, Program, ScalarStep};
use super::{Instruction, Op, Table, Tape, TapeError};

/// A register takes 2 KiB in every thread.
const MAX_REGISTERS: usize = 1 << 16;

impl Tape {
    pub fn compile(mut self) -> Result<Program, TapeError> {
        self.check()?;
        let tables = std::mem::take(&mut self.tables).into();
        self.compile_checked(tables, true)
    }

    /// Of a whole tape, or of a loop's body.
    pub(super) fn compile_checked(
        mut self,
        tables: Arc<[Table]>,
        is_whole: bool,
    ) -> Result<Program, TapeError> {
        let varies = self.varying_values();
        self.fuse(&varies);
        let mut compiler = Compiler::new(&self);
        for (at, &varies) in varies.iter().enumerate() {
            // A draw is made when it is first needed, so that it holds a register only briefly.
            let drawn = matches!(self.instructions[at], Instruction::Normal | Instruction::Uniform);
            if compiler.uses[at] == 0 || drawn || compiler.places[at].is_some() {
                continue;
            }
            match self.instructions[at] {
                Instruction::Loop(_) | Instruction::Input(_) => {}
                Instruction::End(_) => compiler.emit_loop(at, varies, (&tables, is_whole))?,
                _ => drop(compiler.emit(at, varies)),
            }
        }
        let program = compiler.finish();
        if program.n_registers > MAX_REGISTERS {
            let (what, count) = ("values alive at once", program.n_registers);
            return Err(TapeError::TooLarge { what, count, limit: MAX_REGISTERS });
        }
        let native = Native::new(&program.block_steps, program.n_registers);
        let mut program = Program { tables, native, ..program };
        let mut scalars = std::mem::take(&mut program.scalars);
        program.run_scalar(&program.setup_steps, &mut scalars);
        Ok(Program { scalars, ..program })
    }

    fn varying_values(&self) -> Vec<bool> {
        let mut varies = Vec::with_capacity(self.instructions.len());
        for instruction in &self.instructions {
            varies.push(match instruction {
                Instruction::Varying(_) | Instruction::Normal | Instruction::Uniform => true,
                _ => instruction.arguments().iter().any(|&argument| varies[argument as usize]),
            });
        }
        varies
    }

    /// How often each value is read, by outputs and by the instructions that they need.
    pub(super) fn count_uses(&self) -> Vec<u32> {
        let mut uses = vec![0; self.instructions.len()];
        self.outputs.iter().for_each(|&output| uses[output as usize] += 1);
        for (at, instruction) in self.instructions.iter().enumerate().rev() {
            if uses[at] > 0 {
                instruction.arguments().iter().for_each(|&argument| uses[argument as usize] += 1);
            }
        }
        uses
    }
}

struct Compiler<'a> {
    tape: &'a Tape,
    /// Reads of each value that are still to come.
    uses: Vec<u32>,
    places: Vec<Option<Place>>,
    /// The first output that each value is, if any: it is then computed in place.
    output_of: Vec<Option<u32>>,
    /// For each angle, the instructions that take its sine and its cosine.
    trigonometry: HashMap<u32, [Option<usize>; 2]>,
    free: Vec<u32>,
    /// For each scalar slot, whether it depends on the shared inputs.
    by_row: Vec<bool>,
    program: Program,
}

impl<'a> Compiler<'a> {
    fn new(tape: &'a Tape) -> Self {
        let mut output_of = vec![None; tape.instructions.len()];
        for (output, &value) in tape.outputs.iter().enumerate().rev() {
            output_of[value as usize] = Some(output as u32);
        }
        let program = Program {
            n_varying: tape.n_varying,
            n_shared: tape.n_shared,
            scalars: vec![0.0; tape.n_shared],
            ..Program::default()
        };
        let places = vec![None; tape.instructions.len()];
        let uses = tape.count_uses();
        let mut trigonometry: HashMap<u32, [Option<usize>; 2]> = HashMap::new();
        for (at, instruction) in
            tape.instructions.iter().enumerate().filter(|&(at, _)| uses[at] > 0)
        {
            if let Instruction::Apply(op @ (Op::Sin | Op::Cos), [angle, ..]) = *instruction {
                trigonometry.entry(angle).or_default()[usize::from(op == Op::Cos)]
                    .get_or_insert(at);
            }
        }
        Self {
            tape,
            uses,
            places,
            output_of,
            trigonometry,
            free: Vec::new(),
            by_row: vec![true; tape.n_shared],
            program,
        }
    }

    fn emit(&mut self, at: usize, varies: bool) -> Place {
        let place = match self.tape.instructions[at] {
            Instruction::Constant(value) => Place::Scalar(self.new_scalar(value)),
            Instruction::Shared(index) => Place::Scalar(index),
            Instruction::Parameter(index) => {
                let slot = self.new_scalar(f64::NAN);
                self.program.parameters.push((slot, index));
                Place::Scalar(slot)
            }
            Instruction::Varying(index) => Place::Input(index),
            Instruction::Normal => self.block_step(at, Action::Normal),
            Instruction::Uniform => self.block_step(at, Action::Uniform),
            Instruction::Apply(Op::Sin | Op::Cos, [angle, ..])
                if varies && self.sin_cos(at, angle) =>
            {
                self.place(at as u32)
            }
            Instruction::Apply(op, _) if varies => self.block_step(at, Action::Apply(op)),
            Instruction::Apply(op, _) => self.scalar_step(at, Action::Apply(op)),
            Instruction::Read(read, [.., table]) if varies => {
                self.block_step(at, Action::Read(read, table))
            }
            Instruction::Read(read, [.., table]) => self.scalar_step(at, Action::Read(read, table)),
            _ => unreachable!("a loop is emitted whole"),
        };
        self.places[at] = Some(place);
        place
    }

    /// Emits the loop that ends at `end` as one step, and gives its results their places.
    fn emit_loop(
        &mut self,
        end: usize,
        varies: bool,
        context: (&Arc<[Table]>, bool),
    ) -> Result<(), TapeError> {
        let (begin, values) = self.tape.loop_starts(end);
        let starts = values.iter().map(|&value| self.place(value)).collect();
        let mut new = Loop::new(self.tape, begin..end, starts, varies, context)?;
        let (action, offset) =
            (Action::Loop(self.program.loops.len() as u32), self.program.scalars.len() as u32);
        if varies {
            values.iter().for_each(|&value| self.release(value));
            let (arguments, target) = ([Place::Unused; 3], Place::Unused);
            self.program.block_steps.push(BlockStep { action, arguments, target });
        } else {
            let is_by_row =
                |start: &Place| matches!(*start, Place::Scalar(slot) if self.by_row[slot as usize]);
            let by_row = new.starts.iter().any(is_by_row);
            self.program.scalars.extend(new.scalars());
            self.by_row.resize(self.program.scalars.len(), by_row);
            let Program { scalar_steps, setup_steps, .. } = &mut self.program;
            let step = ScalarStep { action, arguments: [0; 3], target: offset };
            if by_row { scalar_steps } else { setup_steps }.push(step);
        }
        for (at, &instruction) in self.tape.instructions.iter().enumerate().skip(end + 1) {
            let Instruction::Result([_, input]) = instruction else { break };
            let variable = input as usize - begin - 1;
            if !varies {
                self.places[at] = Some(Place::Scalar(offset + variable as u32));
            } else if self.uses[at] > 0 {
                let target = self.target(at);
                self.places[at] = Some(target);
                new.results.push((variable, target));
            }
        }
        self.program.loops.push(new);
        Ok(())
    }

    /// Only draws have no place yet when they are first read.
    fn place(&mut self, value: u32) -> Place {
        self.places[value as usize].unwrap_or_else(|| self.emit(value as usize, true))
    }

    fn new_scalar(&mut self, value: f64) -> u32 {
        self.by_row.push(false);
        self.program.scalars.push(value);
        self.program.scalars.len() as u32 - 1
    }

    fn scalar_step(&mut self, at: usize, action: Action) -> Place {
        let (mut arguments, mut by_row) = ([0; 3], false);
        for (slot, &value) in arguments.iter_mut().zip(self.tape.instructions[at].arguments()) {
            let Place::Scalar(index) = self.place(value) else {
                unreachable!("a shared value has only shared arguments")
            };
            *slot = index;
            by_row |= self.by_row[index as usize];
        }
        let target = self.new_scalar(0.0);
        self.by_row[target as usize] = by_row;
        let Program { scalar_steps, setup_steps, .. } = &mut self.program;
        if by_row { scalar_steps } else { setup_steps }.push(ScalarStep {
            action,
            arguments,
            target,
        });
        Place::Scalar(target)
    }

    /// The target is chosen before the arguments are released, so it never is one of them.
    fn block_step(&mut self, at: usize, action: Action) -> Place {
        let values = self.tape.instructions[at].arguments();
        let mut arguments = [Place::Unused; 3];
        for (slot, &value) in arguments.iter_mut().zip(values) {
            *slot = self.place(value);
        }
        let target = self.target(at);
        values.iter().for_each(|&value| self.release(value));
        self.program.block_steps.push(BlockStep { action, arguments, target });
        target
    }

    /// Emits the sine and the cosine together, for little more than the cost of one, if `at` is
    /// one of such a pair.
    fn sin_cos(&mut self, at: usize, angle: u32) -> bool {
        let [Some(sine), Some(cosine)] = self.trigonometry[&angle] else { return false };
        if at != sine && at != cosine {
            return false;
        }
        let arguments = [self.place(angle), self.target(cosine), Place::Unused];
        let target = self.target(sine);
        (self.places[sine], self.places[cosine]) = (Some(target), Some(arguments[1]));
        self.release(angle);
        self.release(angle);
        self.program.block_steps.push(BlockStep { action: Action::SinCos, arguments, target });
        true
    }

    fn target(&mut self, at: usize) -> Place {
        match self.output_of[at] {
            Some(output) => Place::Output(output),
            None => Place::Register(self.free.pop().unwrap_or_else(|| {
                self.program.n_registers += 1;
                self.program.n_registers as u32 - 1
            })),
        }
    }

    /// Notes one read of a value, and frees its register after the last.
    fn release(&mut self, value: u32) {
        self.uses[value as usize] -= 1;
        if let (0, Some(Place::Register(register))) =
            (self.uses[value as usize], self.places[value as usize])
        {
            self.free.push(register);
        }
    }

    fn finish(mut self) -> Program {
        for (output, &value) in self.tape.outputs.iter().enumerate() {
            let (source, target) = (self.place(value), Place::Output(output as u32));
            if source != target {
                let arguments = [source, Place::Unused, Place::Unused];
                self.program.block_steps.push(BlockStep {
                    action: Action::Copy,
                    arguments,
                    target,
                });
            }
            self.program.outputs.push(source);
        }
        self.program
    }
}
