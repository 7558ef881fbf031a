//! The heaviest cluster of a cloud.
//!
//! The points are tallied in the cells of a grid, of which only the occupied ones exist. Then the
//! cells are flooded from the heaviest down: each joins its heaviest neighbour's cluster, and two
//! clusters that meet become one unless a real valley lies between their peaks. Merely joining
//! cells that touch would let a thin background tie every hypothesis to every other.

use std::collections::HashMap;
use std::f64::consts::{PI, TAU};
use std::hash::{BuildHasherDefault, Hash, Hasher};

use super::Sample;
use crate::columns::BLOCK;
use crate::memory::{self, OutOfMemory};
use crate::particle::Moments;

/// A cell has `3^n - 1` neighbours.
pub const MAX_CLUSTERED_STATES: usize = 6;
/// A valley is real if it is below this share of the lower peak...
const VALLEY: f64 = 0.5;
/// ...and lower than that peak by this many standard errors.
const SIGNIFICANCE: f64 = 3.0;
/// A cell below this share of its cluster's peak belongs to it, but does not spread it further.
const FRINGE: f64 = 1e-3;
const NO_CELL: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Key<const D: usize>([i32; D]);

impl<const D: usize> Hash for Key<D> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.iter().for_each(|&index| hasher.write_u32(index as u32));
    }
}

/// The standard hasher would take longer than all the rest.
#[derive(Default)]
struct Multiplier(u64);

