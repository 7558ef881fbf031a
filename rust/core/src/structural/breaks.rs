//! How strongly each row speaks for an outlier or a level shift, from one backward pass
//! (de Jong and Penzer, 1998).

use super::lanes::WIDTH;
use super::likelihood::filter;
use super::search::dot;
use super::{Series, TREND};

/// An estimate for each row, NaN where there is none, and its variance over the common scale.
pub type Estimates = [Vec<f64>; 2];

pub struct Residuals {
    /// Of the rows that count in the likelihood.
    pub innovations: Estimates,
    /// The size of an outlier at the row.
    pub outliers: Estimates,
    /// The size of a shift of the level from the row on.
    pub shifts: Estimates,
}

pub fn residuals(series: &Series, settings: &[f64]) -> Residuals {
    let (count, n) = (series.y.len(), TREND + series.width);
    let (mut rows, mut gains) = (Vec::with_capacity(count), Vec::with_capacity(count * n));
    filter(series, [settings; WIDTH], &mut |row| {
        let (reach, (slope, transient)) = (row.motion.reach, row.motion.kept);
        rows.push((row.innovation.0[0], row.variance.0[0], [reach, slope, transient.0[0]]));
        gains.extend(row.gains.0.iter().chain(row.gains.1).map(|gain| gain.0[0]));
    });
    let [mut innovations, mut outliers, mut shifts] =
        [(); 3].map(|()| [vec![f64::NAN; count], vec![f64::NAN; count]]);
    for row in series.counted() {
        (innovations[0][row], innovations[1][row]) = (rows[row].0, rows[row].1);
    }

    // The gradient of the later rows' log-likelihood by the state, and its variance.
    let (mut score, mut information) = (vec![0.0; n], vec![0.0; n * n]);
    let (mut z, mut weighted) = (vec![0.0; n], vec![0.0; n]);
    (z[0], z[2]) = (1.0, 1.0);
    for (row, &(innovation, variance, [reach, slope, transient])) in rows.iter().enumerate().rev() {
        if !innovation.is_nan() {
            let gain = &gains[row * n..][..n];
            z[TREND..].copy_from_slice(series.regressors(row));
            weighted.fill(0.0);
            for (line, own) in information.chunks_exact(n).zip(gain) {
                weighted.iter_mut().zip(line).for_each(|(sum, entry)| *sum += own * entry);
            }
            let error = innovation / variance - dot(gain, &score);
            let precision = 1.0 / variance + dot(gain, &weighted);
            for (i, line) in information.chunks_exact_mut(n).enumerate() {
                let (own, rest) = (z[i], precision * z[i] - weighted[i]);
                score[i] += own * error;
                for ((entry, other), weight) in line.iter_mut().zip(&z).zip(&weighted) {
                    *entry += rest * other - own * weight;
                }
            }
            (outliers[0][row], outliers[1][row]) = (error / precision, 1.0 / precision);
            (shifts[0][row], shifts[1][row]) = (score[0] / information[0], 1.0 / information[0]);
        }
        let back = |values: &mut [f64], first: usize, stride: usize| {
            values[first + stride] = reach * values[first] + slope * values[first + stride];
            values[first + 2 * stride] *= transient;
        };
        back(&mut score, 0, 1);
        (0..n).for_each(|line| back(&mut information, line * n, 1));
        (0..n).for_each(|column| back(&mut information, column, n));
    }
    Residuals { innovations, outliers, shifts }
}
