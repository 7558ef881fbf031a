//! The least that a particle step could cost here: draw the random numbers, and read and write
//! the state once. Prints seconds for one particle and step.
//!
//! Usage: floor PARTICLES STATES NORMALS UNIFORMS

use std::time::Instant;

use motes_core::columns::BLOCK;
use motes_core::dispatch;
use motes_core::memory::Buffer;
use motes_core::parallel;
use motes_core::particle::States;
use motes_core::random::Stream;
use motes_core::simd::Level;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let numbers: Vec<usize> =
        std::env::args().skip(1).map(|text| text.parse()).collect::<Result<_, _>>()?;
    let [count, n_states, normals, uniforms] = numbers[..] else {
        return Err("usage: floor PARTICLES STATES NORMALS UNIFORMS".into());
    };
    let level = Level::active();
    let (mut old, mut new) =
        (States::with_capacity(n_states, count)?, States::with_capacity(n_states, count)?);
    old.overwrite(count)?;
    let workers = (0..parallel::default_threads()).map(|_| Buffer::zeros(BLOCK));
    let mut workers = workers.collect::<Result<Vec<_>, _>>()?;
    let steps = (4_000_000 / count).max(4);
    let mut best = f64::INFINITY;
    for round in 0..30 {
        let started = Instant::now();
        for step in 0..steps {
            let before = old.columns();
            parallel::for_each(&mut workers, new.overwrite(count)?, |noise, block, mut after| {
                let mut stream = Stream::new(round, step as u64, block as u64);
                let noise = &mut noise[..after.view().rows()];
                for state in 0..n_states {
                    if state < normals {
                        stream.fill_normal(level, noise);
                    } else if state < normals + uniforms {
                        stream.fill_uniform(level, noise);
                    }
                    let pairs = before.block(block).column(state).iter().zip(&*noise);
                    let out = after.column_mut(state).iter_mut();
                    dispatch!(level, _ => for (out, (old, noise)) in out.zip(pairs) {
                        *out = old + noise;
                    });
                }
            });
            std::mem::swap(&mut old, &mut new);
        }
        best = best.min(started.elapsed().as_secs_f64() / (steps * count) as f64);
    }
    println!("{best}");
    Ok(())
}
