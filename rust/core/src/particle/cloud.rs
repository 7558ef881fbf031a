//! A cloud of weighted particles, and how it is measured.

use super::moments::{self, BlockMoments, Moments};
use super::states::States;
use super::sweep::Worker;
use crate::geometry::Geometry;
use crate::memory::OutOfMemory;
use crate::parallel;
use crate::simd::Level;
use crate::weights::Weights;

/// Weighted particles and their moments.
#[derive(Debug)]
pub struct Cloud {
    pub states: States,
    pub weights: Weights,
    pub moments: Moments,
}

impl Cloud {
    pub(super) fn with_capacity(n_states: usize, capacity: usize) -> Result<Self, OutOfMemory> {
        Ok(Self {
            states: States::with_capacity(n_states, capacity)?,
            weights: Weights::with_capacity(capacity)?,
            moments: Moments::zeros(n_states)?,
        })
    }
}

/// Turns blocks into a cloud's moments.
#[derive(Debug)]
pub(super) struct Surveyor {
    pub blocks: BlockMoments,
    level: Level,
    geometry: Geometry,
    directions: Vec<f64>,
}

impl Surveyor {
    pub fn new(
        level: Level,
        n_states: usize,
        geometry: &Geometry,
        capacity: usize,
    ) -> Result<Self, OutOfMemory> {
        let blocks = BlockMoments::with_capacity(n_states, capacity)?;
        Ok(Self { blocks, level, geometry: geometry.clone(), directions: vec![0.0; n_states] })
    }

    /// Makes its own passes over the cloud, for when a sweep has not summed the blocks.
    pub fn measure(
        &mut self,
        workers: &mut [Worker],
        states: &States,
        weights: &Weights,
        out: &mut Moments,
    ) {
        let (level, geometry, columns) = (self.level, &self.geometry, states.columns());
        let angles = &geometry.angles[..];
        if geometry.has_quaternions() {
            parallel::for_each(workers, self.blocks.slots(weights.count()), |_, block, slot| {
                let (stored, total) = (weights.block(block), weights.tally(block).sum);
                moments::sum_block(level, columns.block(block), stored, total, slot);
            });
            self.blocks.merge(weights, out);
            geometry.find_rotations(&out.mean, &out.covariance, &mut self.directions);
        }
        if !angles.is_empty() {
            parallel::for_each(
                workers,
                self.blocks.slots(weights.count()),
                |worker, block, slot| {
                    let (states, stored) = (columns.block(block), weights.block(block));
                    moments::sum_directions(
                        level,
                        states,
                        angles,
                        stored,
                        &mut worker.scores,
                        slot,
                    );
                },
            );
            self.blocks.merge_directions(weights, angles, &mut self.directions);
        }
        let directions = &self.directions;
        parallel::for_each(workers, self.blocks.slots(weights.count()), |worker, block, slot| {
            let (scratch, staging) = (&mut worker.scores, &mut worker.staging[0]);
            let states = moments::unroll(
                level,
                columns.block(block),
                geometry,
                directions,
                scratch,
                staging,
            );
            moments::sum_block(level, states, weights.block(block), weights.tally(block).sum, slot);
        });
        self.blocks.merge(weights, out);
        geometry.finish_moments(directions, &mut out.mean, &mut out.covariance);
    }
}
