//! Cutting a row into sub-steps, for a transition that is accurate over a short time only.
//!
//! A sub-step is a row of its own, with the same `k` and inputs. Only the last has the observation.
//! Engines therefore need nothing new: they linearise, propose and smooth at every sub-step.

use super::{DT, Failure, K, Shape, T};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::{Frame, Registers};

/// A row is this many ticks, so a chosen sub-step is the row halved at most 48 times.
const WHOLE: u64 = 1 << 48;
/// This many lengths are tested at once, up to the last step's doubled `GROWTH` times.
const RUNGS: usize = 14;
const GROWTH: u32 = 6;
const MOST_SUBSTEPS: u64 = 1_000_000;
/// A row that will clearly need too many sub-steps is given up at a multiple of this many.
const REVIEW: u64 = 5_000;
/// Even times are not exactly even, and a `dt` a rounding error too long must not be cut in two.
const SLACK: f64 = 1.0 + 1e-6;

/// A test of whether steps are accurate, made at several lengths and several probes at once.
pub struct Ladder {
    frame: Frame,
    /// A column of lengths, as shares of the longest, and then the probes' columns. Rungs go from
    /// long to short, so that the first lanes alone are a short ladder.
    tests: Vec<f64>,
    n_probes: usize,
    registers: Registers,
    passed: Vec<f64>,
}

impl Clone for Ladder {
    fn clone(&self) -> Self {
        let registers = Registers::new([self.frame.program()]).expect("they fitted before");
        let (frame, tests, passed) = (self.frame.clone(), self.tests.clone(), self.passed.clone());
        Self { frame, tests, n_probes: self.n_probes, registers, passed }
    }
}

impl Ladder {
    /// The frame's varying inputs are a length and a probe, of which `probes` has a column for
    /// each number. Its shared inputs are the row; the state's mean, standard deviations, and the
    /// spreads against which an error counts; and what is left of the row and the longest length,
    /// both as shares of it.
    pub fn new(frame: Frame, probes: &[f64], shape: Shape) -> Result<Self, Failure> {
        let program = frame.program();
        let n_probes = probes.len() / program.n_varying().saturating_sub(1).max(1);
        let fits = (1..=BLOCK / RUNGS).contains(&n_probes)
            && n_probes * program.n_varying() == probes.len() + n_probes
            && program.n_shared() == shape.row_len + 3 * shape.n_states + 2
            && program.n_outputs() == 1;
        if !fits {
            return Err(Failure::Misuse("the test of accuracy does not fit the model"));
        }
        let lengths = (0..BLOCK).map(|lane| 0.5_f64.powi((lane / n_probes) as i32));
        let places = probes.chunks(n_probes).flat_map(|column| column.iter().cycle().take(BLOCK));
        let (tests, registers) =
            (lengths.chain(places.copied()).collect(), Registers::new([program])?);
        Ok(Self { frame, tests, n_probes, registers, passed: vec![0.0; BLOCK] })
    }

    /// Of `rungs` lengths, each twice the one before and ending at `top`, how many of the first
    /// pass. A long step can pass by chance, as when it spans a whole period, so the first failure
    /// decides.
    fn climb(&mut self, top: u64, rungs: usize) -> usize {
        let Self { frame, tests, n_probes, registers, passed } = self;
        *frame.shared_mut().last_mut().expect("it has been checked") = top as f64 / WHOLE as f64;
        frame.refresh();
        let lanes = padded(rungs * *n_probes);
        let inputs = Columns::new(tests, BLOCK, frame.program().n_varying(), lanes);
        let (stream, none) = (&mut Stream::new(0, 0, 0), &mut ColumnsMut::none(lanes));
        frame.run(Level::active(), registers, stream, inputs, none, passed);
        let rungs = passed.chunks(*n_probes).take(rungs).rev();
        rungs.take_while(|probes| probes.iter().all(|&passed| passed == 1.0)).count()
    }
}

/// Chooses sub-steps: equal ones of at most `longest`, or else those that a [`Ladder`] passes.
#[derive(Clone)]
pub struct Pacer {
    shape: Shape,
    longest: f64,
    ladder: Option<Ladder>,
    /// Whether a row's later sub-steps have 1/2 added to their `k`, for a model that must know them.
    pub marks: bool,
    /// The sub-step last given.
    part: Vec<f64>,
    /// The mean at the start of the row.
    first: Vec<f64>,
    progress: Progress,
}

/// Through one row.
#[derive(Clone, Copy, Default)]
struct Progress {
    taken: u64,
    /// The ticks still to go, and those of the last sub-step.
    left: u64,
    length: u64,
    /// The ticks left at the last review, and those covered between it and the one before.
    marked: u64,
    covered: u64,
}

impl Pacer {
    pub fn new(shape: Shape, longest: f64, ladder: Option<Ladder>) -> Self {
        let (part, first) = (vec![0.0; shape.row_len], vec![0.0; shape.n_states]);
        Self { shape, longest, ladder, marks: false, part, first, progress: Progress::default() }
    }

