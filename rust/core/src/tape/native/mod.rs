//! Machine code for runs of arithmetic, which keeps values in the processor's registers.
//!
//! The interpreter stores a whole block after every operation. A kernel instead takes a few
//! particles through a run of steps, and stores only what later steps read. It rounds as the steps
//! do, so the interpreter gives the same bits wherever there is no kernel: on other systems than
//! x86-64 Linux, where executable memory is denied, and with `MOTES_MACHINE_CODE=0`.
//!
//! No number of a tape is ever part of the code. A kernel knows its columns and scalars only by
//! their positions in a [`Context`], which is filled for each call by the interpreter's own checked
//! look-ups. So a forged tape reaches no more memory through a kernel than it does without, and
//! frames with different parameters share the code.

mod emit;
mod lower;
mod pages;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::LazyLock;

use self::lower::{Body, Scalar};
use self::pages::Pages;
use super::kernels::Operand;
use super::program::{Action, BlockStep, Place, Places};
use crate::simd::{LANES, Level};

/// The most steps in one kernel. Each cut costs stores and loads, but a loop must stay in the
/// processor's cache of decoded instructions.
const LONGEST_RUN: usize = 512;
/// How many vectors of four particles a kernel works in lockstep. One waits on its own chain of
/// operations, and four do not fit in the registers.
const LOCKSTEP: usize = 2;
/// Steps beyond these are interpreted, which bounds the time and the memory that compiling takes.
const MOST_STEPS: usize = 1 << 17;

/// The most places that one kernel's steps name, scalars included.
const PLACES: usize = 64;
/// Each place holds one value at a time. The margin is for what operations need themselves.
const SLOTS: usize = LOCKSTEP * (PLACES + 8);

/// All that a kernel is given.
#[repr(C, align(32))]
struct Context {
    /// Scalars spread over a vector, then room for values that do not fit in registers.
    slots: [MaybeUninit<[f64; 4]>; SLOTS],
    columns: [MaybeUninit<*const f64>; PLACES],
}

#[derive(Debug)]
struct Kernel {
    /// The block steps that it stands for.
    steps: Range<usize>,
    /// Where its code starts in the pages.
    entry: usize,
    scalars: Vec<Scalar>,
    /// Each column, and whether it is written.
    columns: Vec<(Place, bool)>,
}

/// The kernels of one program, in order.
#[derive(Debug, Default)]
pub(super) struct Native {
    kernels: Vec<Kernel>,
    pages: Pages,
}

impl Native {
    pub fn new(steps: &[BlockStep], n_registers: usize) -> Self {
        static WANTED: LazyLock<bool> = LazyLock::new(|| {
            let refused = std::env::var_os("MOTES_MACHINE_CODE").is_some_and(|value| value == "0");
            !refused && matches!(Level::active(), Level::Vector(_))
        });
        let runs = runs(&steps[..if *WANTED { steps.len().min(MOST_STEPS) } else { 0 }]);
        if runs.is_empty() {
            return Self::default();
        }
        let kept = kept_results(steps, &runs, n_registers);
        let mut assembler = emit::Assembler::new();
        let kernel = |run: Range<usize>| {
            let body = Body::new(&steps[run.clone()], &kept[run.clone()]);
            let entry = assembler.function(&body);
            Kernel { steps: run, entry, scalars: body.scalars, columns: body.columns }
        };
        let kernels = runs.into_iter().map(kernel).collect();
        Pages::new(&assembler.finish()).map_or_else(Self::default, |pages| Self { kernels, pages })
    }

    /// How many block steps run as machine code.
    pub fn n_steps(&self) -> usize {
        self.kernels.iter().map(|kernel| kernel.steps.len()).sum()
    }

