//! The most probable variances, by Fisher scoring.
//!
//! Differences of the innovations and their variances give the gradient and the information
//! matrix together (Harvey, 1989, section 3.4), so a handful of iterations is enough.

use std::array::from_fn;

use super::Series;
use super::lanes::WIDTH;
use super::likelihood::filter;

const DIFFERENCE: f64 = 1e-4;
const MOST_ITERATIONS: usize = 40;
/// In log-density, for each hundred rows. The search ends when a full step promises less.
const ENOUGH: f64 = 0.01;
/// In standard deviations of the prior.
const LONGEST_STEP: f64 = 1.5;
/// Of a setting. Past it, the recursion would lose the small variances beside the large.
const HIGHEST: f64 = 16.0;
/// Keeps the logarithm of the scale finite on data without noise, which are of order 1.
const LEAST_SCALE: f64 = 1e-20;

/// The settings are `centre + loadings point`, where the point is standard normal beforehand.
#[derive(Clone, Copy)]
pub struct Prior<'a> {
    pub centre: &'a [f64],
    /// (settings, dimensions) in C order.
    pub loadings: &'a [f64],
}

impl Prior<'_> {
    fn settings(&self, point: &[f64]) -> Vec<f64> {
        let rows = self.centre.iter().zip(self.loadings.chunks_exact(point.len()));
        rows.map(|(centre, row)| (centre + dot(row, point)).min(HIGHEST)).collect()
    }
}

pub struct Found {
    pub point: Vec<f64>,
    pub settings: Vec<f64>,
    /// The variance that all the others are relative to.
    pub scale: f64,
    /// The log-likelihood with the point integrated out, by Laplace's method, up to a constant
    /// for each row.
    pub evidence: f64,
}

/// The posterior at one point, and Newton's step from there.
struct Survey {
    point: Vec<f64>,
    scale: f64,
    cost: f64,
    log_determinant: f64,
    step: Vec<f64>,
    promise: f64,
}

/// None if the likelihood cannot be computed at `start`, which must not be empty.
pub fn search(series: &Series, prior: Prior, start: &[f64]) -> Option<Found> {
    let counted: Vec<usize> = series.counted().collect();
    let mut best = survey(series, &counted, prior, start.to_vec())?;
    let (mut share, enough) = (1.0_f64, ENOUGH * (counted.len() as f64 / 100.0).max(1.0));
    for _ in 0..MOST_ITERATIONS {
        if best.promise < enough || share < 0.02 {
            break;
        }
        let longest = best.step.iter().fold(LONGEST_STEP, |most, part| most.max(part.abs()));
        let length = share * LONGEST_STEP / longest;
        let point = best.point.iter().zip(&best.step).map(|(at, by)| at + length * by).collect();
        match survey(series, &counted, prior, point).filter(|next| next.cost < best.cost) {
            Some(next) => (best, share) = (next, (2.0 * share).min(1.0)),
            None => share *= 0.3,
        }
    }
    Some(Found {
        settings: prior.settings(&best.point),
        evidence: -best.cost - best.log_determinant / 2.0,
        scale: best.scale,
        point: best.point,
    })
}

fn survey(series: &Series, counted: &[usize], prior: Prior, point: Vec<f64>) -> Option<Survey> {
    let (size, count) = (point.len(), counted.len() as f64);
    // The point itself, then one moved along each axis.
    let moved = |index: usize| {
        let mut own = point.clone();
        if let Some(part) = index.checked_sub(1).and_then(|axis| own.get_mut(axis)) {
            *part += DIFFERENCE;
        }
        prior.settings(&own)
    };
    let passes: Vec<Vec<_>> = (0..=size / WIDTH)
        .map(|pass| {
            let settings: [_; WIDTH] = from_fn(|lane| moved(pass * WIDTH + lane));
            let mut rows = Vec::with_capacity(series.y.len());
            filter(series, from_fn(|lane| &settings[lane][..]), &mut |row| {
                rows.push((row.innovation, row.variance));
            });
            rows
        })
        .collect();
    let at = |index: usize, row: usize| {
        let (innovation, variance) = &passes[index / WIDTH][row];
        (innovation.0[index % WIDTH], variance.0[index % WIDTH])
    };

    // Slopes of the standardised errors and of the log-variances, with their sums and products.
    let [mut errors, mut spreads, mut of_squares, mut of_logs] = from_fn(|_| vec![0.0; size]);
    let [mut error_products, mut spread_products] = from_fn(|_| vec![0.0; size * size]);
    let (mut squares, mut logs) = (0.0, 0.0);
    for &row in counted {
        let (innovation, variance) = at(0, row);
        let (precision, unit) = (1.0 / variance, 1.0 / variance.sqrt());
        let error = innovation * unit;
        squares += error * error;
        logs += variance.ln();
        for i in 0..size {
            let other = at(i + 1, row);
            errors[i] = (other.0 - innovation) * unit * (1.0 / DIFFERENCE);
            spreads[i] = (other.1 - variance) * precision * (1.0 / DIFFERENCE);
            of_squares[i] += error * (2.0 * errors[i] - error * spreads[i]);
            of_logs[i] += spreads[i];
            for j in 0..=i {
                error_products[i * size + j] += errors[i] * errors[j];
                spread_products[i * size + j] += spreads[i] * spreads[j];
            }
        }
    }
    let scale = squares / count + LEAST_SCALE;
    let cost = (count * scale.ln() + logs + dot(&point, &point)) / 2.0;

    // Cholesky's factor of the information, with the forward substitution in the same loop.
    let (mut factor, mut step) = (vec![0.0; size * size], vec![0.0; size]);
    let mut log_determinant = 0.0;
    for i in 0..size {
        for j in 0..=i {
            let spread = spread_products[i * size + j] - of_logs[i] * of_logs[j] / count;
            let entry = error_products[i * size + j] / scale + spread / 2.0 + f64::from(i == j)
                - dot(&factor[i * size..][..j], &factor[j * size..][..j]);
            factor[i * size + j] = if i == j { entry.sqrt() } else { entry / factor[j * size + j] };
        }
        let gradient = (of_squares[i] / scale + of_logs[i]) / 2.0 + point[i];
        step[i] = (-gradient - dot(&factor[i * size..][..i], &step)) / factor[i * size + i];
        log_determinant += 2.0 * factor[i * size + i].ln();
    }
    let promise = dot(&step, &step) / 2.0;
    for i in (0..size).rev() {
        let later: f64 = (i + 1..size).map(|j| factor[j * size + i] * step[j]).sum();
        step[i] = (step[i] - later) / factor[i * size + i];
    }
    (cost + promise).is_finite().then_some(Survey {
        point,
        scale,
        cost,
        log_determinant,
        step,
        promise,
    })
}

#[inline]
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}
