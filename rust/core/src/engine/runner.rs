//! The loop over rows.

use std::any::Any;
use std::time::{Duration, Instant};

use super::{Engine, Failure, Field, K, Move, Pacer, Saved, Table};

/// The rows of a series that one call is to take.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    /// The whole series.
    pub rows: &'a [f64],
    pub first: usize,
    pub stop: usize,
    /// Whether the engine has just been started at the series' row 0, which is then an update.
    pub fresh: bool,
    /// Whether to cut long rows. If not, rows that share a `k` are the sub-steps of one.
    pub cut: bool,
}

/// An engine, and what takes it through rows.
pub struct Runner {
    engine: Box<dyn Engine>,
    cutter: Option<Cutter>,
    rows_run: u64,
}

/// All that sub-steps need.
struct Cutter {
    pacer: Pacer,
    /// Whether a row is cut only once the engine has failed it as "long".
    on_demand: bool,
    /// The place of each field that peaks, and its largest entry in this row.
    peaks: Vec<(usize, f64)>,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    std: Vec<f64>,
    /// The state before the row; or, once a later sub-step has failed, the state that failed.
    saved: Saved,
    failed: Option<Move>,
    log: Option<Vec<f64>>,
}

impl Runner {
    pub fn new(engine: Box<dyn Engine>) -> Self {
        Self { engine, cutter: None, rows_run: 0 }
    }

    /// From now on rows are cut as `pacer` says; with `on_demand`, only those that fail as "long".
    pub fn set_pacer(&mut self, pacer: Pacer, on_demand: bool) {
        let (n, fields) = (self.engine.shape().n_states, self.engine.fields());
        self.cutter = Some(Cutter {
            pacer,
            on_demand,
            peaks: (0..fields.len()).filter(|&at| fields[at].peaks).map(|at| (at, 0.0)).collect(),
            mean: vec![0.0; n],
            covariance: vec![0.0; n * n],
            std: vec![0.0; n],
            saved: Saved::default(),
            failed: None,
            log: None,
        });
    }

    pub fn engine(&self) -> &dyn Engine {
        &*self.engine
    }

    pub fn engine_mut(&mut self) -> &mut dyn Engine {
        &mut *self.engine
    }

    /// The engine, if it is of this type.
    pub fn downcast<E: Engine>(&mut self) -> Option<&mut E> {
        (&mut *self.engine as &mut dyn Any).downcast_mut()
    }

    pub(super) fn runs_together(&self) -> bool {
        self.cutter.is_none() && self.engine.runs_together()
    }

    pub fn duplicate(&self) -> Option<Self> {
        let mut copy = Self::new(self.engine.duplicate()?);
        if let Some(cutter) = &self.cutter {
            copy.set_pacer(cutter.pacer.clone(), cutter.on_demand);
        }
        Some(copy)
    }

    pub fn fields(&self, smoothing: bool) -> Vec<Field> {
        let further = if smoothing { self.engine.smoothing_fields() } else { Vec::new() };
        [self.engine.fields(), further].concat()
    }

    pub fn set_parameters(&mut self, values: &[f64]) -> Result<(), Failure> {
        self.engine.set_parameters(values)?;
        self.cutter.iter_mut().for_each(|cutter| cutter.pacer.set_parameters(values));
        Ok(())
    }

    /// The rows that `run` has ever taken.
    pub fn rows_run(&self) -> u64 {
        self.rows_run
    }

    /// Returns the sub-steps taken since the last call, and says whether to keep those to come.
    pub fn log_parts(&mut self, keep: bool) -> Vec<f64> {
        let log = self.cutter.as_mut().map(|cutter| &mut cutter.log);
        log.and_then(|log| std::mem::replace(log, keep.then(Vec::new))).unwrap_or_default()
    }

    /// If the last row failed in a sub-step: exchanges the state for the one that failed, and
    /// returns that sub-step. A second call changes them back.
    pub fn revisit(&mut self) -> Result<Option<&[f64]>, Failure> {
        let Some(cutter) = &mut self.cutter else { return Ok(None) };
        if cutter.failed == Some(Move::LaterPart) {
            cutter.exchange(&mut *self.engine)?;
        }
        Ok(cutter.failed.map(|_| cutter.pacer.part()))
    }

    pub fn start(&mut self, row: &[f64]) -> Result<(), Failure> {
        self.cutter.iter_mut().for_each(|cutter| cutter.failed = None);
        self.engine.start(row)
    }

    /// Takes one row, in sub-steps if it needs them, and returns its log-likelihood.
    pub fn step(&mut self, row: &[f64], predict: bool) -> Result<f64, Failure> {
        let (mut value, span) =
            ([0.0], Span { rows: row, first: 0, stop: 1, fresh: !predict, cut: true });
        self.run(span, None, &mut value, None).map(|()| value[0])
    }

    /// Runs a whole series from the prior. `log_likelihoods` has room for each row's.
    pub fn run_series(
        &mut self,
        rows: &[f64],
        log_likelihoods: &mut [f64],
        table: Option<&mut Table>,
    ) -> Result<(), Failure> {
        let Some(first) = rows.get(..self.engine.shape().row_len) else { return Ok(()) };
        self.start(first)?;
        let span = Span { rows, first: 0, stop: log_likelihoods.len(), fresh: true, cut: true };
        self.run(span, None, log_likelihoods, table)
    }

