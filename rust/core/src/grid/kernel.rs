//! The transition's densities between the points of a fixed grid, kept from row to row.
//!
//! They are cut into tiles, and a sum leaves out the tiles that cannot reach its last digit. What
//! is kept depends on the grid and on what the transition reads of a row, and on nothing that
//! came before, so a restored filter gives the same bits.

use std::sync::{Arc, OnceLock};

use fearless_simd::{Simd, SimdBase, SimdFloat, SimdInto, f64x4};

use super::cells::{Grid, Points};
use super::draws::{Draws, N_STRAYS};
use super::laws::{Laws, evaluate};
use super::prediction::{FAINT, N_SCOUTS};
use super::{Outcome, logs};
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::dispatch;
use crate::memory::{Buffer, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::posterior::{dot, exp_or_zero};
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::{Frame, Registers};

/// A kernel of this many points takes 256 MiB.
pub const MOST_POINTS: usize = 5792;
/// A tile has the densities from so many sources, all of one parity, to so many targets.
const SOURCES: usize = 16;
const TARGETS: usize = 32;
const QUADS: usize = TARGETS / 4;
/// A tile is left out if it adds less than this share to each of its sums.
const NEGLIGIBLE: f64 = 2e-17;
/// The same for the sums of the marks, which count only from 1e-12 on.
const UNMARKED: f64 = 1e-14;
/// A sum below this may have lost terms to underflow.
pub const UNSURE: f64 = 1e-200;

/// The tiles of some sources, and the largest density in each.
struct Band {
    tiles: Buffer,
    tops: Vec<f64>,
    /// Whether no density is NaN, or so large that a sum of them may overflow.
    sound: bool,
}

struct Group {
    sources: Vec<usize>,
    parity: usize,
    /// Worked out when one of the sources first has mass.
    band: OnceLock<Result<Band, OutOfMemory>>,
}

pub struct Kernel {
    grid: Arc<Grid>,
    density: Frame,
    row: Vec<f64>,
    groups: Vec<Group>,
    /// Scouts that left the bounds, weighted as shares of their parents' masses; and those parents.
    leavers: Draws,
    parents: Vec<usize>,
}

impl Kernel {
    /// None if it is too large, or if the step is undefined or does nothing anywhere on the grid.
    pub fn new(laws: &Laws, grid: &Arc<Grid>, row: &[f64]) -> Outcome<Option<Self>> {
        if grid.size() > MOST_POINTS {
            return Ok(None);
        }
        let inside = |point: &usize| grid.rim().binary_search(point).is_err();
        let sources: Vec<usize> = (0..grid.size()).filter(inside).collect();
        // Only some points have mass at a time. A kernel that serves every row can afford more.
        let lasts = laws.transition_reads.as_ref().is_some_and(Vec::is_empty);
        let copies = (if lasts { 4 * N_SCOUTS } else { N_SCOUTS }).div_ceil(sources.len());
        let lineage = sources.repeat(copies);
        let parents = grid.points().take(&lineage);
        let scouts = laws.children(true, &parents, row, 1)?;
        let moved =
            |i: usize| parents.columns().zip(scouts.points.columns()).any(|(a, b)| a[i] != b[i]);
        let shared = [&scouts.points.point(0)[..], row].concat();
        let densities = evaluate(&laws.backward, &grid.points().take(&sources), &shared, 0)?;
        let lost = scouts.logs.contains(&f64::NEG_INFINITY) && !laws.mixes[1];
        if lost || !(0..sources.len()).all(moved) || !logs::all_defined(&densities.values) {
            return Ok(None);
        }
        let left: Vec<bool> = grid.holds(&scouts.points, false).iter().map(|held| !held).collect();
        let (leavers, lineage) =
            few_of_each(scouts.kept(&left), &logs::kept(&lineage, &left), grid.size(), copies);
        let (parities, mut groups) = (grid.parities(), Vec::new());
        for parity in 0..1 << grid.axes.len() {
            let own = sources.iter().copied().filter(|&i| usize::from(parities[i]) == parity);
            for sources in own.collect::<Vec<_>>().chunks(SOURCES) {
                groups.push(Group { sources: sources.to_vec(), parity, band: OnceLock::new() });
            }
        }
        Ok(Some(Self {
            density: laws.forward_for(&parents, &scouts.points, row)?.clone(),
            grid: Arc::clone(grid),
            row: row.to_vec(),
            groups,
            leavers,
            parents: lineage,
        }))
    }

    /// A weighted sample of what leaves the bounds in this step.
    pub fn leavers(&self, masses: &[f64]) -> Draws {
        let felt: Vec<bool> = self.parents.iter().map(|&parent| masses[parent] > FAINT).collect();
        if !felt.contains(&true) {
            return Draws::default();
        }
        let weights: Vec<f64> =
            logs::kept(&self.parents, &felt).iter().map(|&i| masses[i]).collect();
        self.leavers.kept(&felt).times(&logs::ln(&weights))
    }

    fn band(&self, sources: &[usize]) -> Result<Band, OutOfMemory> {
        let (points, level) = (self.grid.points(), Level::active());
        let (n, n_tiles) = (self.grid.axes.len(), points.count.div_ceil(TARGETS));
        let mut band = Band {
            tiles: Buffer::zeros(n_tiles * SOURCES * TARGETS)?,
            tops: vec![0.0; n_tiles],
            sound: true,
        };
        let mut frame = self.density.clone();
        frame.shared_mut()[n..].copy_from_slice(&self.row);
        let (mut registers, mut staged) =
            (Registers::new([self.density.program()])?, Buffer::zeros(n * BLOCK)?);
        let (mut scores, mut densities) = ([0.0; BLOCK], [0.0; BLOCK]);
        for start in (0..points.count).step_by(BLOCK) {
            let len = BLOCK.min(points.count - start);
            let lanes = padded(len);
            for (column, staged) in points.columns().zip(staged.chunks_mut(BLOCK)) {
                staged[..len].copy_from_slice(&column[start..][..len]);
            }
            for (place, &source) in sources.iter().enumerate() {
                let slots = frame.shared_mut().iter_mut();
                slots.zip(points.columns()).for_each(|(slot, column)| *slot = column[source]);
                frame.refresh();
                let (inputs, stream) =
                    (Columns::new(&staged, BLOCK, n, lanes), &mut Stream::new(0, 0, 0));
                frame.run(
                    level,
                    &mut registers,
                    stream,
                    inputs,
                    &mut ColumnsMut::none(lanes),
                    &mut scores,
                );
                exp_or_zero(level, &mut scores[..lanes], &mut densities[..lanes]);
                for (tile, line) in (start / TARGETS..).zip(densities[..len].chunks(TARGETS)) {
                    band.tiles[(tile * SOURCES + place) * TARGETS..][..line.len()]
                        .copy_from_slice(line);
                }
            }
        }
        for (top, tile) in band.tops.iter_mut().zip(band.tiles.chunks_exact(SOURCES * TARGETS)) {
            *top = logs::max(tile);
            band.sound &= logs::sum(tile) < 1.0 / UNSURE;
        }
        Ok(band)
    }

    /// The bands of these groups; None if one is not sound.
    fn bands<'a>(&self, groups: &[&'a Group], threads: usize) -> Outcome<Option<Vec<&'a Band>>> {
        let mut missing: Vec<_> =
            groups.iter().filter(|group| group.band.get().is_none()).collect();
        if !missing.is_empty() {
            let (workers, parts) =
                (&mut parallel::bare_workers(threads), Chunks::new(&mut missing, 1));
            parallel::for_each(workers, parts, |(), _, part| {
                part[0].band.get_or_init(|| self.band(&part[0].sources));
            });
        }
        let built = groups.iter().filter_map(|group| group.band.get());
        let bands = built.map(|band| band.as_ref().map_err(|&error| error));
        let bands = bands.collect::<Result<Vec<_>, _>>()?;
        Ok(bands.iter().all(|band| band.sound).then_some(bands))
    }

    /// As [`Laws::mix`] from the grid to itself, but the first column has the sums themselves.
    pub fn forward(
        &self,
        masses: &[f64],
        marks: &[f64],
        threads: usize,
    ) -> Outcome<Option<Points>> {
        let live = |group: &&Group| group.sources.iter().any(|&source| masses[source] > 0.0);
        let groups: Vec<&Group> = self.groups.iter().filter(live).collect();
        let Some(bands) = self.bands(&groups, threads)? else { return Ok(None) };
        let (count, n_groups) = (masses.len(), 1 << self.grid.axes.len());
        let term = |(group, band): (&&Group, _)| {
            let mut weights = [[0.0; SOURCES]; 2];
            for (place, &source) in group.sources.iter().enumerate() {
                (weights[0][place], weights[1][place]) =
                    (masses[source], masses[source] * marks[source]);
            }
            let totals = weights.map(|weights| logs::sum(&weights));
            Term { band, parity: group.parity, weights, totals }
        };
        let terms: Vec<Term> = groups.iter().zip(bands).map(term).collect();
        let mut values = vec![0.0; count * (2 + n_groups)];
        let workers = &mut parallel::bare_workers(threads.min(count / 768));
        let out = ColumnsMut::new(&mut values, count, 2 + n_groups, count);
        parallel::for_each(workers, out, |(), block, mut out| {
            dispatch!(Level::active(), simd => for start in (0..out.view().rows()).step_by(TARGETS) {
                sum_tiles(simd, &terms, (block * BLOCK + start) / TARGETS, &mut out, start);
            });
        });
        Ok(Some(Points { count, values }))
    }

    /// At each source, the sum over the targets of its densities times `ratios`.
    pub fn backward(&self, ratios: &[f64], threads: usize) -> Outcome<Option<Vec<f64>>> {
        let groups: Vec<&Group> = self.groups.iter().collect();
        let Some(bands) = self.bands(&groups, threads)? else { return Ok(None) };
        let mut sums = vec![0.0; ratios.len()];
        let felt: Vec<_> =
            ratios.chunks(TARGETS).enumerate().filter(|it| logs::max(it.1) > 0.0).collect();
        dispatch!(Level::active(), _ => for (group, band) in groups.iter().zip(bands) {
            for &(tile, ratios) in felt.iter().filter(|it| band.tops[it.0] > 0.0) {
                let lines = band.tiles[tile * SOURCES * TARGETS..].chunks_exact(TARGETS);
                for (&source, line) in group.sources.iter().zip(lines) {
                    sums[source] += dot(ratios, line);
                }
            }
        });
        Ok(Some(sums))
    }
}

