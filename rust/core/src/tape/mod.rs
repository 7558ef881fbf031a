//! Tapes: a model's functions, recorded as straight-line code and loops over scalars.
//!
//! A [`Tape`] is what the tracer hands over. Compiling it gives a [`Program`] in two stages.
//! The scalar stage holds all that does not depend on the particle, and runs once per row. The
//! block stage applies each remaining operation to a whole block of particles, so the cost of
//! interpreting is shared by the block and each operation is a SIMD loop. Runs of arithmetic in it
//! become machine code.

mod compile;
mod decode;
mod evaluate;
mod fuse;
mod kernels;
mod loops;
#[cfg_attr(not(all(target_arch = "x86_64", target_os = "linux")), path = "native/absent.rs")]
mod native;
mod op;
mod program;
mod table;

pub use decode::{Instruction, Tape, TapeError};
pub use op::Op;
pub use program::{Frame, Program, Registers};
pub use table::{Read, Table};
