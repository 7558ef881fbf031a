//! Once a filter is running, a step allocates nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use motes_core::engine::Move;
use motes_core::gaussian::{self, Law, Method, PointRule, Refinements, Step, Terms};
use motes_core::geometry::Geometry;
use motes_core::particle::{AdaptiveCount, Engine, Programs, Recovery, Settings};
use motes_core::resample::Scheme;
use motes_core::simd::Level;
use motes_core::tape::Instruction::{Apply, Constant, Normal, Shared, Varying};
use motes_core::tape::{Frame, Instruction, Op, Program, Tape};

struct Counting;

static CALLS: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.fetch_add(1, Relaxed);
        BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A program of one state and a row of one observation, whose output is its last instruction.
fn program(n_varying: usize, instructions: &[Instruction]) -> Option<Arc<Program>> {
    let (outputs, instructions) = (vec![instructions.len() as u32 - 1], instructions.to_vec());
    let tape = Tape { instructions, outputs, n_varying, n_shared: 1, tables: Vec::new() };
    Some(Arc::new(tape.compile().unwrap()))
}

fn random_walk(auxiliary: bool) -> Programs {
    let (residual, square) = (Apply(Op::Sub, [0, 1, 0]), Apply(Op::Mul, [2, 2, 0]));
    let scoring =
        [Varying(0), Shared(0), residual, square, Constant(-0.5), Apply(Op::Mul, [3, 4, 0])];
    Programs {
        initial: program(0, &[Normal]),
        transition: program(1, &[Varying(0), Normal, Apply(Op::Add, [0, 1, 0])]),
        likelihood: program(1, &scoring),
        look_ahead: program(1, &scoring).filter(|_| auxiliary),
        jump: program(0, &[Normal]),
        ..Programs::default()
    }
}

fn gaussian_steps_do_not_allocate() {
    let linear = |n, rows: &[f64]| {
        Law::new(n, Terms::new(rows, 1, None), Method::Exact, Geometry::default())
    };
    let sine = Frame::new(program(1, &[Varying(0), Apply(Op::Sin, [0, 0, 0])]).unwrap());
    let rule = Method::Points(Box::new(PointRule::new(sine, vec![1.0], vec![1.0], 2.0, vec![])));
    let curved = Law::new(1, Terms::new(&[0.0, 0.0, 1.0], 1, None), rule, Geometry::default());
    let heavy =
        Refinements { limits: vec![9.0], tails: Some(4.0), patience: 5, ..Refinements::default() };
    let walk = linear(1, &[0.0, 1.0, 1.0]);
    for observation in [&walk, &curved] {
        for refinements in [Refinements::default(), heavy.clone()] {
            let step = Step::new(linear(0, &[0.0, 1.0]), walk.clone(), observation.clone());
            let mut engine = gaussian::Engine::new(step, 1, refinements);
            engine.start(&[0.0]).unwrap();
            let before = CALLS.load(Relaxed);
            for value in [0.5, f64::NAN, 20.0, -0.3] {
                motes_core::engine::Engine::advance(&mut engine, &[value], Move::Whole, None)
                    .unwrap();
            }
            assert_eq!(CALLS.load(Relaxed), before);
        }
    }
}

/// One test, because the counters are the whole process's.
#[test]
fn steps_do_not_allocate_and_a_particle_takes_at_most_48_bytes() {
    const COUNT: usize = 50_001;
    gaussian_steps_do_not_allocate();
    for (index, (_, scheme)) in Scheme::NAMED.into_iter().enumerate() {
        for (threshold, angles, adapts) in
            [(1.0, vec![], false), (0.5, vec![0], false), (0.5, vec![], true)]
        {
            let count = AdaptiveCount {
                bin_sizes: vec![0.1],
                min_particles: 100,
                error: 0.02,
                quantile: 2.0,
            };
            let settings = Settings {
                n_states: 1,
                row_len: 1,
                n_observed: 1,
                geometry: Geometry { angles, quaternions: vec![] },
                n_particles: COUNT,
                adaptive_count: adapts.then_some(count),
                recovery: adapts.then_some(Recovery { probability: 0.3, share: 0.01 }),
                scheme,
                threshold,
                threads: 2,
                level: Level::active(),
            };
            let programs = random_walk(index == 1);
            let before = BYTES.load(Relaxed);
            let mut engine = Engine::new(settings, &programs).unwrap();
            assert!(BYTES.load(Relaxed) - before <= (16 + 32) * COUNT);

            engine.start(1, &[0.0]).unwrap();
            // The pool's thread allocates as it starts, which it may do late.
            std::thread::sleep(std::time::Duration::from_millis(if index == 0 { 500 } else { 0 }));
            let before = CALLS.load(Relaxed);
            let rows = [0.5, f64::NAN, 2.0, -1.0, 0.0, 1.0];
            let resamplings =
                rows.iter().filter(|&&y| engine.advance(&[y], true).unwrap().resampled).count();
            assert_eq!(CALLS.load(Relaxed), before, "{scheme:?}");
            assert!(resamplings > 0);
        }
    }
}
