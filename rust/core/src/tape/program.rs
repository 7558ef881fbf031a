//! A compiled tape, and the interpreter that runs it.

use super::kernels::{self, Operand};
use super::loops::{Loop, Space};
use super::native::Native;
use super::{Op, Read, Table};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::dispatch;
use crate::math;
use crate::memory::{Buffer, OutOfMemory};
use crate::random::Stream;
use crate::simd::{LANES, Level};

/// Where a value is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Unused,
    Scalar(u32),
    Input(u32),
    Output(u32),
    Register(u32),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    Apply(Op),
    Read(Read, u32),
    Normal,
    Uniform,
    Copy,
    /// The sine goes to the target, and the cosine to the place of the second argument.
    SinCos,
    /// One of the program's loops, which itself lists the places that it reads and writes.
    Loop(u32),
}

#[derive(Debug)]
pub(super) struct ScalarStep {
    pub action: Action,
    pub arguments: [u32; 3],
    pub target: u32,
}

/// The target is an output or a register, and never one of the arguments.
#[derive(Debug)]
pub(super) struct BlockStep {
    pub action: Action,
    pub arguments: [Place; 3],
    pub target: Place,
}

/// Immutable, so any number of filters and threads can share one.
#[derive(Debug, Default)]
pub struct Program {
    pub(super) n_varying: usize,
    pub(super) n_shared: usize,
    pub(super) n_registers: usize,
    /// Room for the shared inputs, then constants and room for the scalar stage's results.
    pub(super) scalars: Vec<f64>,
    /// The slot and the index of each parameter.
    pub(super) parameters: Vec<(u32, u32)>,
    /// What depends on the parameters alone, and so is not computed again for each row.
    pub(super) setup_steps: Vec<ScalarStep>,
    pub(super) scalar_steps: Vec<ScalarStep>,
    pub(super) block_steps: Vec<BlockStep>,
    pub(super) native: Native,
    pub(super) outputs: Vec<Place>,
    pub(super) loops: Vec<Loop>,
    pub(super) tables: std::sync::Arc<[Table]>,
}

/// One thread's working space for the block stage.
#[derive(Debug)]
pub struct Registers(Buffer, Option<Box<Space>>);

impl Registers {
    /// Enough for any one of `programs`.
    pub fn new<'a>(programs: impl IntoIterator<Item = &'a Program>) -> Result<Self, OutOfMemory> {
        let programs: Vec<_> = programs.into_iter().collect();
        let count = programs.iter().map(|program| program.n_registers).max().unwrap_or(0);
        // The extra one is where a kernel spreads a scalar argument over a block.
        Ok(Self(Buffer::zeros((count + 1) * BLOCK)?, Space::new(&programs)?))
    }
}

impl Program {
    pub fn n_varying(&self) -> usize {
        self.n_varying
    }

    pub fn n_shared(&self) -> usize {
        self.n_shared
    }

    pub fn n_outputs(&self) -> usize {
        self.outputs.len()
    }

    /// One more than the highest index of a parameter that it reads.
    pub fn n_parameters(&self) -> usize {
        self.parameters.iter().map(|&(_, index)| index as usize + 1).max().unwrap_or(0)
    }

    pub(super) fn run_scalar(&self, steps: &[ScalarStep], scalars: &mut [f64]) {
        for step in steps {
            let [a, b, c] = step.arguments.map(|slot| scalars[slot as usize]);
            scalars[step.target as usize] = match step.action {
                Action::Apply(op) => op.apply([a, b, c]),
                Action::Read(read, table) => self.tables[table as usize].read(read, a, b),
                Action::Loop(index) => {
                    self.loops[index as usize].run_scalar(scalars, step.target as usize);
                    continue;
                }
                _ => unreachable!("draws and copies belong to the block stage"),
            };
        }
    }

    /// How many steps of the block stage run as machine code.
    pub fn n_native_steps(&self) -> usize {
        self.native.n_steps()
    }

    /// The same program without its machine code, as an oracle. Its loops keep their own.
    pub fn interpreted(self) -> Self {
        Self { native: Native::new(&[], 0), ..self }
    }

    /// Roughly what one particle costs, in additions; for deciding whether threads pay.
    pub fn cost(&self) -> usize {
        let cost = |step: &BlockStep| match step.action {
            Action::Apply(Op::Add | Op::Sub | Op::Mul | Op::MulAdd) | Action::Copy => 1,
            Action::Loop(index) => self.loops[index as usize].cost(),
            _ => 5,
        };
        self.block_steps.iter().map(cost).sum()
    }
}

/// A program together with one row's scalars.
#[derive(Clone, Debug)]
pub struct Frame {
    program: std::sync::Arc<Program>,
    scalars: Vec<f64>,
}

