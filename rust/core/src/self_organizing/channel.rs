//! The bank on one observed value, with the running errors that give its variances.
//!
//! The state is a flat array of numbers, which is also how it is saved.

use super::members::{Members, ORDERS, Polynomial, advanced, advanced_by, plus_scaled};

/// Forecast errors are measured up to this many rows ahead.
const HORIZONS: usize = 48;
/// The noise is measured by a difference of this order, which removes a cubic.
const DIFFERENCES: usize = 4;
/// A member whose innovation is this many times the data's span has diverged, and starts again.
const DIVERGED: f64 = 1e6;

// The places of the single numbers.
const SEEN: usize = 0;
const COUNT: usize = 1;
const ORIGIN: usize = 2;
const SPAN: usize = 3;
const NOISE_SUM: usize = 4;
const NOISE_COUNT: usize = 5;
const NOISE: usize = 6;
const LEVEL: usize = 7;
const VARIANCE: usize = 8;
const LEVERAGE: usize = 9;
const ORDER: usize = 10;
const FORECAST_ORDER: usize = 11;
const SCALARS: usize = 12;

pub struct Channel<'a> {
    scalars: &'a mut [f64],
    /// Of the last estimate, for each member.
    weights: &'a mut [f64],
    /// Each member's polynomial, at the last row observed.
    polynomials: &'a mut [Polynomial],
    /// Each member's discounted sums: squared residuals, leverage above its usual one, and squared
    /// innovations.
    sums: &'a mut [[f64; 3]],
    /// The row and the value of the latest observations, newest first.
    recent: &'a mut [[f64; 2]],
    /// The row and the polynomial of the latest forecasts, in a ring.
    forecasts: &'a mut [[f64; ORDERS + 1]],
    /// For each horizon, the discounted sum of squared errors and their count.
    errors: &'a mut [[f64; 2]],
}

/// What is expected of a row before it is observed. An unknown variance is infinite.
#[derive(Clone, Copy, Default)]
pub struct Prediction {
    pub mean: f64,
    pub signal_variance: f64,
    pub observation_variance: f64,
    /// How many errors the variances rest on.
    pub degrees: f64,
}

pub struct Scratch {
    gains: Vec<Polynomial>,
    scores: Vec<f64>,
}

impl Scratch {
    pub fn new(members: &Members) -> Self {
        Self { gains: members.gains.clone(), scores: vec![0.0; members.gains.len()] }
    }
}

fn take<'a, const N: usize>(rest: &mut &'a mut [f64], count: usize) -> &'a mut [[f64; N]] {
    let (head, tail) = std::mem::take(rest).split_at_mut(N * count);
    *rest = tail;
    head.as_chunks_mut().0
}

impl<'a> Channel<'a> {
    /// The length of the state. All zeros is a channel that has seen nothing.
    pub fn state_len(n_members: usize) -> usize {
        SCALARS + n_members * (ORDERS + 4) + 2 * (DIFFERENCES + 1) + HORIZONS * (ORDERS + 3)
    }

    pub fn new(mut state: &'a mut [f64], n_members: usize) -> Self {
        let rest = &mut state;
        Self {
            scalars: take::<1>(rest, SCALARS).as_flattened_mut(),
            weights: take::<1>(rest, n_members).as_flattened_mut(),
            polynomials: take(rest, n_members),
            sums: take(rest, n_members),
            recent: take(rest, DIFFERENCES + 1),
            forecasts: take(rest, HORIZONS),
            errors: take(rest, HORIZONS),
        }
    }

    pub fn weights(&self) -> &[f64] {
        self.weights
    }

    /// 0 before the first observation.
    pub fn order(&self) -> i64 {
        self.scalars[ORDER] as i64
    }

    pub fn last_row(&self) -> Option<f64> {
        (self.scalars[SEEN] > 0.0).then_some(self.recent[0][0])
    }

    /// The mean and the variance at the last row observed.
    pub fn estimate(&self) -> (f64, f64) {
        let variance =
            if self.scalars[SEEN] > 1.0 { self.scalars[VARIANCE] } else { f64::INFINITY };
        (self.scalars[LEVEL], variance)
    }

