//! The private thread pool.
//!
//! A filter step is two short loops with a barrier after each, so waking threads must cost far
//! less than a system call. Helpers therefore spin briefly before they sleep, and the caller works
//! too. Each thread starts on its own stretch of the parts, which keeps the same particles in the
//! same core's cache from step to step, and then steals; so a helper that is asleep or descheduled
//! delays nobody.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::thread::Thread;
use std::time::{Duration, Instant};

pub const MAX_THREADS: usize = 256;

/// How long an idle helper stays awake.
const PATIENCE: Duration = Duration::from_micros(200);

// `Pool::door` packs, from the low bits up: helpers inside, threads wanted (0: shut), job number.
const INSIDE: u64 = 0xffff;
const WANTED_SHIFT: u32 = 16;
const WANTED: u64 = 0xffff << WANTED_SHIFT;
const JOB_SHIFT: u32 = 32;

type Task<'a> = &'a (dyn Fn(usize, usize) + Sync);

struct Job<'a> {
    task: Task<'a>,
    threads: usize,
    parts: usize,
    panicked: AtomicBool,
}

impl Job<'_> {
    fn stretch_start(&self, thread: usize) -> usize {
        self.parts * thread / self.threads
    }
}

#[repr(align(128))]
#[derive(Default)]
struct OwnLine<T>(T);

struct Pool {
    /// Locked for the length of a job.
    helpers: Mutex<Vec<Thread>>,
    door: OwnLine<AtomicU64>,
    job: AtomicPtr<()>,
    /// The next unclaimed part of each thread's stretch.
    cursors: [OwnLine<AtomicUsize>; MAX_THREADS],
}

/// Calls `task(thread, index)` once for each index below `parts`, with `thread < threads`.
pub fn run(threads: usize, parts: usize, task: Task) {
    if threads > 1 {
        let pool = Pool::of_this_process();
        if let Ok(mut helpers) = pool.helpers.try_lock() {
            let job = Job { task, threads, parts, panicked: AtomicBool::new(false) };
            let outcome = pool.lead(&job, &mut helpers);
            drop(helpers);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
            assert!(!job.panicked.into_inner(), "a worker thread panicked");
            return;
        }
    }
    (0..parts).for_each(|index| task(0, index));
}

static CURRENT: AtomicPtr<Pool> = AtomicPtr::new(std::ptr::null_mut());

/// A forked child inherits the pool but none of its threads, so it leaks it and makes another.
/// Comparing process ids instead would cost a system call in every loop.
#[cfg(unix)]
fn forget_pool_at_fork() {
    extern "C" fn forget() {
        CURRENT.store(std::ptr::null_mut(), Relaxed);
    }
    // SAFETY: the handler only stores to an atomic, which is allowed after a fork, and it does no
    // harm to run it twice.
    unsafe { libc::pthread_atfork(None, None, Some(forget)) };
}

impl Pool {
    fn of_this_process() -> &'static Pool {
        loop {
            let current = CURRENT.load(Acquire);
            // SAFETY: the pointer is null or came from `Box::leak` below, and is never freed.
            if let Some(pool) = unsafe { current.as_ref() } {
                return pool;
            }
            #[cfg(unix)]
            forget_pool_at_fork();
            let fresh = Box::leak(Box::new(Pool {
                helpers: Mutex::default(),
                door: OwnLine::default(),
                job: AtomicPtr::default(),
                cursors: std::array::from_fn(|_| OwnLine::default()),
            }));
            // The loser of a race finds the winner's pool on its next turn.
            let _ = CURRENT.compare_exchange(current, fresh, AcqRel, Acquire);
        }
    }

    fn lead(&'static self, job: &Job, helpers: &mut Vec<Thread>) -> std::thread::Result<()> {
        // A filter may have counted its threads before a fork, in a process that had more cores.
        while helpers.len() + 1 < job.threads && helpers.len() + 1 < super::pinned_cores() {
            let thread = helpers.len() + 1;
            let builder = std::thread::Builder::new().name(format!("motes-{thread}"));
            // The stretch of a thread that the system refuses is stolen by the others.
            let Ok(handle) = builder.spawn(move || self.help(thread)) else { break };
            helpers.push(handle.thread().clone());
        }
        for thread in 0..job.threads {
            self.cursors[thread].0.store(job.stretch_start(thread), Relaxed);
        }
        self.job.store(std::ptr::from_ref(job).cast_mut().cast(), Relaxed);
        let number = (self.door.0.load(Relaxed) >> JOB_SHIFT) + 1;
        self.door.0.store(number << JOB_SHIFT | (job.threads as u64) << WANTED_SHIFT, Release);
        helpers.iter().take(job.threads - 1).for_each(Thread::unpark);

        let outcome = catch_unwind(AssertUnwindSafe(|| self.work(job, 0)));

        self.door.0.fetch_and(!WANTED, AcqRel);
        let mut spins = 0;
        while self.door.0.load(Acquire) & INSIDE != 0 {
            pause(&mut spins);
        }
        outcome
    }

    fn work(&self, job: &Job, thread: usize) {
        for owner in (thread..job.threads).chain(0..thread) {
            let end = job.stretch_start(owner + 1);
            loop {
                let index = self.cursors[owner].0.fetch_add(1, Relaxed);
                if index >= end {
                    break;
                }
                (job.task)(thread, index);
            }
        }
    }

    fn help(&self, thread: usize) {
        let mut last_job = 0;
        loop {
            last_job = self.enter(thread, last_job);
            // SAFETY: `lead` stored this job before it opened the door, and does not return, ending
            // the borrow, until it has shut the door and everyone inside has left.
            let job = unsafe { &*self.job.load(Relaxed).cast::<Job>() };
            if catch_unwind(AssertUnwindSafe(|| self.work(job, thread))).is_err() {
                job.panicked.store(true, Relaxed);
            }
            self.door.0.fetch_sub(1, Release);
        }
    }

    /// Waits for a new job that wants this thread, joins it, and returns its number.
    fn enter(&self, thread: usize, last_job: u64) -> u64 {
        let mut idle_since = Instant::now();
        let mut spins = 0;
        loop {
            let door = self.door.0.load(Relaxed);
            let wanted = ((door & WANTED) >> WANTED_SHIFT) as usize;
            if thread < wanted && door >> JOB_SHIFT != last_job {
                if self.door.0.compare_exchange_weak(door, door + 1, Acquire, Relaxed).is_ok() {
                    return door >> JOB_SHIFT;
                }
            } else if pause(&mut spins) && idle_since.elapsed() > PATIENCE {
                std::thread::park();
                // If the job that woke us is over already, the next one is probably near.
                idle_since = Instant::now();
            }
        }
    }
}

/// Spins, and now and then offers the core to another thread; true when it did.
fn pause(spins: &mut u32) -> bool {
    *spins = spins.wrapping_add(1);
    let offer = spins.is_multiple_of(1024);
    if offer {
        std::thread::yield_now()
    } else {
        std::hint::spin_loop()
    }
    offer
}
