//! The ziggurat method of Marsaglia and Tsang (2000), which is exact.
//!
//! The density is covered by layers of equal area. The low 10 bits of a word choose a layer and
//! the top 52 a place across it. More than 99% of places lie under the next layer up and are taken
//! at once, in vectors; the rest are settled one by one, in order, so every level draws the same
//! numbers. `libm` rather than the platform's library keeps them the same on every platform.

use std::sync::LazyLock;

use super::generator::{ALMOST_ONE, Generator, with_exponent};
use crate::math::{
    pack::{Pack, set_bits},
    vectorized,
};
use crate::simd::{Level, Token};

/// The widths then take 8 KB of the first-level cache.
const LAYERS: usize = 1024;

/// A density that falls from 1 at zero.
pub trait Law {
    /// Where the tail begins, and the area of a layer: the pair that makes the top end at 1.
    const EDGE: f64;
    const AREA: f64;
    /// A word becomes a number in `[POWER, 2 * POWER)`, from which `ORIGIN` is taken.
    const POWER: f64;
    const ORIGIN: f64;
    /// Minus the logarithm of the density.
    fn energy(x: f64) -> f64;
    fn inverse_energy(energy: f64) -> f64;
    /// A draw from beyond `EDGE`.
    fn tail(generator: &mut Generator) -> f64;
    fn layers() -> &'static Layers;
}

pub struct Normal;

impl Law for Normal {
    const EDGE: f64 = 4.038849846109504;
    const AREA: f64 = 0.001226324646353088;
    const POWER: f64 = 2.0;
    const ORIGIN: f64 = 3.0;

    fn energy(x: f64) -> f64 {
        0.5 * x * x
    }

    fn inverse_energy(energy: f64) -> f64 {
        (2.0 * energy).sqrt()
    }

    /// Marsaglia (1964).
    fn tail(generator: &mut Generator) -> f64 {
        loop {
            let excess = -libm::log(generator.uniform()) / Self::EDGE;
            if -2.0 * libm::log(generator.uniform()) > excess * excess {
                return Self::EDGE + excess;
            }
        }
    }

    fn layers() -> &'static Layers {
        static TABLE: LazyLock<Layers> = LazyLock::new(Layers::new::<Normal>);
        &TABLE
    }
}

pub struct Exponential;

impl Law for Exponential {
    const EDGE: f64 = 9.256164544265543;
    const AREA: f64 = 0.0009796789906620208;
    const POWER: f64 = 1.0;
    const ORIGIN: f64 = ALMOST_ONE;

    fn energy(x: f64) -> f64 {
        x
    }

    fn inverse_energy(energy: f64) -> f64 {
        energy
    }

    fn tail(generator: &mut Generator) -> f64 {
        Self::EDGE - libm::log(generator.uniform())
    }

    fn layers() -> &'static Layers {
        static TABLE: LazyLock<Layers> = LazyLock::new(Layers::new::<Exponential>);
        &TABLE
    }
}

/// Layer `i` is `widths[i]` wide and spans `heights[i]..heights[i + 1]`.
///
/// The part of layer 0 that is beyond the edge stands for the tail.
pub struct Layers {
    widths: [f64; LAYERS + 1],
    heights: [f64; LAYERS + 1],
}

impl Layers {
    fn new<L: Law>() -> Self {
        let (mut widths, mut heights) = ([0.0; LAYERS + 1], [1.0; LAYERS + 1]);
        (widths[1], heights[1]) = (L::EDGE, libm::exp(-L::energy(L::EDGE)));
        (widths[0], heights[0]) = (L::AREA / heights[1], 0.0);
        for layer in 2..LAYERS {
            heights[layer] = heights[layer - 1] + L::AREA / widths[layer - 1];
            widths[layer] = L::inverse_energy(-libm::log(heights[layer]));
        }
        Self { widths, heights }
    }

    /// The place that a word chooses, and whether it is under the next layer up.
    #[inline(always)]
    fn place<L: Law>(&self, word: u64) -> (f64, bool) {
        let layer = word as usize % LAYERS;
        let x = (with_exponent(word, L::POWER) - L::ORIGIN) * self.widths[layer];
        (x, x.abs() <= self.widths[layer + 1])
    }

