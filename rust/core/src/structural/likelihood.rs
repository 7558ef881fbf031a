//! The Kalman recursion of the structural model, for four sets of variances at once.

use fearless_simd::{Simd, SimdBase, f64x4};

use super::lanes::{Lanes, WIDTH};
use super::{HEAD, Series, TREND, VAGUE};
use crate::dispatch;
use crate::simd::Level;

/// What one row showed.
pub struct Row<'a> {
    /// NaN if the value is missing.
    pub innovation: Lanes,
    pub variance: Lanes,
    pub motion: &'a Motion,
    /// What a unit of innovation adds to the trend's states, and to the coefficients.
    pub gains: (&'a [Lanes; TREND], &'a [Lanes]),
}

/// The trend's transition over one step.
#[derive(Clone, Copy)]
pub struct Motion {
    step: f64,
    /// What a unit of slope adds to the level.
    pub reach: f64,
    /// The shares of the slope and of the transient that are left.
    pub kept: (f64, Lanes),
    noise: [Lanes; TREND],
}

impl Motion {
    #[inline(always)]
    fn apply(&self, [level, slope, transient]: [Lanes; TREND]) -> [Lanes; TREND] {
        [level + slope * self.reach, slope * self.kept.0, transient * self.kept.1]
    }
}

struct Variances {
    noise: Lanes,
    level: Lanes,
    slope: Lanes,
    transient: Lanes,
    /// The logarithm of the share of the transient that outlasts a unit of time.
    fading: Lanes,
    first: Vec<Lanes>,
    wander: Vec<Lanes>,
}

impl Variances {
    fn new(settings: [&[f64]; WIDTH], width: usize) -> Self {
        let at = |index: usize| Lanes(settings.map(|own| own[index]));
        let run = |from: usize| (from..from + width).map(|i| at(i).map(f64::exp)).collect();
        Self {
            noise: at(0).map(|odds| 1.0 / (1.0 + odds.exp())),
            level: at(0).map(|odds| 1.0 / (1.0 + (-odds).exp())),
            slope: at(1).map(f64::exp),
            transient: at(2).map(f64::exp),
            fading: at(3).map(|odds| -(-odds).exp().ln_1p()),
            first: run(HEAD),
            wander: run(HEAD + width),
        }
    }

    fn motion(&self, step: f64, damping: f64) -> Motion {
        let lost = -(-damping * step).exp_m1();
        // The variance that a slope's renewals within the step add to the level.
        let (reach, bend) = if damping > 0.0 {
            let bend = 2.0 * (damping * step - lost) - lost * lost;
            (lost / damping, bend.max(0.0) / (damping * damping))
        } else {
            (step, 0.0)
        };
        let kept = (self.fading * step).map(f64::exp);
        let noise = [
            self.level * step + self.slope * bend,
            self.slope * (lost * (2.0 - lost)),
            self.transient * (Lanes::splat(1.0) - kept * kept),
        ];
        Motion { step, reach, kept: (1.0 - lost, kept), noise }
    }
}

/// Filters the series under each of the `settings`, and shows every row to `record`.
pub fn filter(series: &Series, settings: [&[f64]; WIDTH], record: &mut dyn FnMut(Row)) {
    let variances = Variances::new(settings, series.width);
    let mut belief = Belief::new(series, &variances);
    for (row, &y) in series.y.iter().enumerate() {
        let (predicted, variance) = belief.take(series, &variances, row, y);
        let (innovation, gains) =
            (Lanes::splat(y) - predicted, (&belief.trend_gains, &*belief.gains));
        record(Row { innovation, variance, motion: &belief.motion, gains });
    }
}

/// Writes the mean and the variance of each row's forecast, and returns the last state.
///
/// A row is forecast from the rows before its entry of `origins`, which never decrease and are
/// never past their row.
pub fn predict(
    series: &Series,
    settings: &[f64],
    origins: &[usize],
    out: [&mut [f64]; 2],
) -> Vec<f64> {
    let variances = Variances::new([settings; WIDTH], series.width);
    let mut belief = Belief::new(series, &variances);
    let (mut next, count) = (0, series.y.len());
    let mut write = |row: usize, (mean, variance): (Lanes, Lanes)| {
        (out[0][row], out[1][row]) = (mean.0[0], variance.0[0]);
    };
    for (row, &y) in series.y.iter().enumerate() {
        let wanted = next..(next..count).find(|&it| origins[it] != row).unwrap_or(count);
        if !wanted.is_empty() && wanted.end > row + 1 {
            let mut ahead = belief.clone();
            for later in row..wanted.end {
                let forecast = ahead.take(series, &variances, later, f64::NAN);
                if wanted.contains(&later) {
                    write(later, forecast);
                }
            }
        }
        let forecast = belief.take(series, &variances, row, y);
        if wanted.contains(&row) {
            write(row, forecast);
        }
        next = wanted.end;
    }
    belief.trend.iter().chain(&belief.coefficients).map(|state| state.0[0]).collect()
}

#[derive(Clone)]
struct Belief {
    trend: [Lanes; TREND],
    coefficients: Vec<Lanes>,
    /// The covariance in three blocks: the trend's, the cross terms, and a packed lower triangle.
    top: [[Lanes; TREND]; TREND],
    cross: Vec<[Lanes; TREND]>,
    packed: Vec<Lanes>,
    /// Each coefficient's covariance with the observation, at this row and at the one before.
    shared: Vec<Lanes>,
    earlier: Vec<Lanes>,
    trend_gains: [Lanes; TREND],
    gains: Vec<Lanes>,
    motion: Motion,
}

