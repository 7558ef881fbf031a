//! Four interleaved copies of Doty-Humphrey's SFC64 generator, which numpy also offers.
//!
//! A step permutes the three state words and adds one to a counter. So two copies that start
//! from different words or from different counters never reach the same state, however many
//! there are: no luck is needed to keep streams apart.

use crate::math::{pack::Pack, vectorized};
use crate::simd::{Level, Token};

const WIDTH: usize = 4;

pub struct Generator {
    a: [u64; WIDTH],
    b: [u64; WIDTH],
    c: [u64; WIDTH],
    counter: [u64; WIDTH],
}

/// The output permutation of SplitMix64.
#[inline(always)]
fn mix(mut z: u64) -> u64 {
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

impl Generator {
    /// Every word depends on the whole key, so no warm-up is needed; and the key can be worked
    /// back from any lane's words, so no two keys share a state.
    #[inline]
    pub fn new(seed: u64, step: u64, block: u64) -> Self {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let first = mix(seed.wrapping_add(GOLDEN));
        let second = mix(step.wrapping_add(GOLDEN.wrapping_mul(2)));
        let third = mix(block.wrapping_add(GOLDEN.wrapping_mul(3)));
        let all = first.wrapping_add(second).wrapping_add(third);
        let words = |base: u64, start: usize| {
            std::array::from_fn(|lane| {
                mix(base.wrapping_add(GOLDEN.wrapping_mul((start + lane) as u64)))
            })
        };
        Self {
            a: words(all, 1),
            b: words(all ^ first, 1 + WIDTH),
            c: words(all ^ second, 1 + 2 * WIDTH),
            counter: std::array::from_fn(|lane| (lane as u64) << 62),
        }
    }

    #[inline(always)]
    fn advance(&mut self, lane: usize) -> u64 {
        let (a, b, c) = (self.a[lane], self.b[lane], self.c[lane]);
        let word = a.wrapping_add(b).wrapping_add(self.counter[lane]);
        self.counter[lane] = self.counter[lane].wrapping_add(1);
        self.a[lane] = b ^ (b >> 11);
        self.b[lane] = c.wrapping_add(c << 3);
        self.c[lane] = c.rotate_left(24).wrapping_add(word);
        word
    }

    /// 64 random bits, from the first lane.
    #[inline(always)]
    pub fn word(&mut self) -> u64 {
        self.advance(0)
    }

    /// One number in the open interval (0, 1).
    #[inline(always)]
    pub fn uniform(&mut self) -> f64 {
        open_unit(self.word())
    }

    /// Writes a word from each lane in turn: as a uniform number, or else as raw bits.
    #[inline(always)]
    pub fn fill<const UNIFORM: bool>(&mut self, level: Level, out: &mut [f64]) {
        let rest = match level {
            Level::Vector(token) => {
                let (chunks, rest) = out.as_chunks_mut();
                self.fill_vectors::<UNIFORM>(token, chunks);
                rest
            }
            Level::Portable => out,
        };
        let convert = |word| if UNIFORM { open_unit(word) } else { f64::from_bits(word) };
        let (rounds, rest) = rest.as_chunks_mut::<WIDTH>();
        for round in rounds {
            *round = std::array::from_fn(|lane| convert(self.advance(lane)));
        }
        rest.iter_mut().enumerate().for_each(|(lane, out)| *out = convert(self.advance(lane)));
    }

    fn fill_vectors<const UNIFORM: bool>(&mut self, token: Token, chunks: &mut [[f64; 4 * WIDTH]]) {
        // The order of bytes that rotates each of two words left by 24 bits.
        const ROTATE_24: [u64; 2] = [0x0403_0201_0007_0605, 0x0c0b_0a09_080f_0e0d];
        vectorized!(token, {
            let rotation = Pack::from_bits(token, [0, 1, 0, 1].map(|half| ROTATE_24[half]));
            let mut a = Pack::from_bits(token, self.a);
            let mut b = Pack::from_bits(token, self.b);
            let mut c = Pack::from_bits(token, self.c);
            let mut counter = Pack::from_bits(token, self.counter);
            for chunk in chunks {
                for out in chunk.as_chunks_mut::<WIDTH>().0 {
                    let word = a.add_bits(counter).add_bits(b);
                    counter = counter.add_bits(f64::from_bits(1));
                    a = b ^ b.shift_right::<11>();
                    b = c.add_bits(c.shift_left::<3>());
                    c = c.shuffle_bytes(rotation).add_bits(word);
                    if UNIFORM { (word.shift_right::<12>() | 1.0) - ALMOST_ONE } else { word }
                        .store(out);
                }
            }
            *self =
                Self { a: a.to_bits(), b: b.to_bits(), c: c.to_bits(), counter: counter.to_bits() };
        })
    }
}

/// Taken from a number in [1, 2), this leaves exactly an odd multiple of 2^-53.
pub const ALMOST_ONE: f64 = 1.0_f64.next_down();

/// The top 52 bits of a word as the fraction of a number in `[power, 2 * power)`.
#[inline(always)]
pub fn with_exponent(word: u64, power: f64) -> f64 {
    f64::from_bits(word >> 12 | power.to_bits())
}

#[inline(always)]
fn open_unit(word: u64) -> f64 {
    with_exponent(word, 1.0) - ALMOST_ONE
}
