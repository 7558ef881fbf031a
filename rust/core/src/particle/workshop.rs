//! The buffers of a step: choosing parents, sweeping, and keeping the outcome if it is sound.

use std::mem::swap;

use super::cloud::{Cloud, Surveyor};
use super::count::Census;
use super::engine::{Failure, Report};
use super::look_ahead::LookAhead;
use super::recovery::{Alarm, Brood};
use super::setup::{Programs, Settings};
use super::sweep::{Jump, Parents, Purpose, Source, Sweep, Turn, Worker};
use crate::columns::{BLOCK, Columns};
use crate::memory::{self, OutOfMemory};
use crate::resample::{Draw, Resampler};
use crate::tape::Frame;

/// The work, in additions, that makes another thread worth waking.
const WORK_PER_THREAD: usize = 80_000;
/// What weighing, measuring and resampling cost for one particle, in additions.
const FIXED_COST: usize = 20;

/// How the particles of a step descend from the cloud.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Descent {
    Prior,
    Kept,
    Resampled,
    Tilted,
}

impl Descent {
    fn resamples(self) -> bool {
        matches!(self, Descent::Resampled | Descent::Tilted)
    }
}

/// What a sweep does to each particle, in order.
#[derive(Clone, Copy)]
pub(super) struct Stages<'a> {
    pub jitter: Option<&'a Frame>,
    pub mover: Source<'a, Columns<'a>>,
    pub jump: Option<&'a Frame>,
    pub scorer: Source<'a, &'a [f64]>,
}

impl<'a> Stages<'a> {
    pub fn new(mover: Source<'a, Columns<'a>>, scorer: Source<'a, &'a [f64]>) -> Self {
        Self { jitter: None, mover, jump: None, scorer }
    }
}

/// A sound sweep, which is still in the spare cloud.
struct Outcome {
    report: Report,
    turn: Turn,
    alarm: Alarm,
    moved: bool,
    reweighed: bool,
}

/// All that a step works in, apart from the programs.
#[derive(Debug)]
pub(super) struct Workshop {
    pub settings: Settings,
    pub cloud: Cloud,
    pub spare: Cloud,
    pub surveyor: Surveyor,
    pub workers: Vec<Worker>,
    pub turn: Turn,
    pub alarm: Alarm,
    // What `select` last decided, which is no part of the filter's state.
    pub selected: Descent,
    pub degenerate: bool,
    pub brood: Brood,
    pub ancestors: Vec<u32>,
    /// The work for one particle, in additions.
    cost: usize,
    resampler: Resampler,
    pub look_ahead: Option<LookAhead>,
    census: Option<Census>,
}

fn useful_threads(count: usize, cost: usize, most: usize) -> usize {
    (count.saturating_mul(cost) / WORK_PER_THREAD).min(count.div_ceil(BLOCK)).clamp(1, most)
}

impl Workshop {
    pub fn new(settings: Settings, programs: &Programs) -> Result<Self, OutOfMemory> {
        let (n, capacity) = (settings.n_states, settings.n_particles);
        let per_step = [&programs.transition, &programs.likelihood].into_iter().flatten();
        let cost = FIXED_COST + per_step.map(|program| program.cost()).sum::<usize>();
        let threads = useful_threads(capacity, cost, settings.threads);
        let workers = (0..threads).map(|_| Worker::new(n, programs.all()));
        let look_ahead =
            programs.look_ahead.clone().map(|guess| LookAhead::new(Frame::new(guess), capacity));
        let census = settings.adaptive_count.clone().map(|rule| Census::new(rule, capacity));
        Ok(Self {
            cloud: Cloud::with_capacity(n, capacity)?,
            spare: Cloud::with_capacity(n, capacity)?,
            surveyor: Surveyor::new(settings.level, n, &settings.geometry, capacity)?,
            workers: workers.collect::<Result<_, _>>()?,
            turn: Turn { seed: 0, number: 0 },
            alarm: Alarm::default(),
            selected: Descent::Kept,
            degenerate: false,
            brood: Brood::default(),
            ancestors: memory::filled(0, capacity)?,
            cost,
            resampler: Resampler::new(settings.scheme, capacity)?,
            look_ahead: look_ahead.transpose()?,
            census: census.transpose()?,
            settings,
        })
    }