impl Belief {
    fn new(series: &Series, variances: &Variances) -> Self {
        let (width, zero) = (series.width, Lanes::default());
        let mut top = [[zero; TREND]; TREND];
        (top[0][0], top[1][1], top[2][2]) =
            (Lanes::splat(VAGUE), variances.slope, variances.transient);
        let mut packed = vec![zero; width * (width + 1) / 2];
        for (i, first) in variances.first.iter().enumerate() {
            packed[i * (i + 3) / 2] = *first;
        }
        Self {
            trend: [zero; TREND],
            coefficients: vec![zero; width],
            top,
            cross: vec![[zero; TREND]; width],
            packed,
            shared: vec![zero; width],
            earlier: vec![zero; width],
            trend_gains: [zero; TREND],
            gains: vec![zero; width],
            motion: variances.motion(0.0, series.damping),
        }
    }

    /// Moves to the row and takes `y` there. Returns the mean and the variance that it expected.
    fn take(
        &mut self,
        series: &Series,
        variances: &Variances,
        row: usize,
        y: f64,
    ) -> (Lanes, Lanes) {
        dispatch!(Level::active(), simd => self.step(simd, series, variances, row, y))
    }

    #[inline(always)]
    fn step<S: Simd>(
        &mut self,
        simd: S,
        series: &Series,
        variances: &Variances,
        row: usize,
        y: f64,
    ) -> (Lanes, Lanes) {
        let Self { trend, coefficients, top, cross, packed, shared, earlier, .. } = self;
        let (trend_gains, gains, motion) =
            (&mut self.trend_gains, &mut self.gains, &mut self.motion);
        let (width, step) = (series.width, series.steps[row]);
        if step != motion.step {
            *motion = variances.motion(step, series.damping);
        }
        *trend = motion.apply(*trend);
        let half = [motion.apply(top[0]), motion.apply(top[1]), motion.apply(top[2])];
        for i in 0..TREND {
            top[i] = motion.apply([half[0][i], half[1][i], half[2][i]]);
            top[i][i] += motion.noise[i];
        }
        if series.shifts[row] {
            top[0][0] += Lanes::splat(VAGUE);
        }

        let z = series.regressors(row);
        let (cross, coefficients) = (&mut cross[..width], &mut coefficients[..width]);
        let (packed, shared, earlier) = (&mut packed[..], &mut shared[..width], &earlier[..width]);
        let (reach, kept) = (
            f64x4::splat(simd, motion.reach),
            (f64x4::splat(simd, motion.kept.0), motion.kept.1.load(simd)),
        );
        let mut with_level = (top[0][0] + top[0][2]).load(simd);
        let mut with_slope = (top[1][0] + top[1][2]).load(simd);
        let mut with_transient = (top[2][0] + top[2][2]).load(simd);
        let mut predicted = (trend[0] + trend[2]).load(simd);
        for i in 0..width {
            let (own, gain, slope) =
                (f64x4::splat(simd, z[i]), gains[i].load(simd), cross[i][1].load(simd));
            let level = cross[i][0].load(simd) + slope * reach;
            let (slope, transient) = (slope * kept.0, cross[i][2].load(simd) * kept.1);
            cross[i] = [Lanes(level.into()), Lanes(slope.into()), Lanes(transient.into())];
            // The triangle is read once a row: the last row's update is made on the way.
            let (line, mut sum) = (&mut packed[i * (i + 1) / 2..][..=i], level + transient);
            for j in 0..i {
                let entry = line[j].load(simd) - gain * earlier[j].load(simd);
                line[j].0 = entry.into();
                sum += entry * f64x4::splat(simd, z[j]);
                shared[j].0 = (shared[j].load(simd) + entry * own).into();
            }
            let wander = variances.wander[i].load(simd) * f64x4::splat(simd, step);
            let entry = line[i].load(simd) + wander - gain * earlier[i].load(simd);
            (line[i].0, shared[i].0) = (entry.into(), (sum + entry * own).into());
            with_level += level * own;
            with_slope += slope * own;
            with_transient += transient * own;
            predicted += coefficients[i].load(simd) * own;
        }
        let mut variance = variances.noise.load(simd) + with_level + with_transient;
        for i in 0..width {
            variance += shared[i].load(simd) * f64x4::splat(simd, z[i]);
        }

        let with_trend = [with_level, with_slope, with_transient];
        let (precision, surprise) = if y.is_nan() {
            (f64x4::splat(simd, 0.0), f64x4::splat(simd, 0.0))
        } else {
            (f64x4::splat(simd, 1.0) / variance, f64x4::splat(simd, y) - predicted)
        };
        for i in 0..TREND {
            let gain = with_trend[i] * precision;
            trend_gains[i].0 = gain.into();
            trend[i].0 = (trend[i].load(simd) + gain * surprise).into();
            for j in 0..=i {
                top[i][j].0 = (top[i][j].load(simd) - gain * with_trend[j]).into();
                top[j][i] = top[i][j];
            }
        }
        for i in 0..width {
            let gain = shared[i].load(simd) * precision;
            gains[i].0 = gain.into();
            coefficients[i].0 = (coefficients[i].load(simd) + gain * surprise).into();
            for (entry, other) in cross[i].iter_mut().zip(&with_trend) {
                entry.0 = (entry.load(simd) - gain * *other).into();
            }
        }
        std::mem::swap(&mut self.shared, &mut self.earlier);
        (Lanes(predicted.into()), Lanes(variance.into()))
    }
}
