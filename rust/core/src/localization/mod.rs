//! The loops of robot localization: scans against a map, and clouds of poses.
//!
//! A pose is (x, y, heading), in metres and radians. Nothing here keeps state between calls; what
//! the numbers mean for a hypothesis is decided by the caller.

pub mod clouds;
mod field;
mod matching;
mod search;

pub use field::{Field, Grid};
pub use matching::{Beam, Verdict};

pub type Pose = [f64; 3];

/// Threads pay only for loops of about this many look-ups each.
const LOOKUPS_PER_THREAD: usize = 400_000;

fn workers(threads: usize, lookups: usize) -> Vec<()> {
    crate::parallel::bare_workers(threads.min(lookups / LOOKUPS_PER_THREAD))
}