    /// For a `row` after the last one observed.
    pub fn predict(&self, row: f64) -> Prediction {
        let mut prediction = Prediction {
            signal_variance: f64::INFINITY,
            observation_variance: f64::INFINITY,
            ..Prediction::default()
        };
        let Some(last) = self.last_row() else { return prediction };
        let ahead = row - last;
        let [_, polynomial @ ..] = self.forecasts[(self.scalars[SEEN] - 1.0) as usize % HORIZONS];
        prediction.mean = advanced_by(polynomial, ahead)[0];
        let Some(index) = self.nearest_horizon(ahead) else { return prediction };
        let [sum, count] = self.errors[index];
        // A well-tuned filter's innovation is noise, but for the share of it that the filter takes.
        let [next_sum, next_count] = self.errors[0];
        let noise = if next_count > 0.0 {
            (1.0 - self.scalars[LEVERAGE]).max(0.0) * next_sum / next_count
        } else {
            self.scalars[NOISE]
        };
        let measured = sum / count;
        let signal = (measured - noise).max(self.scalars[VARIANCE].min(measured));
        // Past the errors measured, it grows like a random walk integrated up to the bank's order.
        let stretch = (ahead / (index + 1) as f64).max(1.0);
        let grown = signal * stretch.powi(2 * self.scalars[FORECAST_ORDER] as i32 - 1);
        prediction.signal_variance = grown.max(self.scalars[VARIANCE]);
        prediction.observation_variance = measured + (grown - signal);
        prediction.degrees = count;
        prediction
    }

    /// The measured horizon that best stands for `ahead`: it or the next above, else the longest.
    fn nearest_horizon(&self, ahead: f64) -> Option<usize> {
        let from = (ahead as usize).clamp(1, HORIZONS + 1) - 1;
        let search = |enough: &dyn Fn(usize) -> bool| {
            (from..HORIZONS).chain((0..from).rev()).find(|&index| enough(index))
        };
        // Errors h rows ahead overlap, so it takes about h of them to learn anything.
        let most = self.errors.iter().fold(0.0, |most: f64, [_, count]| most.max(*count));
        let enough = |index: usize| self.errors[index][1] >= ((index + 1) as f64).min(0.5 * most);
        if most > 0.0 { search(&enough) } else { None }
    }

    /// Takes `value` at a `row` after the last one observed.
    pub fn observe(&mut self, members: &Members, scratch: &mut Scratch, row: f64, value: f64) {
        let last = self.last_row();
        self.score_forecasts(members.memory, row, value);
        self.measure_noise(members.memory, row, value);
        if let Some(last) = last {
            self.update_members(members, scratch, row - last, value);
        } else {
            self.scalars[ORIGIN] = value;
            self.polynomials.fill([value, 0.0, 0.0, 0.0]);
        }
        self.combine(members, scratch, row, value);
        self.scalars[SEEN] += 1.0;
    }

    fn score_forecasts(&mut self, memory: f64, row: f64, value: f64) {
        let made = (self.scalars[SEEN] as usize).min(HORIZONS);
        for &[origin, a, b, c, d] in &self.forecasts[..made] {
            let ahead = row - origin;
            if let Some([sum, count]) = self.errors.get_mut((ahead as usize).wrapping_sub(1)) {
                let error = value - advanced_by([a, b, c, d], ahead)[0];
                *sum = memory * *sum + error * error;
                *count = memory * *count + 1.0;
            }
        }
    }

    /// A divided difference scaled to unit noise gain; without gaps, the fourth difference.
    fn measure_noise(&mut self, memory: f64, row: f64, value: f64) {
        self.recent.rotate_right(1);
        self.recent[0] = [row, value];
        let points = &self.recent[..=(self.scalars[SEEN] as usize).min(DIFFERENCES)];
        let (mut difference, mut gain) = (0.0, 0.0);
        for (i, [at, observed]) in points.iter().enumerate() {
            let others = points.iter().enumerate().filter(|(j, _)| *j != i);
            let weight = 1.0 / others.map(|(_, [other, _])| at - other).product::<f64>();
            difference += weight * (observed - value);
            gain += weight * weight;
        }
        let (sample, s) = (difference * difference / gain, &mut *self.scalars);
        if points.len() > DIFFERENCES {
            s[NOISE_SUM] = memory * s[NOISE_SUM] + sample;
            s[NOISE_COUNT] = memory * s[NOISE_COUNT] + 1.0;
        }
        // The first few differences are too few to trust alone, so lower ones stand in and fade.
        let seen = s[SEEN].max(1.0);
        s[NOISE] = if s[NOISE_COUNT] > 0.0 && seen > 4.0 * DIFFERENCES as f64 {
            s[NOISE_SUM] / s[NOISE_COUNT]
        } else {
            s[NOISE] + (sample - s[NOISE]) / seen
        };
    }