impl Frame {
    pub fn new(program: std::sync::Arc<Program>) -> Self {
        Self { scalars: program.scalars.clone(), program }
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    /// Runs the scalar stage on a row's shared inputs.
    #[inline]
    pub fn prepare(&mut self, shared: &[f64]) {
        self.shared_mut().copy_from_slice(shared);
        self.refresh();
    }

    /// The shared inputs, for a caller that assembles them in place and then calls `refresh`.
    #[inline]
    pub fn shared_mut(&mut self) -> &mut [f64] {
        &mut self.scalars[..self.program.n_shared]
    }

    /// Runs the scalar stage on the shared inputs as they stand.
    pub fn refresh(&mut self) {
        self.program.run_scalar(&self.program.scalar_steps, &mut self.scalars);
    }

    /// They count from the next `prepare` or `refresh`. A parameter without a value is NaN.
    pub fn set_parameters(&mut self, values: &[f64]) {
        for &(slot, index) in &self.program.parameters {
            self.scalars[slot as usize] = values.get(index as usize).copied().unwrap_or(f64::NAN);
        }
        self.program.run_scalar(&self.program.setup_steps, &mut self.scalars);
    }

    /// The outputs after the scalar stage. One that depends on the particle reads as NaN.
    ///
    /// A program whose inputs are all shared is thus a plain function of one point.
    #[inline]
    pub fn scalar_outputs(&self) -> impl ExactSizeIterator<Item = f64> {
        self.program.outputs.iter().map(|place| match *place {
            Place::Scalar(slot) => self.scalars[slot as usize],
            _ => f64::NAN,
        })
    }

    /// Runs the block stage on up to [`BLOCK`] particles, a multiple of [`LANES`] of them.
    ///
    /// Outputs fill the columns of `outputs`. A program may have one output more, such as a
    /// log-weight, which goes to `score`.
    pub fn run(
        &self,
        level: Level,
        registers: &mut Registers,
        stream: &mut Stream,
        inputs: Columns,
        outputs: &mut ColumnsMut,
        score: &mut [f64],
    ) {
        let program = &*self.program;
        let (len, n_columns) = (inputs.rows(), outputs.view().count());
        assert!(len <= BLOCK && len.is_multiple_of(LANES) && outputs.view().rows() == len);
        assert!(match program.n_outputs().checked_sub(n_columns) {
            Some(0) => true,
            Some(1) => score.len() >= len,
            _ => false,
        });
        let Registers(registers, space) = registers;
        let (spare, registers) = registers.split_at_mut(BLOCK);
        let spare = &mut spare[..len];
        let registers = ColumnsMut::new(registers, BLOCK, program.n_registers, len);
        let (scalars, score) = (&self.scalars[..], score.as_mut_ptr());
        let places = Places { scalars, inputs, outputs, registers, score };
        // SAFETY: a step's borrows end with the step.
        let steps = unsafe { program.native.around(level, &program.block_steps, &places) };
        dispatch!(level, simd => for step in steps {
            if let Action::Loop(index) = step.action {
                let space = space.as_mut().expect("the registers were made for this program");
                places.run_loop(&program.loops[index as usize], level, space, stream);
                continue;
            }
            let [a, b, c] = step.arguments;
            // SAFETY: the compiler never makes a step's target one of its arguments, nor the two
            // results of `SinCos` one place; and these borrows end with the step.
            let (a, out) = unsafe { (places.read(a), places.write(step.target)) };
            if let (Action::SinCos, Operand::Block(angles)) = (step.action, a) {
                // SAFETY: as above.
                math::sin_cos(level, angles, out, unsafe { places.write(b) });
                continue;
            }
            // SAFETY: as above.
            let (b, c) = unsafe { (places.read(b), places.read(c)) };
            match step.action {
                Action::Apply(op) => kernels::apply(simd, level, op, (a, b, c), out, spare),
                Action::Read(read, table) => {
                    kernels::read(simd, (&program.tables[table as usize], read), (a, b), out, spare)
                }
                Action::Normal => stream.fill_normal(level, out),
                Action::Uniform => stream.fill_uniform(level, out),
                Action::Copy => kernels::copy(a, out),
                Action::SinCos | Action::Loop(_) => unreachable!("these are handled above"),
            }
        });
    }
}

/// All that one run of the block stage borrows. Every block has as many rows as `inputs`.
pub(super) struct Places<'a> {
    scalars: &'a [f64],
    pub inputs: Columns<'a>,
    outputs: &'a ColumnsMut<'a>,
    registers: ColumnsMut<'a>,
    score: *mut f64,
}

impl<'a> Places<'a> {
    fn run_loop(&self, it: &Loop, level: Level, space: &mut Space, stream: &mut Stream) {
        // SAFETY: the loop works on copies, so it writes no place while it reads its starts.
        let read = |place| unsafe { self.read(place) };
        let last = it.run(level, space, stream, self.inputs.rows(), read);
        for &(variable, place) in &it.results {
            // SAFETY: no other place is borrowed any more.
            unsafe { self.write(place) }.copy_from_slice(last.column(variable));
        }
    }

    #[inline(always)]
    pub(super) fn address(&self, place: Place) -> *mut f64 {
        match place {
            Place::Register(index) => self.registers.column_pointer(index as usize),
            Place::Output(index) if index as usize == self.outputs.view().count() => self.score,
            Place::Output(index) => self.outputs.column_pointer(index as usize),
            _ => unreachable!("only outputs and registers are written"),
        }
    }

    /// # Safety
    /// The place must not be written while the result lives.
    #[inline(always)]
    pub(super) unsafe fn read(&self, place: Place) -> Operand<'a> {
        Operand::Block(match place {
            Place::Unused => return Operand::Scalar(0.0),
            Place::Scalar(slot) => return Operand::Scalar(self.scalars[slot as usize]),
            Place::Input(index) => self.inputs.column(index as usize),
            // SAFETY: the address is of a block that the run borrows exclusively.
            _ => unsafe { std::slice::from_raw_parts(self.address(place), self.inputs.rows()) },
        })
    }

    /// # Safety
    /// The place must not be read or written in any other way while the result lives.
    #[inline(always)]
    unsafe fn write(&self, place: Place) -> &'a mut [f64] {
        // SAFETY: the address is of a block that the run borrows exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.address(place), self.inputs.rows()) }
    }
}
