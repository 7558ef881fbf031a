//! Branching at rare events. Only the few paths that meet a candidate event are listed; the runs
//! of paths between them live on as they are.

use std::ops::Range;

use super::Failure;
use crate::columns::{BLOCK, Columns, ColumnsMut};
use crate::memory::{self, OutOfMemory};
use crate::parallel::{self, Chunks};
use crate::particle::sweep::{Purpose, Turn, Worker};
use crate::particle::{States, states};
use crate::random::Stream;
use crate::simd::{Level, padded};
use crate::tape::Frame;
use crate::{dispatch, weights};

/// How candidate events fall in a slice.
#[derive(Clone, Copy)]
pub(super) struct Candidates {
    /// How many a path expects.
    pub rate: f64,
    /// The slice's duration, all of which is left to a path that meets none.
    pub span: f64,
}

impl Candidates {
    /// Up to a block of them from `next` on, which is moved past them, and below `count`.
    fn choose<'a>(
        self,
        level: Level,
        stream: &mut Stream,
        next: &mut usize,
        count: usize,
        batch: &'a mut [u32; BLOCK],
    ) -> &'a [u32] {
        let mut waits = [0.0; BLOCK];
        stream.fill_exponential(level, &mut waits);
        let (spacing, mut len) = (1.0 / self.rate, 0);
        for wait in waits {
            // The number of paths that meet none before the next that does is geometric.
            *next = next.saturating_add((wait * spacing) as usize);
            if *next >= count {
                break;
            }
            (batch[len], len, *next) = (*next as u32, len + 1, *next + 1);
        }
        &batch[..len]
    }
}

/// A path that met a candidate event, and the places of its offspring in the next population.
#[derive(Clone, Copy)]
struct Event {
    path: usize,
    start: usize,
    end: usize,
}

#[derive(Default)]
pub(super) struct Events {
    /// In order of their paths. One more, past the last path and childless, ends the last run.
    list: Vec<Event>,
    /// For each event, its path's states at that moment, and the time that is left of the slice.
    moments: Vec<f64>,
    span: f64,
    /// One number for each block.
    peaks: Vec<f64>,
}

impl Events {
    /// The largest value that `frame`, which is never negative, has on any path.
    pub fn largest(
        &mut self,
        level: Level,
        workers: &mut [Worker],
        frame: &Frame,
        turn: Turn,
        paths: &States,
    ) -> Result<f64, Failure> {
        let (peaks, blocks) = (&mut self.peaks, paths.count().div_ceil(BLOCK));
        peaks.clear();
        memory::reserve(peaks, blocks)?;
        peaks.resize(blocks, 0.0);
        parallel::for_each(workers, Chunks::new(peaks, 1), |worker, block, peak| {
            let (inputs, stream) =
                (paths.columns().block(block), &mut turn.stream(Purpose::LookAhead, block));
            let (lanes, scores) = (inputs.rows(), &mut worker.scores);
            let none = &mut ColumnsMut::none(lanes);
            frame.run(level, &mut worker.registers, stream, inputs, none, scores);
            peak[0] = dispatch!(level, simd => weights::peak(simd, &scores[..lanes]));
        });
        let sound = peaks.iter().all(|peak| peak.is_finite());
        sound.then(|| peaks.iter().copied().fold(0.0, f64::max)).ok_or(Failure::Invalid)
    }

    /// Runs the branching program on the `candidates`, and returns the size of the next population.
    pub fn conceive(
        &mut self,
        level: Level,
        worker: &mut Worker,
        frame: &Frame,
        turn: Turn,
        paths: &States,
        candidates: Candidates,
    ) -> Result<f64, Failure> {
        let (count, n) = (paths.count(), frame.program().n_varying());
        self.list.clear();
        self.moments.clear();
        self.span = candidates.span;
        let stream = &mut turn.stream(Purpose::Resampling, 0);
        let (mut batch, mut next) = ([0; BLOCK], 0);
        while next < count {
            let chosen = candidates.choose(level, stream, &mut next, count, &mut batch);
            if chosen.is_empty() {
                break;
            }
            let [before, after] = &mut worker.staging;
            let mut before = ColumnsMut::new(before, BLOCK, n, padded(chosen.len()));
            let mut after = ColumnsMut::new(after, BLOCK, n + 2, padded(chosen.len()));
            states::gather(paths.columns().leading(n), chosen, &mut before);
            frame.run(level, &mut worker.registers, stream, before.view(), &mut after, &mut []);
            let after = after.view();
            memory::reserve(&mut self.moments, chosen.len() * (n + 1))?;
            for (lane, (&path, &copies)) in chosen.iter().zip(after.column(n + 1)).enumerate() {
                if copies.is_nan() {
                    return Err(Failure::Invalid);
                }
                self.push(path as usize, copies as u32)?;
                self.moments.extend((0..=n).map(|index| after.column(index)[lane]));
            }
        }
        Ok(self.push(count, 0)? as f64)
    }