    /// Yields the steps that are left to the interpreter, and runs each kernel in its turn.
    ///
    /// # Safety
    /// No borrow of a place may be alive while the iterator advances.
    #[inline(always)]
    pub unsafe fn around<'a>(
        &'a self,
        level: Level,
        steps: &'a [BlockStep],
        places: &'a Places,
    ) -> impl Iterator<Item = &'a BlockStep> {
        let mut kernels = if let Level::Vector(_) = level { &self.kernels[..] } else { &[] };
        let mut at = 0;
        std::iter::from_fn(move || {
            while let Some(kernel) = kernels.first().filter(|kernel| kernel.steps.start == at) {
                // SAFETY: the level proves AVX2, and the caller holds no borrow of a place.
                unsafe { self.run(kernel, places) };
                (at, kernels) = (kernel.steps.end, &kernels[1..]);
            }
            at += 1;
            steps.get(at - 1)
        })
    }

    /// # Safety
    /// The processor must have AVX2, and no borrow of a place may be alive.
    #[target_feature(enable = "avx2")]
    unsafe fn run(&self, kernel: &Kernel, places: &Places) {
        let rows = places.inputs.rows();
        assert!(rows.is_multiple_of(LANES) && LANES.is_multiple_of(4 * LOCKSTEP));
        if rows == 0 {
            return;
        }
        // SAFETY: the caller's promise; and of a block only the address is kept.
        let read = |place| unsafe { places.read(place) };
        let mut context = Context {
            slots: [const { MaybeUninit::uninit() }; SLOTS],
            columns: [const { MaybeUninit::uninit() }; PLACES],
        };
        for (slot, &scalar) in context.slots.iter_mut().zip(&kernel.scalars) {
            slot.write(
                [match scalar {
                    Scalar::Bits(bits) => f64::from_bits(bits),
                    Scalar::Place(place) => match read(place) {
                        Operand::Scalar(value) => value,
                        Operand::Block(_) => unreachable!("the place is a scalar's"),
                    },
                }; 4],
            );
        }
        for (column, &(place, written)) in context.columns.iter_mut().zip(&kernel.columns) {
            column.write(match read(place) {
                _ if written => places.address(place),
                Operand::Block(values) => values.as_ptr(),
                Operand::Scalar(_) => unreachable!("the place is a block's"),
            });
        }
        // SAFETY: `Assembler::function` put such a function there. It touches the context, and
        // the first `rows` numbers of each column; it writes only to those marked as written.
        unsafe {
            type Function = unsafe extern "sysv64" fn(*mut Context, usize);
            let function = std::mem::transmute::<*const u8, Function>(self.pages.at(kernel.entry));
            function(&mut context, rows * size_of::<f64>());
        }
    }
}

/// The stretches of arithmetic, cut where they outgrow a kernel. A lone step gains nothing.
fn runs(steps: &[BlockStep]) -> Vec<Range<usize>> {
    let (mut runs, mut start) = (Vec::new(), 0);
    while start < steps.len() {
        let mut named = Vec::new();
        let fits = |step: &&BlockStep| {
            for place in step.arguments.into_iter().chain([step.target]) {
                if !named.contains(&place) {
                    named.push(place);
                }
            }
            lower::serves(step.action) && named.len() <= PLACES
        };
        let len = steps[start..].iter().take(LONGEST_RUN).take_while(fits).count();
        if len > 1 {
            runs.push(start..start + len);
        }
        start += len.max(1);
    }
    runs
}

/// For each step, whether its result may be read after its run.
fn kept_results(steps: &[BlockStep], runs: &[Range<usize>], n_registers: usize) -> Vec<bool> {
    let mut ends = vec![0; steps.len()];
    runs.iter().for_each(|run| ends[run.clone()].fill(run.end));
    // Going backwards: the last step that reads what each register holds, and the next to write it.
    let (mut last_read, mut next_write) = (vec![0; n_registers], vec![steps.len(); n_registers]);
    // The next step that may read more places than its arguments name.
    let mut opaque = usize::MAX;
    let mut kept = vec![true; steps.len()];
    for (at, step) in steps.iter().enumerate().rev() {
        if let Place::Register(register) = step.target {
            let read = std::mem::take(&mut last_read[register as usize]);
            let overwritten = std::mem::replace(&mut next_write[register as usize], at);
            kept[at] = read >= ends[at] || opaque <= overwritten;
        }
        for place in step.arguments {
            if let Place::Register(register) = place {
                last_read[register as usize] = last_read[register as usize].max(at);
            }
        }
        use Action::{Apply, Copy, Normal, Read, SinCos, Uniform};
        if !matches!(step.action, Apply(_) | Read(..) | Normal | Uniform | Copy | SinCos) {
            opaque = at;
        }
    }
    kept
}