    fn update_members(&mut self, members: &Members, scratch: &mut Scratch, rows: f64, value: f64) {
        let memory = members.memory;
        self.scalars[COUNT] = memory * self.scalars[COUNT] + 1.0;
        self.scalars[SPAN] = self.scalars[SPAN].max((value - self.scalars[ORIGIN]).abs());
        let limit = DIVERGED * self.scalars[SPAN];
        if rows > 1.0 {
            members.gains_after_gap(rows as u64, &mut scratch.gains);
            self.polynomials.iter_mut().for_each(|p| *p = advanced_by(*p, rows - 1.0));
        } else {
            scratch.gains.copy_from_slice(&members.gains);
        }
        // One error across a long gap must not outweigh all the others.
        let per_row = 1.0 / (rows * rows);
        let gains = scratch.gains.iter().zip(&members.gains);
        for ((polynomial, sums), (gain, usual)) in
            self.polynomials.iter_mut().zip(self.sums.iter_mut()).zip(gains)
        {
            let expected = advanced(*polynomial);
            let innovation = value - expected[0];
            *polynomial = if innovation.abs() > limit {
                [value, 0.0, 0.0, 0.0]
            } else {
                plus_scaled(expected, innovation, *gain)
            };
            let square = (innovation * innovation).min(limit * limit);
            let left = 1.0 - gain[0];
            sums[0] = memory * sums[0] + left * left * square;
            sums[1] = memory * sums[1] + (gain[0] - usual[0]);
            sums[2] = memory * sums[2] + per_row * square;
        }
    }

    /// Weighs the members twice: for this row by Mallows' Cp, and for later rows by their forecasts.
    fn combine(&mut self, members: &Members, scratch: &mut Scratch, row: f64, value: f64) {
        let s = &mut *self.scalars;
        let count = s[COUNT].max(1.0);
        let noise = s[NOISE_SUM] / s[NOISE_COUNT].max(1.0);
        let each = 1.0 / count;
        for (j, sums) in self.sums.iter().enumerate() {
            self.weights[j] = sums[0] * each + 2.0 * noise * (members.gains[j][0] + sums[1] * each);
            scratch.scores[j] = sums[2] * each;
        }
        let order = members.weigh(self.weights, count);
        let forecast_order = members.weigh(&mut scratch.scores, count);

        // Sums are taken about the observation, so that a constant comes back exactly.
        let (mut offset, mut square, mut leverage) = (0.0, 0.0, 0.0);
        for j in 0..members.ends[order] {
            let (weight, apart) = (self.weights[j], self.polynomials[j][0] - value);
            offset += weight * apart;
            square += weight * apart * apart;
            leverage += weight * scratch.gains[j][0];
        }
        let mut forecast = [0.0; ORDERS];
        for j in 0..members.ends[forecast_order] {
            let [level, first, second, third] = self.polynomials[j];
            forecast =
                plus_scaled(forecast, scratch.scores[j], [level - value, first, second, third]);
        }
        let [level, first, second, third] = forecast;
        self.forecasts[s[SEEN] as usize % HORIZONS] = [row, value + level, first, second, third];
        // A Kalman filter's variance is its gain times the noise's, and the members that win are
        // close to one. Their disagreement adds the doubt about which of them is right.
        s[VARIANCE] = leverage * s[NOISE] + (square - offset * offset).max(0.0);
        (s[LEVEL], s[LEVERAGE]) = (value + offset, leverage);
        (s[ORDER], s[FORECAST_ORDER]) = (order as f64, forecast_order as f64);
    }
}
