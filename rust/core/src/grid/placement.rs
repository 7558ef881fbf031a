//! Where the grid goes: it grows where mass reaches an edge, and shrinks where there is none.

use std::f64::consts::TAU;
use std::sync::Arc;

use super::belief::Belief;
use super::cells::{Axis, Grid, Points};
use super::{Outcome, logs};

const PASSES: usize = 40;
/// By the number of states: the tail that is kept if resolution allows, and the one always kept.
/// The far tail matters because the next observation may be an outlier.
const TAILS: [(f64, f64); 3] = [(1e-24, 1e-7), (1e-13, 1e-4), (1e-10, 1e-4)];
/// A grid is left as it is while the posterior takes up this share of each axis.
const FILLED: f64 = 0.7;
/// The points on which a bounded likelihood is sought, when it has slipped between the grid's.
const SEARCHED: f64 = 1e6;

/// The same posterior, on a grid that fits it; empty if no state is possible.
pub fn settled(mut belief: Belief) -> Outcome<Belief> {
    if belief.fenced || belief.grid.is_point() {
        return Ok(belief);
    }
    if belief.is_empty()
        && let Some(found) = where_possible(&belief)?
    {
        belief = belief.moved_to(found)?;
    }
    if belief.is_empty() {
        return Ok(belief);
    }
    for _ in 0..PASSES {
        match better_grid(&belief).map(|grid| belief.moved_to(grid)).transpose()? {
            Some(moved) if !moved.is_empty() => belief = moved,
            _ => break,
        }
    }
    let aligned = aligned_grid(&belief)?.map(|grid| belief.moved_to(grid)).transpose()?;
    Ok(aligned.filter(|moved| !moved.is_empty()).unwrap_or(belief))
}

/// A grid whose cells end where the density jumps to zero, as a uniform prior's does.
///
/// A jump inside a cell costs an error of the cell's size, and one between cells of its square.
fn aligned_grid(belief: &Belief) -> Outcome<Option<Arc<Grid>>> {
    if !belief.log_joint.contains(&f64::NEG_INFINITY) {
        return Ok(None);
    }
    let (mut axes, mut shifted) = (Vec::new(), false);
    for (index, axis) in belief.grid.axes.iter().enumerate() {
        let (start, end) = (jump(belief, index, -1)?, jump(belief, index, 1)?);
        // Beyond a jump stands one empty cell, which shows that no mass is leaving.
        let [before, after] = [start, end].map(|edge| f64::from(edge.is_some()));
        let (start, end) = (start.unwrap_or(axis.low), end.unwrap_or(axis.high));
        let step = (end - start) / (axis.count as f64 - before - after);
        let (low, high) = (start - before * step, end + after * step);
        shifted |= (low - axis.low).abs().max((high - axis.high).abs()) > 1e-3 * axis.spacing();
        axes.push(axis.over(low, high));
    }
    Ok(shifted.then(|| Grid::new(axes)))
}

/// Where the density ends on one side of an axis, if it does so abruptly along a whole face.
fn jump(belief: &Belief, index: usize, side: isize) -> Outcome<Option<f64>> {
    const TRIALS: usize = 128;
    let (grid, joint, axis) = (&belief.grid, &belief.log_joint, belief.grid.axes[index]);
    let mut peaks = vec![(f64::NEG_INFINITY, 0); axis.count];
    for (point, (cell, &log)) in grid.cells(index).zip(joint).enumerate() {
        peaks[cell] = if log > peaks[cell].0 { (log, point) } else { peaks[cell] };
    }
    let mut live = (0..axis.count).filter(|&cell| peaks[cell].0 > f64::NEG_INFINITY);
    let Some(last) = (if side < 0 { live.next() } else { live.next_back() }) else {
        return Ok(None);
    };
    let has_beyond = last.checked_add_signed(side).is_some_and(|cell| cell < axis.count);
    if axis.is_closed() || !has_beyond || peaks[last].0 < logs::max(joint) - 9.0 {
        return Ok(None);
    }
    let mut line: Points = grid.points().take(&[peaks[last].1; TRIALS]);
    let (mut edge, mut reach) = (axis.centre(last), side as f64 * axis.spacing());
    for _ in 0..2 {
        let tried = |trial: usize| edge + reach * trial as f64 / TRIALS as f64;
        for (trial, value) in line.values[index * TRIALS..][..TRIALS].iter_mut().enumerate() {
            *value = axis.state(tried(trial));
        }
        let inside = belief.density(&line)?.iter().rposition(|&density| density > 0.0);
        (edge, reach) = (tried(inside.unwrap_or(0)), reach / TRIALS as f64);
    }
    Ok(Some(edge))
}