/// A few of each parent's draws, weighted to stand for all its `copies`; and their parents.
fn few_of_each(draws: Draws, parents: &[usize], size: usize, copies: usize) -> (Draws, Vec<usize>) {
    let (most, mut counts) = (N_STRAYS.div_ceil(size).max(2), vec![0; size]);
    let among_first = |&parent: &usize| {
        counts[parent] += 1;
        counts[parent] <= most
    };
    let chosen: Vec<bool> = parents.iter().map(among_first).collect();
    let parents = logs::kept(parents, &chosen);
    let weight =
        |&parent: &usize| counts[parent] as f64 / (counts[parent].min(most) * copies) as f64;
    let weights: Vec<f64> = parents.iter().map(weight).collect();
    (draws.kept(&chosen).times(&logs::ln(&weights)), parents)
}

/// A band with its sources' masses, and those times their marks.
struct Term<'a> {
    band: &'a Band,
    parity: usize,
    weights: [[f64; SOURCES]; 2],
    totals: [f64; 2],
}

impl Term<'_> {
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "the indices address several arrays")]
    fn add_to<S: Simd>(&self, simd: S, sums: &mut [f64; TARGETS], tile: usize, marked: usize) {
        let quads =
            &self.band.tiles[tile * SOURCES * TARGETS..].as_chunks::<4>().0[..SOURCES * QUADS];
        let sums = sums.as_chunks_mut::<4>().0;
        let mut running = [f64x4::splat(simd, 0.0); QUADS];
        for source in 0..SOURCES {
            let weight = f64x4::splat(simd, self.weights[marked][source]);
            for q in 0..QUADS {
                let densities: f64x4<S> = quads[source * QUADS + q].simd_into(simd);
                running[q] = densities.mul_add(weight, running[q]);
            }
        }
        for q in 0..QUADS {
            let before: f64x4<S> = sums[q].simd_into(simd);
            sums[q] = (before + running[q]).into();
        }
    }
}

