//! Generated machine code against the interpreter.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use motes_core::columns::{BLOCK, Columns, ColumnsMut};
use motes_core::random::Stream;
use motes_core::simd::{LANES, Level};
use motes_core::tape::{Frame, Instruction, Op, Program, Registers, Tape};

use super::{below, number};

const INPUTS: usize = 7;
/// Room between the columns, which must stay as it was.
const STRIDE: usize = BLOCK + LANES;
const UNTOUCHED: f64 = 12345.678;

/// Mostly arithmetic. A long `reach` keeps more values alive than there are registers.
fn random_tape(seed: u64) -> Tape {
    use Op::*;
    let stream = &mut Stream::new(seed, 1, 0);
    let common = [Add, Add, Add, Sub, Sub, Mul, Mul, Mul, Div, Min, Max, Select];
    let rare = [
        Neg,
        Abs,
        Sign,
        CopySign,
        Less,
        LessEqual,
        Equal,
        NotEqual,
        Floor,
        Ceil,
        Trunc,
        Rint,
        Sqrt,
        MulAdd,
        ScaledSquareAdd,
        SquaredGap,
        SquaredGapAdd,
    ];
    let (len, reach) = (10 + below(stream, 300), 2 << below(stream, 6));
    let barriers = [0, 1, 6][below(stream, 3)];
    let mut instructions: Vec<_> = (0..INPUTS as u32).map(Instruction::Varying).collect();
    instructions.push(Instruction::Shared(0));
    for at in INPUTS + 1..len {
        let mut arguments = [0; 3].map(|_| match below(stream, 5) {
            0 => below(stream, INPUTS + 1) as u32,
            _ => (at - 1 - below(stream, at.min(reach))) as u32,
        });
        instructions.push(match below(stream, 40) {
            kind if kind < barriers => match below(stream, 4) {
                0 => Instruction::Normal,
                which => {
                    Instruction::Apply([Sin, Cos, Atan][which - 1], [at as u32 / 4 * 4 - 1; 3])
                }
            },
            6..10 => Instruction::Constant(number(stream)),
            10..22 => {
                let op = rare[below(stream, rare.len())];
                if op == CopySign {
                    // Which of two NaNs an operation passes on, and so its sign, is unspecified.
                    arguments[1] %= INPUTS as u32;
                }
                Instruction::Apply(op, arguments)
            }
            _ => Instruction::Apply(common[below(stream, common.len())], arguments),
        });
    }
    let n_outputs = 1 + below(stream, 40);
    let outputs = (0..n_outputs).map(|_| (len - 1 - below(stream, len.min(60))) as u32).collect();
    Tape { instructions, outputs, n_varying: INPUTS, n_shared: 1, ..Tape::default() }
}

/// The outputs with the room around them, the last one being a score. All NaNs are made alike.
fn run(program: Program, seed: u64, rows: usize, n_inputs: usize) -> Vec<u64> {
    let stream = &mut Stream::new(seed, 2, 0);
    let given: Vec<f64> = (0..n_inputs * STRIDE).map(|_| number(stream)).collect();
    let n_columns = program.n_outputs() - 1;
    let mut out = vec![UNTOUCHED; LANES + (n_columns + 1) * STRIDE];
    let registers = &mut Registers::new([&program]).unwrap();
    let mut frame = Frame::new(Arc::new(program));
    frame.prepare(&[number(stream)]);
    let (columns, score) = out[LANES..].split_at_mut(n_columns * STRIDE);
    let outputs = &mut ColumnsMut::new(columns, STRIDE, n_columns, rows);
    let inputs = Columns::new(&given, STRIDE, n_inputs, rows);
    frame.run(Level::active(), registers, stream, inputs, outputs, &mut score[..rows]);
    let mut room =
        out[LANES..].chunks(STRIDE).flat_map(|column| &column[rows..]).chain(&out[..LANES]);
    assert!(room.all(|&value| value == UNTOUCHED));
    out.iter().map(|value| if value.is_nan() { u64::MAX } else { value.to_bits() }).collect()
}

#[test]
fn machine_code_gives_the_bits_of_the_interpreter() {
    let mut generated = 0;
    for seed in 0..1500 {
        let [native, plain] = [(); 2].map(|()| random_tape(seed).compile().unwrap());
        let plain = plain.interpreted();
        assert_eq!(plain.n_native_steps(), 0);
        generated += native.n_native_steps();
        let rows = LANES * (seed as usize % (BLOCK / LANES + 1));
        assert!(run(native, seed, rows, INPUTS) == run(plain, seed, rows, INPUTS), "tape {seed}");
    }
    let system = cfg!(all(target_arch = "x86_64", target_os = "linux"));
    assert_eq!(generated > 40_000, system && matches!(Level::active(), Level::Vector(_)));
}

/// A tape that lies about its inputs passes every check of its own, so the run must refuse it.
#[test]
fn a_forged_tape_reaches_no_other_memory() {
    for far in [INPUTS as u32, 1 << 20, (1 << 24) - 1] {
        let instructions = vec![
            Instruction::Varying(far),
            Instruction::Apply(Op::Neg, [0; 3]),
            Instruction::Apply(Op::Abs, [1; 3]),
        ];
        let tape = Tape {
            instructions,
            outputs: vec![2],
            n_varying: 1 << 24,
            n_shared: 1,
            ..Tape::default()
        };
        let program = tape.compile().unwrap();
        assert!(catch_unwind(AssertUnwindSafe(|| run(program, 0, BLOCK, INPUTS))).is_err());
    }
    let (stream, mut refused) = (&mut Stream::new(0, 3, 0), 0);
    for seed in 0..500 {
        let forged = |at: usize, index: u32| {
            let mut tape = random_tape(seed);
            let at = at % tape.instructions.len();
            match &mut tape.instructions[at] {
                // The second is left alone, for the sake of `CopySign`.
                Instruction::Apply(_, [first, _, last]) => (*first, *last) = (index, index),
                Instruction::Varying(input) | Instruction::Shared(input) => *input = index,
                _ => tape.outputs[0] = index,
            }
            tape.compile()
        };
        let (at, index) = (below(stream, 1000), u32::MAX >> below(stream, 32));
        match (forged(at, index), forged(at, index)) {
            (Ok(native), Ok(plain)) => {
                assert!(run(native, seed, 48, INPUTS) == run(plain.interpreted(), seed, 48, INPUTS))
            }
            _ => refused += 1,
        }
    }
    assert!((100..480).contains(&refused), "{refused}");
}