    /// Returns the number of offspring so far.
    fn push(&mut self, path: usize, copies: u32) -> Result<usize, OutOfMemory> {
        let start = self.list.last().map_or(path, |last| last.end + (path - last.path - 1));
        let end = start + copies as usize;
        memory::reserve(&mut self.list, 1)?;
        self.list.push(Event { path, start, end });
        Ok(end)
    }

    /// The size of the next population.
    pub fn offspring(&self) -> usize {
        self.list.last().map_or(0, |last| last.end)
    }

    pub fn deaths(&self) -> usize {
        self.list.iter().filter(|event| event.start == event.end).count() - 1
    }

    /// Lists each path once for each of its offspring.
    pub fn write_ancestors(&self, ancestors: &mut [u32]) {
        self.visit(0..ancestors.len(), |places, path, event| {
            let stride = usize::from(event.is_none());
            for (offset, ancestor) in ancestors[places].iter_mut().enumerate() {
                *ancestor = (path + stride * offset) as u32;
            }
        });
    }

    /// The offspring at `places`: their states, and then the time that each has left.
    pub fn write_offspring(&self, paths: Columns, places: Range<usize>, out: &mut ColumnsMut) {
        let (n, len) = (out.view().count() - 1, places.len());
        out.column_mut(n).fill(self.span);
        self.visit(places, |places, path, event| match event {
            None => (0..n).for_each(|index| {
                let run = &paths.column(index)[path..][..places.len()];
                out.column_mut(index)[places.clone()].copy_from_slice(run);
            }),
            Some(event) => {
                for (index, &value) in self.moments[event * (n + 1)..][..=n].iter().enumerate() {
                    out.column_mut(index)[places.clone()].fill(value);
                }
            }
        });
        states::pad(out, len);
    }

    /// Cuts `places` into stretches, counted from its start. Each comes with its first path, and
    /// is either the copies that one event made, or a run of paths that met none.
    #[inline(always)]
    fn visit(
        &self,
        places: Range<usize>,
        mut each: impl FnMut(Range<usize>, usize, Option<usize>),
    ) {
        let mut place = places.start;
        let first = self.list.partition_point(|event| event.end <= place);
        for (index, event) in self.list.iter().enumerate().skip(first) {
            let run = event.path.wrapping_sub(event.start.wrapping_sub(place));
            for (end, path, event) in
                [(event.start, run, None), (event.end, event.path, Some(index))]
            {
                let end = end.min(places.end);
                if place < end {
                    each(place - places.start..end - places.start, path, event);
                    place = end;
                }
            }
            if place == places.end {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_stretch_of_offspring_is_that_of_repeating_each_path() {
        const PATHS: usize = 12;
        let states: Vec<f64> = (0..PATHS).map(|path| path as f64).collect();
        for met in [&[][..], &[(0, 0), (1, 0), (5, 3), (6, 1), (11, 2)], &[(0, 2), (4, 0), (11, 0)]]
        {
            let mut events = Events { span: 1.0, ..Events::default() };
            let mut expected = Vec::new();
            for path in 0..PATHS {
                let (mut offspring, mut count) = ((path as u32, [path as f64, 1.0]), 1);
                if let Some(&(_, copies)) = met.iter().find(|event| event.0 == path) {
                    (offspring.1, count) = ([path as f64 + 0.5, 0.25], copies);
                    events.push(path, copies).unwrap();
                    events.moments.extend(offspring.1);
                }
                expected.extend((0..count).map(|_| offspring));
            }
            assert_eq!(events.push(PATHS, 0), Ok(expected.len()));
            assert_eq!(events.deaths(), met.iter().filter(|event| event.1 == 0).count());
            let mut ancestors = vec![0; events.offspring()];
            events.write_ancestors(&mut ancestors);
            assert!(ancestors.into_iter().eq(expected.iter().map(|offspring| offspring.0)));
            for (start, end) in
                (0..expected.len()).flat_map(|a| (a..expected.len()).map(move |b| (a, b + 1)))
            {
                let mut buffer = [f64::NAN; 32];
                let out = &mut ColumnsMut::new(&mut buffer, 16, 2, 16);
                events.write_offspring(Columns::new(&states, PATHS, 1, PATHS), start..end, out);
                let found = (0..end - start).map(|lane| [buffer[lane], buffer[16 + lane]]);
                assert!(found.eq(expected[start..end].iter().map(|offspring| offspring.1)));
            }
        }
    }
}