    /// Whether the point at `x`, a fraction `depth` down from the top of a layer, is under the density.
    #[inline(always)]
    fn is_under<L: Law>(&self, layer: usize, x: f64, depth: f64) -> bool {
        // Relative to the top, the point is at 1 - drop and the density at exp(-d), which lies
        // between 1 - d and 1 - d + d^2 / 2. That nearly always decides it.
        let drop = depth * (L::AREA / (self.widths[layer] * self.heights[layer + 1]));
        let d = L::energy(x) - L::energy(self.widths[layer + 1]);
        if (drop - (d - 0.25 * d * d)).abs() <= 0.25 * d * d {
            return drop > -libm::expm1(-d);
        }
        drop > d
    }

    /// The draw that begins with a word whose place is not under the next layer up.
    #[inline(always)]
    fn settle<L: Law>(&self, mut word: u64, generator: &mut Generator) -> f64 {
        loop {
            let (layer, x) = (word as usize % LAYERS, self.place::<L>(word).0);
            if layer == 0 {
                return L::tail(generator).copysign(x);
            }
            let accepted = self.is_under::<L>(layer, x, generator.uniform());
            // Half are accepted, so it is cheaper to start afresh in any case than to branch.
            word = generator.word();
            let (fresh, inside) = self.place::<L>(word);
            let chosen = std::hint::select_unpredictable(accepted, x.to_bits(), fresh.to_bits());
            if inside || std::hint::black_box(accepted) {
                return f64::from_bits(chosen);
            }
        }
    }

    #[inline(always)]
    fn draw<L: Law>(&self, word: u64, generator: &mut Generator) -> f64 {
        let (x, inside) = self.place::<L>(word);
        if inside { x } else { self.settle::<L>(word, generator) }
    }

    /// Turns words into draws, in place.
    fn draw_vectors<L: Law>(
        &self,
        token: Token,
        chunks: &mut [[f64; 16]],
        generator: &mut Generator,
    ) {
        vectorized!(token, {
            for chunk in chunks {
                let words = Pack::<4>::load(token, chunk);
                let (width, inner) = Pack::look_up_pairs::<LAYERS>(token, &self.widths, chunk);
                let x = ((words.shift_right::<12>() | L::POWER) - L::ORIGIN) * width;
                let unsettled = inner - x.abs();
                if unsettled.any() {
                    unsettled.select(words, x).store(chunk);
                    self.settle_lanes::<L>(unsettled.bitmask(), chunk, generator);
                } else {
                    x.store(chunk);
                }
            }
        })
    }

    #[cold]
    #[inline(never)]
    fn settle_lanes<L: Law>(&self, lanes: u32, chunk: &mut [f64; 16], generator: &mut Generator) {
        set_bits(lanes)
            .for_each(|lane| chunk[lane] = self.settle::<L>(chunk[lane].to_bits(), generator));
    }
}

pub fn fill<L: Law>(generator: &mut Generator, level: Level, out: &mut [f64]) {
    let layers = L::layers();
    generator.fill::<false>(level, out);
    let rest = match level {
        Level::Vector(token) => {
            let (chunks, rest) = out.as_chunks_mut();
            layers.draw_vectors::<L>(token, chunks, generator);
            rest
        }
        Level::Portable => out,
    };
    for out in rest {
        *out = layers.draw::<L>(out.to_bits(), generator);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_layers<L: Law>(tail_area: f64) {
        let layers = L::layers();
        let Layers { widths, heights } = layers;
        let density = |x| (-L::energy(x)).exp();
        assert!(((L::EDGE * density(L::EDGE) + tail_area) / L::AREA - 1.0).abs() < 1e-13);
        let mut generator = Generator::new(1, 2, 3);
        for layer in 1..LAYERS {
            let (top, thickness) = (heights[layer + 1], heights[layer + 1] - heights[layer]);
            assert!((widths[layer] * thickness / L::AREA - 1.0).abs() < 1e-10, "layer {layer}");
            for _ in 0..1000 {
                let x = widths[layer] + (widths[layer + 1] - widths[layer]) * generator.uniform();
                let depth = generator.uniform();
                assert_eq!(
                    layers.is_under::<L>(layer, x, depth),
                    top - depth * thickness < density(x)
                );
            }
        }
    }

    #[test]
    fn layers_have_equal_areas_and_the_squeeze_is_exact() {
        let scale = std::f64::consts::FRAC_PI_2.sqrt();
        check_layers::<Normal>(scale * libm::erfc(Normal::EDGE / std::f64::consts::SQRT_2));
        check_layers::<Exponential>((-Exponential::EDGE).exp());
    }
}
