//! Many series at once, each from the prior.

use super::{Failure, Runner, Table};
use crate::parallel::{self, Chunks};

/// The most series that an engine is given at once.
pub const TOGETHER: usize = 8;

/// One series of many.
pub struct Job<'a> {
    pub rows: &'a [f64],
    /// Its own values of the model's parameters.
    pub parameters: Option<&'a [f64]>,
    pub log_likelihoods: &'a mut [f64],
    pub table: Option<Table<'a>>,
    pub failure: Option<Failure>,
}

/// Runs the jobs on copies of `runner`, which does not move.
pub fn run_many(runner: &Runner, jobs: &mut [Job], threads: usize) {
    // Each thread makes its own copy, so that no two of them write to one cache line.
    let mut workers: Vec<_> = (0..threads.max(1)).map(|_| None).collect();
    let together = runner.runs_together()
        && jobs.len() >= TOGETHER * workers.len()
        && jobs.iter().all(|job| job.parameters.is_none());
    let groups = Chunks::new(jobs, if together { TOGETHER } else { 1 });
    parallel::for_each(&mut workers, groups, |own, _, jobs| {
        let own = own.get_or_insert_with(|| runner.duplicate().map(Box::new));
        let done = match own {
            Some(own) if together => own.engine_mut().run_together(jobs),
            _ => [false; TOGETHER],
        };
        for (job, _) in jobs.iter_mut().zip(done).filter(|(_, done)| !done) {
            let Job { rows, parameters, log_likelihoods, table, failure } = job;
            let mut run = || {
                let own = own.as_mut().ok_or(Failure::Misuse("it cannot be copied"))?;
                parameters.map(|values| own.set_parameters(values)).transpose()?;
                own.run_series(rows, log_likelihoods, table.as_mut())
            };
            *failure = run().err();
        }
    });
}