/// Writes the columns of one tile's targets, from row `start` of `out` on.
#[inline(always)]
fn sum_tiles<S: Simd>(simd: S, terms: &[Term], tile: usize, out: &mut ColumnsMut, start: usize) {
    let (len, n_groups) = (TARGETS.min(out.view().rows() - start), out.view().count() - 2);
    let (mut leader, mut most) = (0, 0.0);
    for (index, term) in terms.iter().enumerate() {
        if term.band.tops[tile] * term.totals[0] > most {
            (leader, most) = (index, term.band.tops[tile] * term.totals[0]);
        }
    }
    // The likeliest term alone gives a floor under all these sums.
    let mut totals = [0.0; TARGETS];
    terms[leader].add_to(simd, &mut totals, tile, 0);
    let floor =
        totals[..len].iter().fold(f64::MAX, |least, &sum| if sum < least { sum } else { least });
    let floor = floor.max(UNSURE);
    let mut sums = [[0.0; TARGETS]; 9];
    sums[terms[leader].parity] = totals;
    for (index, term) in terms.iter().enumerate() {
        if index != leader && term.band.tops[tile] * term.totals[0] > NEGLIGIBLE * floor {
            term.add_to(simd, &mut sums[term.parity], tile, 0);
        }
        if term.band.tops[tile] * term.totals[1] > UNMARKED * floor {
            term.add_to(simd, &mut sums[n_groups], tile, 1);
        }
    }
    totals = [0.0; TARGETS];
    for sums in &sums[..n_groups] {
        totals.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
    }
    out.column_mut(0)[start..][..len].copy_from_slice(&totals[..len]);
    totals.iter_mut().for_each(|total| *total = if *total > 1e-300 { 1.0 / *total } else { 0.0 });
    for (column, sums) in sums[..=n_groups].iter().enumerate() {
        let shares = out.column_mut(1 + column)[start..][..len].iter_mut();
        shares.zip(sums).zip(&totals).for_each(|((share, sum), scale)| *share = sum * scale);
    }
}
