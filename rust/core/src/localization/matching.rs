//! Laying one scan on the map as well as it will go, and saying what became of each beam.

use super::field::{Field, Grid, OCCUPIED, place};
use super::{Pose, workers};
use crate::parallel::{self, Chunks};

/// Where a beam starts and ends on the robot: (x, y, x, y).
pub type Beam = [f64; 4];

/// The reach of a wall's pull in each round of a match, in the field's standard deviations.
const PULLS: [f32; 4] = [2.0, 1.5, 1.0, 1.0];
/// The start holds a pose like this many beams, so that it stays put along a bare corridor.
const ANCHOR: f32 = 1.0;

/// What became of a beam, in three numbers, so that an array of them is a plain table.
///
/// They are its end's distance from a wall, in standard deviations; if that is over 1, how far it
/// went on after it first met a wall, likewise; and the occupancy at its end.
pub type Verdict = [f32; 3];

impl Field {
    /// The interpolated distance to a wall, and its slope.
    #[inline(always)]
    fn distance_at(&self, column: f32, row: f32) -> (f32, [f32; 2]) {
        let Grid { rows, columns, .. } = self.grid;
        let (x, y) = (column - 0.5, row - 0.5);
        let (i, j) = (place(x, columns - 2), place(y, rows - 2));
        let (u, v) = ((x - i as i32 as f32).clamp(0.0, 1.0), (y - j as i32 as f32).clamp(0.0, 1.0));
        let corners = &self.distances[j * columns + i..][..columns + 2];
        let [a, b, c, d] = [0, 1, columns, columns + 1].map(|corner| corners[corner]);
        let (low, high) = (a + u * (b - a), c + u * (d - c));
        (low + v * (high - low), [b - a + v * (d - c - b + a), high - low])
    }

    /// Reweighted Gauss-Newton steps on the ends' distances, from a pose on the grid.
    fn matched(&self, start: Pose, beams: &[[[f32; 2]; 2]]) -> Pose {
        // A radian counts as a metre.
        let arm = (1.0 / self.grid.resolution) as f32;
        let mut shift = [0.0_f32; 3];
        for pull in PULLS {
            let (sin, cos) = (start[2] as f32 + shift[2] / arm).sin_cos();
            let (x, y) = (start[0] as f32 + shift[0], start[1] as f32 + shift[1]);
            let mut normal = [[ANCHOR, 0.0, 0.0], [0.0, ANCHOR, 0.0], [0.0, 0.0, ANCHOR]];
            let mut slope = shift.map(|part| ANCHOR * part);
            // Tukey's biweight, which is near a Gaussian of a third of its reach.
            let scale = (3.0 * pull * self.std).recip();
            for &[_, [ahead, left]] in beams {
                let (dx, dy) = (cos * ahead - sin * left, sin * ahead + cos * left);
                let (distance, [across, up]) = self.distance_at(x + dx, y + dy);
                let weight = (1.0 - (distance * scale).powi(2)).max(0.0).powi(2);
                let row = [across, up, (up * dx - across * dy) / arm];
                for i in 0..3 {
                    slope[i] += weight * row[i] * distance;
                    (0..3).for_each(|j| normal[i][j] += weight * row[i] * row[j]);
                }
            }
            let step = solved(normal, slope);
            (0..3).for_each(|i| shift[i] -= step[i]);
        }
        let [x, y, turn] = shift.map(f64::from);
        [start[0] + x, start[1] + y, start[2] + turn / f64::from(arm)]
    }

    /// How far a line goes on after it first meets a wall, in cells.
    fn overshoot(&self, [x, y]: [f32; 2], [dx, dy]: [f32; 2]) -> f32 {
        let length = (dx * dx + dy * dy).sqrt();
        let farthest = length.min((self.grid.rows + self.grid.columns) as f32);
        let (dx, dy, mut gone) = (dx / length, dy / length, 0.0);
        while gone < farthest {
            let cell = self.index(x + gone * dx, y + gone * dy);
            if self.cells[cell] == OCCUPIED {
                return length - gone;
            }
            // No wall is nearer than this, wherever in their cells the two points are.
            gone += (self.distances[cell] - 1.5).max(0.5);
        }
        0.0
    }

    /// Moves each pose to where the beams fit best nearby, and gives a verdict on each from there.
    pub fn inspect(&self, poses: &mut [Pose], beams: &[Beam], threads: usize, out: &mut [Verdict]) {
        assert!(!beams.is_empty() && out.len() == poses.len() * beams.len());
        let ends = |beam: &Beam| [[beam[0], beam[1]], [beam[2], beam[3]]].map(|p| self.in_cells(p));
        let beams: Vec<_> = beams.iter().map(ends).collect();
        let mut workers = workers(threads, 50 * out.len());
        let parts = (Chunks::new(poses, 1), Chunks::new(out, beams.len()));
        parallel::for_each(&mut workers, parts, |(), _, (pose, verdicts)| {
            let found = self.matched(self.on_grid(pose[0]), &beams);
            let (x, y, (sin, cos)) =
                (found[0] as f32, found[1] as f32, (found[2] as f32).sin_cos());
            let laid = |[a, b]: [f32; 2]| [x + cos * a - sin * b, y + sin * a + cos * b];
            for (beam, verdict) in beams.iter().zip(verdicts) {
                let [from, to] = beam.map(laid);
                let distance = self.distance_at(to[0], to[1]).0 / self.std;
                let line = [to[0] - from[0], to[1] - from[1]];
                let beyond =
                    if distance > 1.0 { self.overshoot(from, line) / self.std } else { 0.0 };
                *verdict = [distance, beyond, self.cells[self.index(to[0], to[1])].into()];
            }
            pose[0] = self.on_map(found);
        });
    }
}

/// Solves a symmetric positive definite system by elimination.
fn solved(mut matrix: [[f32; 3]; 3], mut values: [f32; 3]) -> [f32; 3] {
    for pivot in 0..3 {
        // The anchor bounds each pivot from below, but for rounding.
        matrix[pivot][pivot] = matrix[pivot][pivot].max(ANCHOR);
        for row in (0..3).filter(|&row| row != pivot) {
            let factor = matrix[row][pivot] / matrix[pivot][pivot];
            matrix[row] = std::array::from_fn(|i| matrix[row][i] - factor * matrix[pivot][i]);
            values[row] -= factor * values[pivot];
        }
    }
    std::array::from_fn(|i| values[i] / matrix[i][i])
}
