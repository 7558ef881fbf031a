//! The likelihood field: a beam is judged by how far from a wall it ends.

use super::search::Lattice;
use super::{Pose, workers};
use crate::dispatch;
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::simd::Level;

pub(super) const FREE: i8 = 0;
pub(super) const OCCUPIED: i8 = 100;
/// The likelihood of a beam that ends far from every wall, where one that ends on a wall has 1.
const STRAY: f32 = 0.1;
/// Mapping thickens a wall, so its surface may lie this many standard deviations within it.
const BLUR: f32 = 2.0;
/// Poses are weighed this many at a time, so that finding a beam's cells vectorises.
const BATCH: usize = 64;

/// Where a grid lies on the map. Row 0 is the lowest.
#[derive(Clone, Copy)]
pub struct Grid {
    pub rows: usize,
    pub columns: usize,
    pub resolution: f64,
    /// The pose of the lower left corner.
    pub origin: Pose,
}

/// A map, prepared for scans. Its rim must be far from every wall: it stands for all beyond it.
pub struct Field {
    pub(super) grid: Grid,
    /// The cosine and sine of the grid's yaw, over its resolution.
    turn: (f64, f64),
    pub(super) cells: Vec<i8>,
    /// To the nearest wall, in cells. Only its outer `BLUR` counts as wall.
    pub(super) distances: Vec<f32>,
    /// How far from a wall a beam is expected to end, in cells.
    pub(super) std: f32,
    /// Each cell's log-likelihood if beams end on the faces of walls, and if within their blur.
    scores: [Vec<f32>; 2],
    pub(super) lattice: std::sync::OnceLock<Lattice>,
}

/// The whole part of a coordinate, within `0..=last`.
#[inline(always)]
pub(super) fn place(coordinate: f32, last: usize) -> usize {
    ((coordinate as i32).max(0) as usize).min(last)
}

impl Field {
    /// `cells` are as in a ROS occupancy grid. `distances`, to the nearest face of a wall, and
    /// `std` are counted in cells.
    pub fn new(grid: Grid, cells: &[i8], distances: &[f32], std: f32) -> Result<Self, OutOfMemory> {
        let count = grid.rows * grid.columns;
        assert!(grid.rows > 1 && grid.columns > 1 && count < i32::MAX as usize);
        let (sin, cos) = grid.origin[2].sin_cos();
        let mut field = Self {
            grid,
            turn: (cos / grid.resolution, sin / grid.resolution),
            cells: memory::filled(0, count)?,
            distances: memory::filled(0.0, count)?,
            std,
            scores: [memory::filled(STRAY.ln(), count)?, memory::filled(STRAY.ln(), count)?],
            lattice: std::sync::OnceLock::new(),
        };
        field.cells.copy_from_slice(cells);
        for ((kept, &distance), &cell) in field.distances.iter_mut().zip(distances).zip(cells) {
            *kept = if cell == OCCUPIED { (distance - BLUR * std).max(0.0) } else { distance };
        }
        for (scores, distances) in field.scores.iter_mut().zip([distances, &field.distances]) {
            for (score, distance) in scores.iter_mut().zip(distances) {
                if *distance < 6.0 * std {
                    *score = ((1.0 - STRAY) * (-0.5 * (distance / std).powi(2)).exp() + STRAY).ln();
                }
            }
        }
        Ok(field)
    }

    /// A pose as (column, row, heading) on the grid.
    #[inline(always)]
    pub(super) fn on_grid(&self, [x, y, heading]: Pose) -> Pose {
        let ([left, bottom, yaw], (cos, sin)) = (self.grid.origin, self.turn);
        let (dx, dy) = (x - left, y - bottom);
        [cos * dx + sin * dy, cos * dy - sin * dx, heading - yaw]
    }

    pub(super) fn on_map(&self, [column, row, heading]: Pose) -> Pose {
        let ([left, bottom, yaw], (cos, sin)) = (self.grid.origin, self.turn);
        let area = self.grid.resolution.powi(2);
        let (dx, dy) = (cos * column - sin * row, sin * column + cos * row);
        [left + area * dx, bottom + area * dy, crate::math::wrap_scalar(heading + yaw)]
    }

    /// The cell that holds a point, or the nearest one of the rim.
    #[inline(always)]
    pub(super) fn index(&self, column: f32, row: f32) -> usize {
        let Grid { rows, columns, .. } = self.grid;
        place(row, rows - 1) * columns + place(column, columns - 1)
    }

    /// Points on the robot, counted in cells.
    pub(super) fn in_cells(&self, point: [f64; 2]) -> [f32; 2] {
        point.map(|length| (length / self.grid.resolution) as f32)
    }

    /// For each pose, the summed log-likelihoods of beams that end at `ends` on the robot.
    pub fn weigh(
        &self,
        poses: &[Pose],
        ends: &[[f64; 2]],
        blurred: bool,
        threads: usize,
        out: &mut [f64],
    ) {
        let ends: Vec<_> = ends.iter().map(|&end| self.in_cells(end)).collect();
        let (level, mut workers) = (Level::active(), workers(threads, poses.len() * ends.len()));
        parallel::for_each(&mut workers, Chunks::new(out, BATCH), |(), part, out| {
            let poses = &poses[part * BATCH..][..out.len()];
            dispatch!(level, _ => self.weigh_batch(level, &self.scores[usize::from(blurred)], poses, &ends, out));
        });
    }

    #[inline(always)]
    fn weigh_batch(
        &self,
        level: Level,
        scores: &[f32],
        poses: &[Pose],
        ends: &[[f32; 2]],
        out: &mut [f64],
    ) {
        // Adding this leaves a number's nearest whole one in the low bits; a cast would saturate,
        // which does not vectorise.
        const ROUNDER: f32 = (3 << 22) as f32;
        let (mut x, mut y, mut headings) = ([0.0; BATCH], [0.0; BATCH], [0.0; BATCH]);
        for (lane, &pose) in poses.iter().enumerate() {
            let [column, row, heading] = self.on_grid(pose);
            (x[lane], y[lane], headings[lane]) = (column as f32 - 0.5, row as f32 - 0.5, heading);
        }
        let (mut sin, mut cos) = ([0.0; BATCH], [0.0; BATCH]);
        crate::math::sin_cos(level, &headings, &mut sin, &mut cos);
        let (sin, cos) = (sin.map(|value| value as f32), cos.map(|value| value as f32));
        let whole = |value: f32, count: usize| {
            let (value, last) = (if value > 0.0 { value } else { 0.0 }, (count - 1) as f32);
            (if value < last { value } else { last } + ROUNDER).to_bits() & 0x3f_ffff
        };
        let Grid { rows, columns, .. } = self.grid;
        let (mut sums, mut cells) = ([0.0_f32; BATCH], [0_u32; BATCH]);
        for &[ahead, left] in ends {
            for lane in 0..BATCH {
                let column = whole(x[lane] + cos[lane] * ahead - sin[lane] * left, columns);
                let row = whole(y[lane] + sin[lane] * ahead + cos[lane] * left, rows);
                cells[lane] = row * columns as u32 + column;
            }
            for (sum, &cell) in sums.iter_mut().zip(&cells) {
                *sum += scores[cell as usize];
            }
        }
        out.iter_mut().zip(sums).for_each(|(out, sum)| *out = sum.into());
    }
}