    pub fn check_started(&self) -> Result<(), Failure> {
        (self.cloud.states.count() > 0)
            .then_some(())
            .ok_or(Failure::Misuse("it has not been started"))
    }

    pub fn begin(&mut self, seed: u64, prior: Source<Columns>) -> Result<Report, Failure> {
        let before = std::mem::replace(&mut self.turn, Turn { seed, number: 0 });
        self.sweep(Descent::Prior, Stages::new(prior, Source::Nothing))
            .inspect_err(|_| self.turn = before)
    }

    pub fn count_after(&self, descent: Descent) -> usize {
        match descent {
            Descent::Prior => self.settings.n_particles,
            Descent::Kept => self.cloud.states.count(),
            Descent::Resampled | Descent::Tilted => self.brood.count(),
        }
    }

    /// Resamples if it is time to. A look-ahead is used if there is a row with an observation.
    pub fn select(&mut self, observed_row: Option<&[f64]>) -> Result<Descent, Failure> {
        let Cloud { states, weights, .. } = &self.cloud;
        let (mut descent, mut ess, count) = (Descent::Resampled, weights.ess(), states.count());
        if let (Some(look_ahead), Some(row)) = (&mut self.look_ahead, observed_row) {
            look_ahead.guess.prepare(row);
            self.tilt()?;
            (descent, ess) = (Descent::Tilted, self.spare.weights.ess());
        }
        let threshold = self.settings.threshold;
        self.degenerate = threshold >= 1.0 || ess < threshold * count as f64;
        let brood = self.plan(self.alarm);
        let outgrown = brood.count() >= 2 * count || 2 * brood.count() <= count;
        if self.degenerate || outgrown || brood.jumpers > 0 {
            self.choose_parents(descent, brood);
        } else {
            descent = Descent::Kept;
        }
        self.selected = descent;
        Ok(descent)
    }

    fn plan(&mut self, alarm: Alarm) -> Brood {
        let (settings, states) = (&self.settings, &self.cloud.states);
        let needed = self.census.as_mut().map_or(settings.n_particles, |census| {
            census.needed(settings.level, states.columns(), states.count() - self.alarm.jumpers)
        });
        settings.recovery.map_or(Brood { children: needed, jumpers: 0 }, |recovery| {
            recovery.brood(alarm, needed, settings.n_particles)
        })
    }

    /// Leaves the parents' chances in the spare weights, which are free until the sweep.
    fn tilt(&mut self) -> Result<(), Failure> {
        let Some(look_ahead) = &mut self.look_ahead else { return Ok(()) };
        let (level, cloud) = (self.settings.level, (&self.cloud.states, &self.cloud.weights));
        Ok(look_ahead.tilt(level, &mut self.workers, self.turn, cloud, &mut self.spare.weights)?)
    }

    fn choose_parents(&mut self, descent: Descent, brood: Brood) {
        let chances =
            if descent == Descent::Tilted { &self.spare.weights } else { &self.cloud.weights };
        let draw = Draw {
            level: self.settings.level,
            threads: useful_threads(brood.count(), self.cost, self.workers.len()),
            seed: self.turn.seed,
            step: self.turn.step(Purpose::Resampling),
        };
        self.resampler.resample(chances, draw, &mut self.ancestors[..brood.children]);
        self.brood = brood;
    }

