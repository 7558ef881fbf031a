//! No machine code is generated on this system, so the interpreter runs every step.

use super::program::{BlockStep, Places};
use crate::simd::Level;

#[derive(Debug, Default)]
pub(super) struct Native;

impl Native {
    pub fn new(_: &[BlockStep], _: usize) -> Self {
        Self
    }

    pub fn n_steps(&self) -> usize {
        0
    }

    /// # Safety
    /// It asks nothing here, and is unsafe only to have one signature on every system.
    #[inline(always)]
    pub unsafe fn around<'a>(
        &self,
        _: Level,
        steps: &'a [BlockStep],
        _: &Places,
    ) -> impl Iterator<Item = &'a BlockStep> {
        steps.iter()
    }
}