    pub fn set_parameters(&mut self, values: &[f64]) {
        if let Some(ladder) = &mut self.ladder {
            ladder.frame.set_parameters(values);
        }
    }

    /// Whether `next` reads the state.
    pub fn looks(&self) -> bool {
        self.ladder.is_some()
    }

    pub fn may_cut(&self, row: &[f64]) -> bool {
        row[DT] > if self.looks() { 0.0 } else { self.longest * SLACK }
    }

    pub fn part(&self) -> &[f64] {
        &self.part
    }

    /// The next sub-step will be a row's first.
    pub fn begin(&mut self) {
        self.progress = Progress { left: WHOLE, marked: WHOLE, ..Progress::default() };
    }

    /// Makes the next sub-step of `row` the `part`, and returns whether it is the last.
    ///
    /// `state` is the mean, the standard deviations, and any sizes against which errors may count
    /// as small.
    pub fn next(&mut self, row: &[f64], state: [&[f64]; 3]) -> Result<bool, Failure> {
        self.progress.taken += 1;
        let span = row[DT];
        let (share, left) =
            if self.looks() && span != 0.0 { self.chosen(row, state)? } else { self.even(span)? };
        self.part.copy_from_slice(row);
        self.part[DT] = span * share;
        if self.marks && self.progress.taken > 1 {
            self.part[K] += 0.5;
        }
        if left > 0.0 {
            self.part[T] = row[T] - span * left;
            self.part[row.len() - self.shape.n_observed..].fill(f64::NAN);
        }
        Ok(left == 0.0)
    }

    /// The shares of the row that the sub-step takes, and that are left after it.
    fn even(&self, span: f64) -> Result<(f64, f64), Failure> {
        let needed = span / (self.longest * SLACK);
        if needed > MOST_SUBSTEPS as f64 {
            return Err(too_many(span, "at most", self.longest));
        }
        let count = needed.ceil().max(1.0);
        Ok((1.0 / count, (count - self.progress.taken as f64) / count))
    }

    fn chosen(
        &mut self,
        row: &[f64],
        [mean, std, scale]: [&[f64]; 3],
    ) -> Result<(f64, f64), Failure> {
        let ladder = self.ladder.as_mut().expect("the caller has looked");
        let Progress { taken, left, length: before, marked, covered } = &mut self.progress;
        if *taken == 1 {
            self.first.copy_from_slice(mean);
        }
        let spreads = (0..mean.len()).map(|i| {
            std[i].max(scale.get(i).copied().unwrap_or(0.0)).max((mean[i] - self.first[i]).abs())
        });
        let known = row.iter().chain(mean).chain(std).copied();
        let shared = known.chain(spreads).chain([*left as f64 / WHOLE as f64]);
        ladder.frame.shared_mut().iter_mut().zip(shared).for_each(|(slot, value)| *slot = value);

        // Most sub-steps are as long as the one before, and three rungs show that.
        let steady = (2..WHOLE).contains(before) && ladder.climb(2 * *before, 3) == 2;
        let mut length = if steady { *before } else { 0 };
        let mut top = if *taken == 1 { WHOLE } else { WHOLE.min(*before << GROWTH) };
        while top > 0 && length == 0 {
            let rungs = ladder.climb(top, RUNGS);
            length = if rungs > 0 { top >> (RUNGS - rungs) } else { 0 };
            top >>= RUNGS;
        }
        // No step passes for a state that is certain and starts from rest, or for a NaN.
        *before = length.max(1);
        let length = (*before).min(*left);
        *left -= length;
        let share = length as f64 / WHOLE as f64;
        if taken.is_multiple_of(REVIEW) {
            let earlier = std::mem::replace(covered, *marked - *left);
            *marked = *left;
            let hopeless =
                2 * *covered < 3 * earlier && *left > *covered * (MOST_SUBSTEPS / REVIEW);
            if hopeless || *taken > MOST_SUBSTEPS {
                return Err(too_many(row[DT], "about", row[DT] * share));
            }
        }
        Ok((share, *left as f64 / WHOLE as f64))
    }
}

fn too_many(span: f64, bound: &str, length: f64) -> Failure {
    let (span, length) = (rounded(span, 6), rounded(length, 3));
    let message = format!(
        "dt is {span}, but the differential equation needs steps of {bound} {length}, which is \
         too many; check the unit of the times and that the solution does not blow up, or put \
         rows of NaN in the gap, or set max_step"
    );
    Failure::step("explained", message)
}

/// To so many significant digits, as C's `%g` writes it.
fn rounded(value: f64, digits: usize) -> String {
    let text = format!("{value:.*e}", digits - 1);
    match text.split_once('e').map(|(front, power)| (front, power.parse::<i32>())) {
        Some((front, Ok(power))) if !(-4..digits as i32).contains(&power) => {
            format!("{}e{power:+03}", front.trim_end_matches('0').trim_end_matches('.'))
        }
        _ => text.parse().unwrap_or(value).to_string(),
    }
}