impl Hasher for Multiplier {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    #[inline]
    fn write_u32(&mut self, word: u32) {
        self.0 = (self.0 ^ u64::from(word)).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

struct Axis {
    state: usize,
    origin: f64,
    cells_per_unit: f64,
    /// For an angle, the number of cells round the circle.
    period: Option<i32>,
}

impl Axis {
    fn new(state: usize, origin: f64, size: f64, is_angle: bool) -> Self {
        let period = is_angle.then(|| (TAU / size).round().clamp(1.0, 1e9) as i32);
        let cells_per_unit = period.map_or(size.recip(), |count| f64::from(count) / TAU);
        Self { state, origin, cells_per_unit, period }
    }

    #[inline]
    fn index(&self, offset: f64) -> i32 {
        match self.period {
            Some(count) => (((offset + PI) * self.cells_per_unit) as i32).min(count - 1),
            // Made positive, so that the cast rounds down.
            None => (offset * self.cells_per_unit + f64::from(1 << 30)) as i32,
        }
    }

    fn moved(&self, index: i32, by: i32) -> i32 {
        let moved = index.wrapping_add(by);
        self.period.map_or(moved, |count| moved.rem_euclid(count))
    }
}

struct Cell<const D: usize> {
    key: Key<D>,
    mass: f64,
    /// The sum of the squared weights, which estimates the variance of `mass`.
    variance: f64,
}

struct Tally<const D: usize> {
    cells: Vec<Cell<D>>,
    numbers: HashMap<Key<D>, u32, BuildHasherDefault<Multiplier>>,
}

fn peak_of(parents: &mut [u32], mut cell: usize) -> usize {
    while parents[cell] as usize != cell {
        parents[cell] = parents[parents[cell] as usize];
        cell = parents[cell] as usize;
    }
    cell
}

impl<const D: usize> Tally<D> {
    /// Adds a point, and returns its cell's number.
    #[inline]
    fn add(&mut self, key: Key<D>, weight: f64) -> u32 {
        let number = *self.numbers.entry(key).or_insert_with(|| {
            self.cells.push(Cell { key, mass: 0.0, variance: 0.0 });
            self.cells.len() as u32 - 1
        });
        let cell = &mut self.cells[number as usize];
        cell.mass += weight;
        cell.variance += weight * weight;
        number
    }

    fn neighbours<'a>(&'a self, key: Key<D>, axes: &'a [Axis]) -> impl Iterator<Item = usize> + 'a {
        (0..3_i32.pow(D as u32)).filter_map(move |mut code| {
            let moved = Key(std::array::from_fn(|axis| {
                let by = code % 3 - 1;
                code /= 3;
                axes[axis].moved(key.0[axis], by)
            }));
            self.numbers.get(&moved).map(|&number| number as usize)
        })
    }

    /// For each cell, the cell at the peak of its cluster.
    fn flood(&self, axes: &[Axis]) -> Vec<usize> {
        let cells = &self.cells;
        let heavier =
            |a: &usize, b: &usize| cells[*b].mass.total_cmp(&cells[*a].mass).then(a.cmp(b));
        let mut order: Vec<usize> = (0..cells.len()).collect();
        order.sort_unstable_by(heavier);
        let (mut parents, mut spreads) = (vec![NO_CELL; cells.len()], vec![false; cells.len()]);
        let mut near = Vec::new();
        for number in order {
            let cell = &cells[number];
            near.clear();
            near.extend(self.neighbours(cell.key, axes).filter(|&other| spreads[other]));
            let uphill = near.iter().copied().min_by(heavier);
            let mut own = uphill.map_or(number, |uphill| peak_of(&mut parents, uphill));
            parents[number] = own as u32;
            for &other in &near {
                let mut peaks = [own, peak_of(&mut parents, other)];
                peaks.sort_unstable_by(heavier);
                let [high, low] = peaks.map(|peak| &cells[peak]);
                let noise = SIGNIFICANCE * (low.variance + cell.variance).sqrt();
                let shallow = cell.mass >= VALLEY * low.mass || low.mass - cell.mass < noise;
                if shallow && cell.mass >= FRINGE * high.mass {
                    own = peaks[0];
                    parents[peaks[1]] = own as u32;
                }
            }
            spreads[number] = cell.mass >= FRINGE * cells[own].mass;
        }
        (0..cells.len()).map(|cell| peak_of(&mut parents, cell)).collect()
    }
}

impl Sample<'_> {
    /// The heaviest cluster's share of the weight, and its moments.
    ///
    /// The grid is laid about `origin`. A state whose cell size is infinite is not clustered on,
    /// and at most [`MAX_CLUSTERED_STATES`] may be.
    pub fn best_cluster(
        &self,
        origin: &[f64],
        cell_sizes: &[f64],
    ) -> Result<(f64, Moments), OutOfMemory> {
        let axes: Vec<Axis> = (0..self.columns.len())
            .filter(|&state| cell_sizes[state].is_finite())
            .map(|i| Axis::new(i, origin[i], cell_sizes[i], self.angles.contains(&i)))
            .collect();
        match axes.len() {
            0 => Ok((1.0, self.moments()?)),
            1 => self.best_cluster_on::<1>(&axes),
            2 => self.best_cluster_on::<2>(&axes),
            3 => self.best_cluster_on::<3>(&axes),
            4 => self.best_cluster_on::<4>(&axes),
            5 => self.best_cluster_on::<5>(&axes),
            _ => self.best_cluster_on::<MAX_CLUSTERED_STATES>(&axes),
        }
    }

    fn best_cluster_on<const D: usize>(
        &self,
        axes: &[Axis],
    ) -> Result<(f64, Moments), OutOfMemory> {
        let mut tally = Tally::<D> { cells: Vec::new(), numbers: HashMap::default() };
        let mut homes = memory::filled(NO_CELL, self.len())?;
        // All such points together hold less than a billionth of the weight.
        let negligible = 1e-9 * self.weights.iter().sum::<f64>() / self.len() as f64;
        let (mut offsets, mut keys) = ([0.0; BLOCK], [Key([0; D]); BLOCK]);
        let blocks = self.weights.chunks(BLOCK).zip(homes.chunks_mut(BLOCK));
        for (block, (weights, homes)) in blocks.enumerate() {
            for (position, axis) in axes.iter().enumerate() {
                self.offsets(axis.state, block * BLOCK, axis.origin, &mut offsets);
                for (key, &offset) in keys.iter_mut().zip(&offsets) {
                    key.0[position] = axis.index(offset);
                }
            }
            for ((&weight, home), &key) in weights.iter().zip(homes).zip(&keys) {
                if weight > negligible {
                    *home = tally.add(key, weight);
                }
            }
        }
        let peaks = tally.flood(axes);
        let mut masses = vec![0.0; peaks.len()];
        peaks.iter().zip(&tally.cells).for_each(|(&peak, cell)| masses[peak] += cell.mass);
        let best =
            (0..masses.len()).fold(0, |best, i| if masses[i] > masses[best] { i } else { best });
        let mut weights = memory::filled(0.0, self.len())?;
        for ((kept, &weight), &home) in weights.iter_mut().zip(self.weights).zip(&homes) {
            *kept = if peaks.get(home as usize) == Some(&best) { weight } else { 0.0 };
        }
        let share = masses[best] / masses.iter().sum::<f64>();
        Ok((share, Sample { weights: &weights, ..*self }.moments()?))
    }
}