    /// Runs a sweep into the spare cloud and, if that is sound, makes it the current one.
    pub fn sweep(&mut self, descent: Descent, stages: Stages) -> Result<Report, Failure> {
        let mut outcome = self.attempt(descent, stages);
        // After a jump the few jumpers would be all that is left, so the step is taken again with
        // as many as the alarm that it raised calls for.
        if let Some(recovery) = self.settings.recovery.filter(|_| stages.jump.is_some()) {
            let alarm = match &outcome {
                Ok(outcome) => outcome.alarm,
                Err(Failure::Impossible) => Alarm::FULL,
                Err(failure) => return Err(*failure),
            };
            let brood = recovery.brood(alarm, self.brood.children, self.settings.n_particles);
            if brood.jumpers >= 2 * self.brood.jumpers {
                if descent == Descent::Tilted {
                    self.tilt()?;
                }
                self.choose_parents(descent, brood);
                outcome = self.attempt(descent, stages);
            }
        }
        let Outcome { report, turn, alarm, moved, reweighed } = outcome?;
        (self.turn, self.alarm) = (turn, alarm);
        swap(&mut self.cloud.moments, &mut self.spare.moments);
        if moved {
            swap(&mut self.cloud.states, &mut self.spare.states);
        }
        if reweighed {
            swap(&mut self.cloud.weights, &mut self.spare.weights);
        }
        Ok(report)
    }

    fn attempt(&mut self, descent: Descent, stages: Stages) -> Result<Outcome, Failure> {
        let (count, brood) = (self.count_after(descent), self.brood);
        let threads = useful_threads(count, self.cost, self.workers.len());
        let Self { settings, cloud, spare, surveyor, .. } = self;
        let workers = &mut self.workers[..threads];
        let tilt = self.look_ahead.as_ref().filter(|_| descent == Descent::Tilted);
        let parents = match descent {
            Descent::Prior => Parents::None,
            Descent::Kept => Parents::Kept,
            _ => Parents::Chosen { ancestors: &self.ancestors[..brood.children], tilt },
        };
        let jumping = settings.recovery.filter(|_| descent.resamples());
        let Stages { jitter, mover, jump, scorer } = stages;
        let sweep = Sweep {
            level: settings.level,
            count,
            states: &cloud.states,
            weights: &cloud.weights,
            parents,
            jitter,
            jump: jumping.map(|recovery| Jump {
                first: brood.children,
                destination: jump,
                log_weight: recovery.log_weight(brood),
            }),
            mover,
            scorer,
            move_turn: self.turn,
            // A predict and then an update use the same streams as one step that does both.
            score_turn: if matches!(mover, Source::Nothing) { self.turn } else { self.turn.next() },
            sums_moments: settings.geometry.is_flat(),
        };
        let (moved, scores, reweighed) = (sweep.moves(), sweep.scores(), sweep.reweighs());
        sweep.run(workers, &mut spare.states, &mut spare.weights, &mut surveyor.blocks)?;
        if reweighed {
            spare.weights.settle()?;
        }
        let states = if moved { &spare.states } else { &cloud.states };
        let weights = if reweighed { &spare.weights } else { &cloud.weights };
        if sweep.sums_moments {
            surveyor.blocks.merge(weights, &mut spare.moments);
        } else {
            surveyor.measure(workers, states, weights, &mut spare.moments);
        }
        if !spare.moments.is_finite() {
            return Err(Failure::InvalidState);
        }
        // Kept weights entered the sweep normalised; new ones as ones, and the jumpers' on top.
        let entered = match jumping {
            Some(recovery) => brood.children as f64 / (1.0 - recovery.probability),
            None if descent == Descent::Kept => 1.0,
            None => count as f64,
        };
        let report = Report {
            log_likelihood: if scores || sweep.proposes() {
                weights.log_total() - entered.ln()
            } else {
                0.0
            },
            ess: weights.ess(),
            resampled: descent.resamples(),
        };
        let turn = if scores { sweep.score_turn.next() } else { sweep.score_turn };
        Ok(Outcome { report, turn, alarm: self.alarm_after(descent, scores), moved, reweighed })
    }

    fn alarm_after(&self, descent: Descent, scored: bool) -> Alarm {
        let Some(recovery) = self.settings.recovery.filter(|_| descent != Descent::Prior) else {
            return Alarm::default();
        };
        let (alarm, before) = if descent.resamples() {
            (recovery.after_move(self.alarm, self.brood), recovery.prior_odds())
        } else {
            (self.alarm, self.alarm.weight_ratio(&self.cloud.weights))
        };
        if !scored {
            return alarm;
        }
        recovery.after_update(alarm, alarm.weight_ratio(&self.spare.weights) / before)
    }
}