    /// Smooths the entries before `stop`, from the last to the first or until `budget` has passed,
    /// and returns how many are left.
    pub fn smooth(
        &mut self,
        rows: &[f64],
        stop: usize,
        budget: Duration,
        table: &mut Table,
    ) -> Result<usize, Failure> {
        let (len, deadline) = (self.engine.shape().row_len, Instant::now() + budget);
        let stretch = (500_000 / self.engine.cost().max(1)).clamp(1, 200);
        for index in (0..stop).rev() {
            let pair = &rows[index * len..rows.len().min((index + 2) * len)];
            self.engine.smooth(pair, table.entries(index, pair.len() / len))?;
            if index % stretch == 0 && Instant::now() >= deadline {
                return Ok(index);
            }
        }
        Ok(0)
    }

    /// Takes the span's rows until they end, one fails, or `budget` has passed; at least one.
    ///
    /// The budget lets the caller draw a progress bar and notice Ctrl-C. Results go to each row's
    /// place in the whole series.
    pub fn run(
        &mut self,
        Span { rows, mut first, stop, fresh, cut }: Span,
        budget: Option<Duration>,
        log_likelihoods: &mut [f64],
        mut table: Option<&mut Table>,
    ) -> Result<(), Failure> {
        let (len, engine) = (self.engine.shape().row_len, &mut *self.engine);
        let deadline = budget.filter(|_| stop > first + 1).map(|budget| Instant::now() + budget);
        // Reading the clock costs as much as a small row does.
        let stretch = deadline.map_or(stop, |_| (500_000 / engine.cost().max(1)).clamp(1, 200));
        self.cutter.iter_mut().for_each(|cutter| cutter.failed = None);
        let row = |index: usize| &rows[index * len..][..len];
        while first < stop {
            let how = |index: usize| match &self.cutter {
                _ if index == 0 && fresh => Move::Stay,
                Some(cutter) if cut && cutter.takes(row(index)) => Move::FirstPart,
                Some(_) if !cut && index > 0 && row(index)[K].floor() <= row(index - 1)[K] => {
                    Move::LaterPart
                }
                _ => Move::Whole,
            };
            let (limit, table) = (stop.min(first + stretch), table.as_deref_mut());
            let (done, outcome) = match (how(first), &self.cutter) {
                (Move::Whole, cutter) => {
                    let other = |_| (first..limit).find(|&index| how(index) != Move::Whole);
                    let end = cutter.as_ref().and_then(other).unwrap_or(limit);
                    let values = &mut log_likelihoods[first..end];
                    engine.advance_many(&rows[first * len..end * len], values, table, first)
                }
                (how, _) => {
                    let value = match (how, &mut self.cutter) {
                        (Move::FirstPart, Some(cutter)) => {
                            cutter.take(engine, row(first), table, first)
                        }
                        _ => engine.advance(row(first), how, table.map(|table| table.entry(first))),
                    };
                    let outcome = value.map(|value| log_likelihoods[first] = value);
                    (usize::from(outcome.is_ok()), outcome)
                }
            };
            (first, self.rows_run) = (first + done, self.rows_run + done as u64);
            outcome?;
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                break;
            }
        }
        Ok(())
    }
}

impl Cutter {
    fn takes(&self, row: &[f64]) -> bool {
        self.on_demand || self.log.is_some() || self.pacer.may_cut(row)
    }

    /// A row in sub-steps. It is all or nothing.
    fn take(
        &mut self,
        engine: &mut dyn Engine,
        row: &[f64],
        mut table: Option<&mut Table>,
        index: usize,
    ) -> Result<f64, Failure> {
        if self.on_demand {
            match engine.advance(row, Move::Whole, table.as_mut().map(|it| it.entry(index))) {
                Err(failure) if failure.is("long") => {}
                outcome => return outcome,
            }
        }
        self.pacer.begin();
        self.peaks.iter_mut().for_each(|(_, peak)| *peak = 0.0);
        let mut how = Move::FirstPart;
        loop {
            match self.take_part(engine, row, how, table.as_deref_mut(), index) {
                Ok(Some(value)) => return Ok(value),
                Ok(None) => how = Move::LaterPart,
                Err(failure) => {
                    if how == Move::LaterPart {
                        self.exchange(engine)?;
                    }
                    self.failed = Some(how);
                    return Err(failure);
                }
            }
        }
    }

    /// The log-likelihood, if that was the last sub-step.
    fn take_part(
        &mut self,
        engine: &mut dyn Engine,
        row: &[f64],
        how: Move,
        table: Option<&mut Table>,
        index: usize,
    ) -> Result<Option<f64>, Failure> {
        if self.pacer.looks() {
            engine.estimate(&mut self.mean, &mut self.covariance)?;
            let variances = self.covariance.iter().step_by(self.mean.len() + 1);
            self.std.iter_mut().zip(variances).for_each(|(std, it)| *std = it.max(0.0).sqrt());
        }
        let last = self.pacer.next(row, [&self.mean, &self.std, &[]])?;
        if how == Move::FirstPart && !last {
            engine.save(&mut self.saved)?;
        }
        let mut table = table.filter(|_| last || !self.peaks.is_empty());
        let value =
            engine.advance(self.pacer.part(), how, table.as_mut().map(|it| it.entry(index)))?;
        self.log.iter_mut().for_each(|log| log.extend(self.pacer.part()));
        if let Some(table) = table {
            for (field, peak) in &mut self.peaks {
                let entry = table.number(*field, index);
                *peak = peak.max(*entry);
                *entry = *peak;
            }
        }
        Ok(last.then_some(value))
    }

    fn exchange(&mut self, engine: &mut dyn Engine) -> Result<(), Failure> {
        let mut current = Saved::default();
        engine.save(&mut current)?;
        engine.load(&self.saved)?;
        self.saved = current;
        Ok(())
    }
}