fn where_possible(belief: &Belief) -> Outcome<Option<Arc<Grid>>> {
    let axes = &belief.grid.axes;
    let count = SEARCHED.powf(1.0 / axes.len() as f64).round() as usize;
    let fine = Grid::new(axes.iter().map(|axis| Axis { count, ..*axis }));
    let scores = belief.scores(fine.points())?;
    let around = |(index, axis): (usize, &Axis)| {
        let possible = fine.cells(index).zip(&scores).filter(|pair| *pair.1 > f64::NEG_INFINITY);
        let ends =
            possible.map(|(cell, _)| (cell, cell)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let place = |cell: f64| axis.low + fine.axes[index].spacing() * cell;
        ends.map(|(first, last)| axis.over(place(first as f64 - 1.0), place(last as f64 + 2.0)))
    };
    Ok(axes.iter().enumerate().map(around).collect::<Option<Vec<_>>>().map(Grid::new))
}

fn better_grid(belief: &Belief) -> Option<Arc<Grid>> {
    let (grid, hidden, mut fits) = (&belief.grid, hidden_peaks(belief), true);
    let tails = TAILS[grid.axes.len() - 1];
    let moved = |(index, axis): (usize, &Axis)| {
        let (mut shares, mut suspects) =
            (grid.marginal(&belief.masses, index), grid.marginal(&hidden, index));
        let (count, step, mut first) = (axis.count as f64, axis.spacing(), 0);
        if axis.is_closed() {
            let lightness =
                |(share, &hidden): (&f64, &f64)| if hidden > 0.0 { f64::MIN } else { -share };
            first = logs::argmax(&shares.iter().zip(&suspects).map(lightness).collect::<Vec<_>>());
            shares.rotate_left(first);
            suspects.rotate_left(first);
        }
        let start = lower_end(&shares, &suspects, tails);
        shares.reverse();
        suspects.reverse();
        let end = count - lower_end(&shares, &suspects, tails);
        if axis.is_closed() && (end - start) * step >= FILLED * TAU {
            return axis.over(axis.low, axis.high);
        }
        fits &= start >= 0.0 && end <= count && end - start >= FILLED * count;
        axis.over(axis.low + step * (first as f64 + start), axis.low + step * (first as f64 + end))
    };
    let better = Grid::new(grid.axes.iter().enumerate().map(moved));
    (!fits).then_some(better)
}

/// Where an axis should begin, in cells from where it does: below 0 if it must grow.
fn lower_end(shares: &[f64], suspects: &[f64], (wanted, needed): (f64, f64)) -> f64 {
    let (count, below) = (shares.len() as f64, logs::cumulative(shares));
    let [lower, median, upper] = [0.25, 0.5, 0.75].map(|level| {
        let cell = below.partition_point(|&share| share <= level) - 1;
        cell as f64 + (level - below[cell]) / (below[cell + 1] - below[cell])
    });
    // Heavy tails must not thin the points out: more points buy both reach and resolution.
    let reach = 1.25 * count.sqrt() * (upper - lower);
    let beyond = shares[0] * (count / 16.0).max(1.0);
    if beyond > 3.0 * needed {
        return -count * if shares[0] > 0.1 { 2.0 } else { 0.5 };
    }
    if beyond > 1e3 * wanted && median < 0.7 * reach {
        return (median - reach).max(-0.3 * count);
    }
    let [far, near] =
        [wanted, needed / 10.0].map(|tail| below.partition_point(|&x| x < tail) as f64 - 1.5);
    let suspect =
        suspects.iter().position(|&hidden| hidden > 0.0).map_or(count, |cell| cell as f64 - 1.0);
    far.max(median - reach).min(near - 0.5).min(suspect).max(0.0)
}

/// 1 at the points beside which a peak that matters may stand, too narrow for the grid to show.
///
/// Of two sharp peaks, the one that happens to lie nearer a point seems to hold all the mass.
fn hidden_peaks(belief: &Belief) -> Vec<f64> {
    let peak = logs::max(&belief.log_joint);
    let logs: Vec<f64> = belief.log_joint.iter().map(|log| (log - peak).max(-1e300)).collect();
    let (grid, mut rises) = (&belief.grid, vec![0.0; logs.len()]);
    for axis in 0..grid.axes.len() {
        let [before, after] = [false, true].map(|ahead| grid.neighbours(&logs, axis, ahead));
        for (((rise, log), before), after) in rises.iter_mut().zip(&logs).zip(before).zip(after) {
            let (left, right) = (log - before, log - after);
            // A parabola rises at most an eighth of its second difference above its highest point.
            *rise += if (left >= 0.0) & (right >= 0.0) { (left + right) / 4.0 } else { 0.0 };
        }
    }
    grid.rim().iter().for_each(|&point| rises[point] = 0.0);
    let hides = |(&rise, log): (&f64, &f64)| f64::from(rise > 1.0 && log + rise > 1e-9_f64.ln());
    rises.iter().zip(&logs).map(hides).collect()
}
