//! Trying a scan at every place and heading, so that no look-alike is missed by chance.
//!
//! At one heading a beam ends at the same offset from every place, so a row of places is scored
//! by adding shifted rows of a table of bytes.

use std::f64::consts::TAU;

use super::field::{FREE, Field};
use super::{Pose, workers};
use crate::dispatch;
use crate::parallel::{self, Chunks};
use crate::simd::Level;

/// A tile is two rows of this many places. Each square of four gives a pose for each sector.
const WIDTH: usize = 16;
const SECTORS: usize = 12;
const PER_TILE: usize = WIDTH / 2 * SECTORS;

/// The map at the pitch of the search.
pub(super) struct Lattice {
    /// In the field's cells.
    pitch: f32,
    rows: usize,
    /// With `WIDTH` empty columns on either side.
    stride: usize,
    closeness: Vec<u8>,
    tiles: Vec<Tile>,
}

struct Tile {
    row: usize,
    column: usize,
    /// A bit for each place that has a free cell.
    free: [u16; 2],
}

impl Lattice {
    fn new(field: &Field) -> Self {
        let (grid, pitch) =
            (field.grid, (1.35 * field.std).max((0.1 / field.grid.resolution) as f32));
        let count = |cells: usize| (cells as f32 / pitch) as usize + 1;
        let rows = count(grid.rows).next_multiple_of(2);
        let stride = count(grid.columns).next_multiple_of(WIDTH) + 2 * WIDTH;
        let (mut closeness, mut free) = (vec![0; rows * stride], vec![false; rows * stride]);
        let centre = |place: usize| (place as f32 + 0.5) * pitch;
        for row in 0..rows {
            for column in 0..stride - 2 * WIDTH {
                let cell = field.index(centre(column), centre(row));
                let share = (field.distances[cell] / (2.5 * pitch)).min(1.0);
                closeness[row * stride + WIDTH + column] = (255.0 * (1.0 - share * share)) as u8;
                free[row * stride + WIDTH + column] = field.cells[cell] == FREE;
            }
        }
        // Thin strips of free cells, as a laser leaves them, may miss every centre.
        let places: Vec<_> = (0..grid.columns).map(|i| (i as f32 / pitch) as usize).collect();
        for (row, cells) in field.cells.chunks(grid.columns).enumerate() {
            let free = &mut free[(row as f32 / pitch) as usize * stride + WIDTH..];
            cells.iter().zip(&places).for_each(|(&cell, &place)| free[place] |= cell == FREE);
        }
        let bits = |row: usize, column: usize| {
            (0..WIDTH).map(|lane| u16::from(free[row * stride + column + lane]) << lane).sum()
        };
        let tiles = (0..rows)
            .step_by(2)
            .flat_map(|row| (0..stride).step_by(WIDTH).map(move |column| (row, column)))
            .map(|(row, column)| Tile {
                row,
                column,
                free: [0, 1].map(|up| bits(row + up, column)),
            })
            .filter(|tile| tile.free != [0, 0])
            .collect();
        Self { pitch, rows, stride, closeness, tiles }
    }

    /// The scores of `WIDTH` places in a row.
    #[inline(always)]
    fn scores(&self, row: usize, column: usize, offsets: &[[isize; 2]]) -> [u16; WIDTH] {
        let mut sums = [0_u16; WIDTH];
        for &[across, up] in offsets {
            let (row, column) = (row.wrapping_add_signed(up), column.wrapping_add_signed(across));
            if row < self.rows && column <= self.stride - WIDTH {
                let bytes = &self.closeness[row * self.stride + column..][..WIDTH];
                (0..WIDTH).for_each(|lane| sums[lane] += u16::from(bytes[lane]));
            }
        }
        sums
    }

    /// Each entry of `best` packs a score, a heading's number and a place in its square.
    #[inline(always)]
    fn try_tile(&self, tile: &Tile, turned: &[Vec<[isize; 2]>], best: &mut [u32]) {
        let each = turned.len() / SECTORS;
        for (sector, best) in best.chunks_mut(WIDTH / 2).enumerate() {
            for up in (0..2).filter(|&up| tile.free[up] != 0) {
                let mut highest = [0_u32; WIDTH];
                for (heading, offsets) in turned.iter().enumerate().skip(sector * each).take(each) {
                    let sums = self.scores(tile.row + up, tile.column, offsets);
                    for (highest, sum) in highest.iter_mut().zip(sums) {
                        *highest = (*highest).max(u32::from(sum) << 16 | (heading as u32) << 2);
                    }
                }
                for lane in (0..WIDTH).filter(|lane| tile.free[up] >> lane & 1 == 1) {
                    best[lane / 2] = best[lane / 2].max(highest[lane] | (2 * up + lane % 2) as u32);
                }
            }
        }
    }
}

impl Field {
    /// A search takes no more beams, since their scores are summed in 16 bits.
    const MOST_SEARCH_BEAMS: usize = 256;

    /// The `count` poses on free cells from which `ends` lie nearest to walls, the best first.
    pub fn search(&self, ends: &[[f64; 2]], count: usize, threads: usize) -> Vec<Pose> {
        assert!((1..=Self::MOST_SEARCH_BEAMS).contains(&ends.len()));
        let lattice = self.lattice.get_or_init(|| Lattice::new(self));
        let pitch = f64::from(lattice.pitch);
        let ends: Vec<_> =
            ends.iter().map(|end| end.map(|part| part / (pitch * self.grid.resolution))).collect();
        // Half a step of heading moves a typical beam's end by half a pitch.
        let reach = ends.iter().map(|[x, y]| x.hypot(*y)).sum::<f64>() / ends.len() as f64;
        let headings = ((TAU * reach) as usize).clamp(72, 360).next_multiple_of(SECTORS);
        let angle = |heading: usize| TAU * heading as f64 / headings as f64;
        let turned: Vec<Vec<_>> = (0..headings)
            .map(|heading| {
                let (sin, cos) = angle(heading).sin_cos();
                let turn = |&[a, b]: &[f64; 2]| [cos * a - sin * b, sin * a + cos * b];
                ends.iter().map(|end| turn(end).map(|part| part.round() as isize)).collect()
            })
            .collect();

        let mut best = vec![0_u32; lattice.tiles.len() * PER_TILE];
        let mut workers = workers(threads, lattice.tiles.len() * headings * ends.len());
        parallel::for_each(&mut workers, Chunks::new(&mut best, PER_TILE), |(), tile, best| {
            dispatch!(Level::active(), _ => lattice.try_tile(&lattice.tiles[tile], &turned, best));
        });
        let mut order: Vec<_> = (0..best.len()).filter(|&entry| best[entry] >> 16 > 0).collect();
        let rank = |&entry: &usize| (std::cmp::Reverse(best[entry] >> 16), entry);
        if order.len() > count {
            order.select_nth_unstable_by_key(count, rank);
            order.truncate(count);
        }
        order.sort_unstable_by_key(rank);
        let pose = |entry: usize| {
            let (tile, packed) = (&lattice.tiles[entry / PER_TILE], best[entry] as usize);
            let column = tile.column - WIDTH + entry % (WIDTH / 2) * 2 + (packed & 1);
            let [x, y] = [column, tile.row + (packed >> 1 & 1)].map(|i| (i as f64 + 0.5) * pitch);
            self.on_map([x, y, angle((packed & 0xffff) >> 2)])
        };
        order.into_iter().map(pose).collect()
    }
}
