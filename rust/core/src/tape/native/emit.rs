//! Register allocation, and the encoding of a kernel's loop.
//!
//! The sixteen vector registers are a cache. When they are full, the value whose next use is the
//! farthest off makes way, as in Belady's rule.

use std::mem::offset_of;

use iced_x86::Register::{self, R8, R9, R10, R11, RAX, RCX, RDI, RDX, RSI};
use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand};

use super::lower::{Body, MOVE, Operation, Value};
use super::{Context, LOCKSTEP, PLACES, SLOTS};

const VECTOR: usize = 32;
const STORE: Code = Code::VEX_Vmovupd_ymmm256_ymm;

// All of these are the callee's to change in the System V convention.
const CONTEXT: Register = RDI;
const END: Register = RSI;
const OFFSET: Register = RCX;
/// The addresses of the first columns stay here, and the others take turns in `RAX`.
const ADDRESSES: [Register; 5] = [RDX, R8, R9, R10, R11];

/// Where a value is in memory.
#[derive(Clone, Copy)]
enum Home {
    Slot(usize),
    Column { column: usize, vector: usize },
}

/// One vector of one value.
#[derive(Clone, Default)]
struct Vector {
    register: Option<usize>,
    home: Option<Home>,
    /// The instructions that will read it, the next one last.
    reads: Vec<usize>,
}

pub struct Assembler {
    encoder: Encoder,
    len: usize,
}

impl Assembler {
    pub fn new() -> Self {
        Self { encoder: Encoder::new(64), len: 0 }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.encoder.take_buffer()
    }

    /// Adds a function of a [`Context`] and the size of a column in bytes, which must be a
    /// positive multiple of `LOCKSTEP` vectors. Returns where it starts.
    pub fn function(&mut self, body: &Body) -> usize {
        let entry = self.len;
        assert!(body.scalars.len() <= SLOTS && body.columns.len() <= PLACES);
        for (column, &register) in ADDRESSES.iter().enumerate().take(body.columns.len()) {
            self.load_address(register, column);
        }
        self.put(Instruction::with2(Code::Mov_r32_imm32, Register::ECX, 0));
        let top = self.len as u64;
        Allocator::new(self, body).turn(body);
        self.put(Instruction::with2(Code::Add_rm64_imm32, OFFSET, (LOCKSTEP * VECTOR) as i32));
        self.put(Instruction::with2(Code::Cmp_r64_rm64, OFFSET, END));
        self.put(Instruction::with_branch(Code::Jb_rel32_64, top));
        self.put(Ok(Instruction::with(Code::VEX_Vzeroupper)));
        self.put(Ok(Instruction::with(Code::Retnq)));
        entry
    }

    fn load_address(&mut self, register: Register, column: usize) {
        let at = offset_of!(Context, columns) + column * size_of::<usize>();
        let entry = MemoryOperand::with_base_displ(CONTEXT, at as i64);
        self.put(Instruction::with2(Code::Mov_r64_rm64, register, entry));
    }

    fn put(&mut self, instruction: Result<Instruction, IcedError>) {
        let encoded = instruction.and_then(|it| self.encoder.encode(&it, self.len as u64));
        self.len += encoded.expect("the operands suit the instruction");
    }
}

struct Allocator<'a> {
    assembler: &'a mut Assembler,
    /// Vector `v` of value `i` is number `i * LOCKSTEP + v`.
    vectors: Vec<Vector>,
    /// The vector that each register holds.
    registers: [Option<usize>; 16],
    n_scalars: usize,
    n_slots: usize,
    free_slots: Vec<usize>,
    /// The column whose address is in `RAX`.
    addressed: Option<usize>,
}

fn ymm(register: usize) -> Register {
    Register::YMM0 + register as u32
}

/// Each instruction of a turn: its result's number, its operation on the numbers of vectors, and
/// where the result is stored.
fn instructions(body: &Body) -> impl DoubleEndedIterator<Item = (usize, Operation, Option<Home>)> {
    (0..body.values.len() * LOCKSTEP).filter_map(|number| {
        let (Value::Computed(mut operation), column) = body.values[number / LOCKSTEP] else {
            return None;
        };
        let vector = number % LOCKSTEP;
        for id in operation.arguments.iter_mut().flatten() {
            let shared = matches!(body.values[*id].0, Value::Scalar(_));
            *id = *id * LOCKSTEP + if shared { 0 } else { vector };
        }
        Some((number, operation, column.map(|column| Home::Column { column, vector })))
    })
}

impl<'a> Allocator<'a> {
    fn new(assembler: &'a mut Assembler, body: &Body) -> Self {
        let mut vectors = vec![Vector::default(); body.values.len() * LOCKSTEP];
        for (number, vector) in vectors.iter_mut().enumerate() {
            vector.home = match body.values[number / LOCKSTEP].0 {
                Value::Scalar(slot) => Some(Home::Slot(slot)),
                Value::Column(column) => Some(Home::Column { column, vector: number % LOCKSTEP }),
                Value::Computed(_) => None,
            };
        }
        for (number, operation, _) in instructions(body).rev() {
            operation.arguments.iter().flatten().for_each(|&it| vectors[it].reads.push(number));
        }
        let (n_scalars, registers, free_slots) = (body.scalars.len(), [None; 16], Vec::new());
        Self {
            assembler,
            vectors,
            registers,
            n_scalars,
            n_slots: n_scalars,
            free_slots,
            addressed: None,
        }
    }

