//! An even grid, and what can be read from masses on it.

use std::f64::consts::{PI, TAU};
use std::sync::{Arc, OnceLock};

use super::logs;
use crate::math::wrap_scalar;
use crate::memory::OutOfMemory;
use crate::particle::Moments;
use crate::posterior::{Sample, dot};
use crate::simd::Level;

/// Some states, with a column for each of their components.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Points {
    pub count: usize,
    pub values: Vec<f64>,
}

impl Points {
    /// So many points without components: what a prior is drawn from.
    pub fn blank(count: usize) -> Self {
        Self { count, values: Vec::new() }
    }

    pub fn columns(&self) -> std::slice::ChunksExact<'_, f64> {
        self.values.chunks_exact(self.count.max(1))
    }

    pub fn point(&self, index: usize) -> Vec<f64> {
        self.columns().map(|column| column[index]).collect()
    }

    pub fn take(&self, indices: &[usize]) -> Self {
        let mut values = Vec::with_capacity(indices.len() * self.columns().len());
        self.columns().for_each(|column| values.extend(indices.iter().map(|&i| column[i])));
        Self { count: indices.len(), values }
    }

    pub fn kept(&self, chosen: &[bool]) -> Self {
        let mut values = Vec::with_capacity(self.values.len());
        self.columns().for_each(|column| logs::extend_kept(&mut values, column, chosen));
        Self { count: chosen.iter().map(|&chosen| usize::from(chosen)).sum(), values }
    }

    pub fn join(&self, other: &Self) -> Self {
        if self.count == 0 || other.count == 0 {
            return if self.count == 0 { other } else { self }.clone();
        }
        let columns: Vec<_> =
            self.columns().zip(other.columns()).flat_map(<[_; 2]>::from).collect();
        Self { count: self.count + other.count, values: columns.concat() }
    }

    /// Hands `work` these points as a weighted sample.
    pub fn weighted<T>(
        &self,
        weights: &[f64],
        angles: &[usize],
        work: impl FnOnce(Sample) -> T,
    ) -> T {
        let columns = &self.columns().collect::<Vec<_>>();
        work(Sample { columns, weights, angles, level: Level::active(), threads: 1 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Axis {
    pub low: f64,
    pub high: f64,
    pub count: usize,
    /// An angle's axis is unrolled, and may pass pi.
    pub is_angle: bool,
}

impl Axis {
    pub fn spacing(&self) -> f64 {
        (self.high - self.low) / self.count as f64
    }

    /// Whether it goes all the way round, and so has no edge.
    pub fn is_closed(&self) -> bool {
        self.is_angle && self.high - self.low > TAU * (1.0 - 1e-9)
    }

    pub fn centre(&self, cell: usize) -> f64 {
        self.low + (cell as f64 + 0.5) * self.spacing()
    }

    /// The value that a model is given for this place on the axis.
    pub fn state(&self, place: f64) -> f64 {
        if self.is_angle { wrap_scalar(place) } else { place }
    }

    /// How far up the axis a state lies from `start`.
    pub fn offset(&self, state: f64, start: f64) -> f64 {
        if self.is_angle { (state - start).rem_euclid(TAU) } else { state - start }
    }

    /// As many cells between other ends: at most one turn wide, and no finer than floats are.
    pub fn over(&self, low: f64, high: f64) -> Self {
        let (middle, size) = ((low + high) / 2.0, ((low + high) / 2.0).abs() + 1e-290);
        let reach = ((high - low) / 2.0).max(4.0 * (size.next_up() - size) * self.count as f64);
        let (middle, reach) =
            (self.state(middle), if self.is_angle { reach.min(PI) } else { reach });
        Self { low: middle - reach, high: middle + reach, ..*self }
    }
}

/// A box cut into equal cells, with a point at the centre of each. The last axis changes fastest.
///
/// A state that is known exactly is a single point.
#[derive(Debug)]
pub struct Grid {
    pub axes: Vec<Axis>,
    points: OnceLock<Points>,
    rim: OnceLock<Vec<usize>>,
}

impl Grid {
    pub fn new(axes: impl IntoIterator<Item = Axis>) -> Arc<Self> {
        let axes = axes.into_iter().collect();
        Arc::new(Self { axes, points: OnceLock::new(), rim: OnceLock::new() })
    }

    pub fn size(&self) -> usize {
        self.axes.iter().map(|axis| axis.count).product()
    }

    /// The low ends, and then the high ones.
    pub fn corners(&self) -> Vec<f64> {
        let axes = self.axes.iter();
        axes.clone().map(|axis| axis.low).chain(axes.map(|axis| axis.high)).collect()
    }

    pub fn is_point(&self) -> bool {
        self.axes[0].count == 1
    }

    /// Of one cell.
    pub fn log_volume(&self) -> f64 {
        if self.is_point() { 0.0 } else { self.axes.iter().map(|axis| axis.spacing().ln()).sum() }
    }

    /// How far apart neighbours along an axis are stored.
    pub fn stride(&self, axis: usize) -> usize {
        self.axes[axis + 1..].iter().map(|axis| axis.count).product()
    }

    /// Each point's cell along one axis.
    pub fn cells(&self, axis: usize) -> impl Iterator<Item = usize> + use<> {
        let (stride, count) = (self.stride(axis), self.axes[axis].count);
        let cells = (0..count).cycle().take(self.size() / stride);
        cells.flat_map(move |cell| std::iter::repeat_n(cell, stride))
    }

    /// With angles wrapped.
    pub fn points(&self) -> &Points {
        self.points.get_or_init(|| {
            let mut values = Vec::with_capacity(self.size() * self.axes.len());
            for (index, axis) in self.axes.iter().enumerate() {
                self.cells(index).for_each(|cell| values.push(axis.state(axis.centre(cell))));
            }
            Points { count: self.size(), values }
        })
    }

    /// The cells at an edge.
    pub fn rim(&self) -> &[usize] {
        self.rim.get_or_init(|| {
            let mut outer = vec![false; self.size()];
            for (index, axis) in self.axes.iter().enumerate() {
                let edged = !self.is_point() && !axis.is_closed();
                for (outer, cell) in outer.iter_mut().zip(self.cells(index)) {
                    *outer |= edged && (cell == 0 || cell == axis.count - 1);
                }
            }
            (0..outer.len()).filter(|&point| outer[point]).collect()
        })
    }

    /// Whether each of `points` is in the box, with or without its `rim`.
    pub fn holds(&self, points: &Points, rim: bool) -> Vec<bool> {
        let mut inside = vec![true; points.count];
        for (axis, column) in self.axes.iter().zip(points.columns()) {
            let margin = if rim || axis.is_closed() { 0.0 } else { axis.spacing() };
            let (start, width) = (axis.low + margin, axis.high - axis.low - 2.0 * margin);
            for (inside, value) in inside.iter_mut().zip(column) {
                let offset = axis.offset(*value, start);
                *inside &= (offset >= 0.0) & (offset <= width);
            }
        }
        inside
    }

    /// The cell that holds each of `points`, if one inside the rim does.
    pub fn cells_of(&self, points: &Points) -> Vec<Option<usize>> {
        let mut cells = vec![Some(0); points.count];
        for (axis, column) in self.axes.iter().zip(points.columns()) {
            let (margin, per_cell) = (f64::from(!axis.is_closed()), 1.0 / axis.spacing());
            for (cell, value) in cells.iter_mut().zip(column) {
                let place = axis.offset(*value, axis.low) * per_cell;
                let inside = (margin..axis.count as f64 - margin).contains(&place);
                *cell = cell.filter(|_| inside).map(|cell| cell * axis.count + place as usize);
            }
        }
        cells
    }

    /// A guess at the mass past the rim: a tail is worth several of its first cells.
    pub fn beyond(&self, rim_mass: f64) -> f64 {
        let longest = self.axes.iter().map(|axis| axis.count).max().unwrap_or(1);
        (rim_mass * (longest as f64 / 16.0).max(1.0)).min(1.0)
    }

    /// Which of the 2^n grids of twice the spacing each point belongs to.
    pub fn parities(&self) -> Vec<u8> {
        let mut groups = vec![0; self.size()];
        for axis in 0..self.axes.len() {
            let pairs = groups.iter_mut().zip(self.cells(axis));
            pairs.for_each(|(group, cell)| *group |= (cell as u8 & 1) << axis);
        }
        groups
    }

    pub fn marginal(&self, masses: &[f64], axis: usize) -> Vec<f64> {
        let mut shares = vec![0.0; self.axes[axis].count];
        self.cells(axis).zip(masses).for_each(|(cell, mass)| shares[cell] += mass);
        shares
    }

    pub fn angles(&self) -> Vec<usize> {
        (0..self.axes.len()).filter(|&axis| self.axes[axis].is_angle).collect()
    }

    pub fn moments(&self, masses: &[f64]) -> Result<Moments, OutOfMemory> {
        if self.axes.iter().any(|axis| axis.is_angle) {
            return self.points().weighted(masses, &self.angles(), |sample| sample.moments());
        }
        // Measured from a point with mass, a state that all those share has no variance at all.
        let (n, heaviest, total) = (self.axes.len(), logs::argmax(masses), logs::sum(masses));
        let mut moments = Moments { mean: Vec::new(), covariance: vec![0.0; n * n] };
        let mut offsets: Vec<Vec<f64>> = Vec::new();
        for (i, column) in self.points().columns().enumerate() {
            let mut own: Vec<f64> = column.iter().map(|x| x - column[heaviest]).collect();
            let shift = dot(masses, &own) / total;
            own.iter_mut().for_each(|offset| *offset -= shift);
            let levers: Vec<f64> =
                own.iter().zip(masses).map(|(offset, mass)| offset * mass).collect();
            offsets.push(own);
            for (j, other) in offsets.iter().enumerate() {
                let entry = dot(&levers, other) / total;
                (moments.covariance[i * n + j], moments.covariance[j * n + i]) = (entry, entry);
            }
            moments.mean.push(column[heaviest] + shift);
        }
        Ok(moments)
    }

    /// Each point's neighbour before it along an axis, or with `ahead` after it; round the ends.
    pub fn neighbours(&self, values: &[f64], axis: usize, ahead: bool) -> Vec<f64> {
        let (stride, mut shifted) = (self.stride(axis), values.to_vec());
        for slab in shifted.chunks_exact_mut(stride * self.axes[axis].count) {
            if ahead { slab.rotate_left(stride) } else { slab.rotate_right(stride) }
        }
        shifted
    }

    /// Whether neighbours are alike: for a Gaussian, whether its std is 0.6 cells or more.
    pub fn resolves(&self, masses: &[f64]) -> bool {
        let least = 0.5 * dot(masses, masses);
        (0..self.axes.len()).all(|axis| dot(masses, &self.neighbours(masses, axis, false)) >= least)
    }

    /// Whether a log-density has a top from which it falls by 1 or more to the two neighbours.
    pub fn has_sharp_top(&self, logs: &[f64]) -> bool {
        (0..self.axes.len()).any(|index| {
            let (stride, axis) = (self.stride(index), self.axes[index]);
            let is_sharp = |before: f64, log: f64, after: f64| {
                (log >= before) & (log >= after) & (2.0 * log - before - after >= 1.0)
            };
            logs.chunks_exact(stride * axis.count).any(|slab| {
                let wrapped;
                let slab = if axis.is_closed() {
                    wrapped = [slab, &slab[..2 * stride]].concat();
                    &wrapped
                } else {
                    slab
                };
                let triples = slab.iter().zip(&slab[stride..]).zip(&slab[2 * stride..]);
                triples.fold(false, |any, ((&before, &log), &after)| {
                    any | is_sharp(before, log, after)
                })
            })
        })
    }

    pub fn rim_mass(&self, masses: &[f64]) -> f64 {
        logs::sum(&self.rim().iter().map(|&point| masses[point]).collect::<Vec<_>>())
    }
}
