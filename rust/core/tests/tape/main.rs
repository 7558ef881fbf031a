//! Random tapes, compiled and run at every SIMD level, against one scalar step after another.

mod native;

use std::sync::Arc;

use motes_core::columns::{Columns, ColumnsMut};
use motes_core::random::Stream;
use motes_core::simd::Level;
use motes_core::tape::{Frame, Instruction, Op, Tape};

const ROWS: usize = 300;
const SPECIAL: [f64; 8] = [0.0, -0.0, 1.0, -2.0, 1e300, f64::INFINITY, -f64::INFINITY, f64::NAN];

fn below(stream: &mut Stream, limit: usize) -> usize {
    (stream.uniform() * limit as f64) as usize
}

/// Often one of the last two values, which makes the chains that the compiler fuses.
fn argument(stream: &mut Stream, at: usize) -> u32 {
    let reach = if below(stream, 3) == 0 { at } else { 2 };
    (at - 1 - below(stream, reach)) as u32
}

fn number(stream: &mut Stream) -> f64 {
    SPECIAL.get(below(stream, 32)).copied().unwrap_or_else(|| 8.0 * stream.uniform() - 4.0)
}

fn run(level: Level, tape: Tape, varying: &[f64], shared: &[f64]) -> Vec<f64> {
    let n_outputs = tape.outputs.len();
    let mut frame = Frame::new(Arc::new(tape.compile().unwrap()));
    frame.prepare(shared);
    let mut out = vec![0.0; n_outputs * ROWS];
    let outputs = ColumnsMut::new(&mut out, ROWS, n_outputs, ROWS);
    frame.evaluate(level, 1, 0, Columns::new(varying, ROWS, 2, ROWS), outputs).unwrap();
    out
}

/// Each value is checked given its arguments, since an error of one ULP can grow without bound
/// further on. Then a few outputs alone, which reuses registers and fuses, must be the same bits.
#[test]
fn random_tapes_agree_with_scalar_code() {
    let stream = &mut Stream::new(7, 0, 0);
    let common = [Op::Add, Op::Add, Op::Sub, Op::Mul, Op::Mul, Op::Sin, Op::Cos];
    for _ in 0..300 {
        let mut instructions = vec![Instruction::Varying(0), Instruction::Varying(1)];
        instructions.extend([Instruction::Shared(0), Instruction::Constant(number(stream))]);
        for at in 4..40 {
            let op =
                common.get(below(stream, 12)).unwrap_or(&Op::ALL[below(stream, Op::ALL.len() - 3)]);
            instructions.push(Instruction::Apply(*op, [0; 3].map(|_| argument(stream, at))));
        }
        let varying: Vec<f64> = (0..2 * ROWS).map(|_| number(stream)).collect();
        let shared = [number(stream)];
        let few = [39, 38, below(stream, 40) as u32, 39];
        let tape = |outputs| Tape {
            instructions: instructions.clone(),
            outputs,
            n_varying: 2,
            n_shared: 1,
            tables: vec![],
        };
        for level in Level::available() {
            let all = run(level, tape((0..40).collect()), &varying, &shared);
            let value = |at: u32, row: usize| all[at as usize * ROWS + row];
            for (at, instruction) in instructions.iter().enumerate() {
                let Instruction::Apply(op, arguments) = *instruction else { continue };
                for row in 0..ROWS {
                    let (got, wanted) =
                        (value(at as u32, row), op.apply(arguments.map(|a| value(a, row))));
                    let close = got == wanted
                        || (got - wanted).abs() <= 5.0 * f64::EPSILON * wanted.abs() + 1e-322;
                    assert!(close || (got.is_nan() && wanted.is_nan()), "{op:?}: {got} {wanted}");
                }
            }
            for (index, got) in
                run(level, tape(few.to_vec()), &varying, &shared).into_iter().enumerate()
            {
                let wanted = value(few[index / ROWS], index % ROWS);
                assert!(got == wanted || (got.is_nan() && wanted.is_nan()));
            }
        }
    }
}