    fn turn(mut self, body: &Body) {
        for (result, operation, column) in instructions(body) {
            self.compute(result, operation);
            // The column's old value is dead by now: no step's target is one of its arguments.
            if let Some(column) = column {
                self.store(result, column);
            }
            self.drop_if_dead(result);
        }
    }

    fn compute(&mut self, result: usize, mut operation: Operation) {
        let absent = |it: Option<usize>| it.is_some_and(|it| self.vectors[it].register.is_none());
        if operation.commutes()
            && absent(operation.arguments[0])
            && operation.arguments[1].is_some_and(|second| !self.stays_in_memory(second))
        {
            operation.arguments.swap(0, 1);
        }
        let Operation { code, arguments, immediate } = operation;
        // The arguments have the nearest use of all, so loading one cannot push out another.
        let [first, mask] = [arguments[0], arguments[2]].map(|it| it.map(|it| self.load(it)));
        let second = arguments[1].expect("every operation has this argument");
        let second = match self.vectors[second].home {
            Some(home) if self.stays_in_memory(second) => Err(home),
            _ => Ok(self.load(second)),
        };
        for &argument in arguments.iter().flatten() {
            self.vectors[argument].reads.pop();
        }
        // A slot that this instruction reads must not be given to what makes way for its result.
        let in_memory = |it: usize| self.vectors[it].register.is_none();
        let late = arguments[1].filter(|&it| in_memory(it));
        for &argument in arguments.iter().flatten().filter(|&&it| Some(it) != late) {
            self.drop_if_dead(argument);
        }
        let target = self.occupy(result);
        late.into_iter().for_each(|argument| self.drop_if_dead(argument));
        macro_rules! with {
            ($second:expr) => {
                match (first, mask, immediate) {
                    (None, _, None) => Instruction::with2(code, target, $second),
                    (None, _, Some(number)) => Instruction::with3(code, target, $second, number),
                    (Some(a), None, None) => Instruction::with3(code, target, a, $second),
                    (Some(a), None, Some(it)) => Instruction::with4(code, target, a, $second, it),
                    (Some(a), Some(mask), _) => Instruction::with4(code, target, a, $second, mask),
                }
            };
        }
        let instruction = match second {
            Ok(register) => with!(register),
            Err(home) => with!(self.operand(home)),
        };
        self.assembler.put(instruction);
    }

    /// Whether a vector is better read from memory by the instruction than loaded first.
    fn stays_in_memory(&self, number: usize) -> bool {
        let Vector { register, reads, .. } = &self.vectors[number];
        register.is_none() && (reads.len() == 1 || !self.registers.contains(&None))
    }

    fn load(&mut self, number: usize) -> Register {
        if let Some(register) = self.vectors[number].register {
            return ymm(register);
        }
        let register = self.occupy(number);
        let source = self.operand(self.vectors[number].home.expect("it was stored to make way"));
        self.assembler.put(Instruction::with2(MOVE, register, source));
        register
    }

    fn store(&mut self, number: usize, home: Home) {
        let register = ymm(self.vectors[number].register.expect("it is in a register"));
        let target = self.operand(home);
        self.assembler.put(Instruction::with2(STORE, target, register));
        self.vectors[number].home = Some(home);
    }

    fn occupy(&mut self, number: usize) -> Register {
        let next_read = |register: &usize| {
            self.registers[*register].map_or(usize::MAX, |held| {
                *self.vectors[held].reads.last().expect("a dead vector holds no register")
            })
        };
        let free = self.registers.iter().position(Option::is_none);
        let register = free.or_else(|| (0..16).max_by_key(next_read)).expect("there are sixteen");
        if let Some(held) = self.registers[register].replace(number) {
            if self.vectors[held].home.is_none() {
                let slot = self.free_slots.pop().unwrap_or(self.n_slots);
                self.n_slots = self.n_slots.max(slot + 1);
                self.store(held, Home::Slot(slot));
            }
            self.vectors[held].register = None;
        }
        self.vectors[number].register = Some(register);
        ymm(register)
    }

    fn drop_if_dead(&mut self, number: usize) {
        let vector = &mut self.vectors[number];
        if vector.reads.is_empty() {
            if let Some(register) = vector.register.take() {
                self.registers[register] = None;
            }
            if let Some(Home::Slot(slot)) = vector.home.take()
                && slot >= self.n_scalars
            {
                self.free_slots.push(slot);
            }
        }
    }

    /// Every access to a vector in memory goes through here.
    fn operand(&mut self, home: Home) -> MemoryOperand {
        match home {
            Home::Slot(slot) => {
                assert!(slot < SLOTS);
                let at = offset_of!(Context, slots) + slot * VECTOR;
                MemoryOperand::with_base_displ(CONTEXT, at as i64)
            }
            Home::Column { column, vector } => {
                let base = ADDRESSES.get(column).copied().unwrap_or(RAX);
                if base == RAX && self.addressed.replace(column) != Some(column) {
                    self.assembler.load_address(RAX, column);
                }
                let at = (vector * VECTOR) as i64;
                MemoryOperand::with_base_index_scale_displ_size(base, OFFSET, 1, at, 1)
            }
        }
    }
}
