//! All of the crate's parallelism: one loop, over disjoint parts of some data.
//!
//! Which thread takes which part varies from run to run. Callers keep results independent of
//! that by giving each part its own output and its own random stream, and by reducing in order.

mod pool;
mod split;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use pool::MAX_THREADS;
pub use split::{Chunks, Ranges, Split};

/// One thread for each core that this process may use.
pub fn default_threads() -> usize {
    // Asking reads several files, which takes longer than a small job does. So the answer is kept,
    // in the low half, for as long as the process is pinned to the number of cores in the high half.
    static KNOWN: AtomicU32 = AtomicU32::new(0);
    let (pinned, known) = (pinned_cores() as u32, KNOWN.load(Relaxed));
    if known >> 16 == pinned {
        return usize::from(known as u16);
    }
    let cores =
        std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    KNOWN.store(pinned << 16 | cores as u32, Relaxed);
    cores
}

/// How many cores this thread may run on, from 1 to [`MAX_THREADS`]; the most, if unknown.
fn pinned_cores() -> usize {
    #[cfg(target_os = "linux")]
    // SAFETY: all zeros is an empty set, and the call writes no more than the size it is given.
    unsafe {
        let mut cores = std::mem::zeroed();
        if libc::sched_getaffinity(0, size_of_val(&cores), &mut cores) == 0 {
            return (libc::CPU_COUNT(&cores) as usize).clamp(1, MAX_THREADS);
        }
    }
    MAX_THREADS
}

/// Calls `task(worker, index, part)` once for every part, on up to one thread per worker.
///
/// A worker is a thread's scratch space. With one worker, or while another loop has the pool,
/// everything runs on the calling thread. Once the threads exist, nothing is allocated.
pub fn for_each<W: Send, S: Split>(
    workers: &mut [W],
    data: S,
    task: impl Fn(&mut W, usize, S::Part) + Sync,
) {
    let parts = data.parts();
    let threads = workers.len().min(parts).min(MAX_THREADS);
    assert!(threads > 0 || parts == 0, "a loop needs a worker");
    let workers = Chunks::new(workers, 1);
    pool::run(threads, parts, &|thread, index| {
        // SAFETY: the pool passes each index once, and a thread number to one thread only, whose
        // calls do not overlap.
        let (worker, part) = unsafe { (workers.part(thread), data.part(index)) };
        task(&mut worker[0], index, part);
    });
}

/// The workers of a loop that needs no scratch space.
pub fn bare_workers(threads: usize) -> Vec<()> {
    // A vector of nothing does not allocate.
    vec![(); threads.max(1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_visited_once_from_competing_callers() {
        std::thread::scope(|scope| {
            for threads in 1..=4 {
                scope.spawn(move || {
                    let mut visits = vec![0_u32; 1003];
                    for _ in 0..500 {
                        let parts = Chunks::new(&mut visits, 10);
                        for_each(&mut bare_workers(threads), parts, |(), _, part| {
                            part.iter_mut().for_each(|count| *count += 1);
                        });
                    }
                    assert!(visits.iter().all(|&count| count == 500));
                });
            }
        });
    }

    #[test]
    fn a_panic_reaches_the_caller_and_the_pool_lives_on() {
        let mut data = [0; 64];
        for failing in [0, 63] {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                for_each(&mut [(); 2], Chunks::new(&mut data, 1), |(), index, _| {
                    std::thread::sleep(std::time::Duration::from_micros(100));
                    assert_ne!(index, failing);
                });
            }));
            assert!(outcome.is_err());
        }
        for_each(&mut [(); 2], Chunks::new(&mut data, 1), |(), index, part| part[0] = index);
        assert!(data.into_iter().eq(0..64));
    }
}
