//! The members of the bank: fixed-gain filters of a polynomial, and the rule that weighs them.

/// The highest order: a polynomial of degree three.
pub const ORDERS: usize = 4;
/// A value and its backward differences.
pub type Polynomial = [f64; ORDERS];

/// A weight below exp(-this) of the best member's is lost in the sum.
const NEGLIGIBLE: f64 = 37.0;

/// The polynomial one row later.
pub fn advanced([value, first, second, third]: Polynomial) -> Polynomial {
    let second = second + third;
    let first = first + second;
    [value + first, first, second, third]
}

/// The polynomial `rows` later.
pub fn advanced_by([value, first, second, third]: Polynomial, rows: f64) -> Polynomial {
    let pairs = rows * (rows + 1.0) * 0.5;
    let triples = pairs * (rows + 2.0) * (1.0 / 3.0);
    [
        value + rows * first + pairs * second + triples * third,
        first + rows * second + pairs * third,
        second + rows * third,
        third,
    ]
}

pub fn plus_scaled(base: Polynomial, scale: f64, other: Polynomial) -> Polynomial {
    std::array::from_fn(|i| base[i] + scale * other[i])
}

pub struct Members {
    /// What each member adds to its polynomial for an innovation of 1, lowest order first.
    pub gains: Vec<Polynomial>,
    /// Members `ends[o - 1]..ends[o]` have order o; `ends[0]` is 0.
    pub ends: Vec<usize>,
    /// The share of every accumulated error that is left after one more observation.
    pub memory: f64,
    /// How fast a member's weight falls with its score.
    pub selectivity: f64,
    /// The share by which a higher order must lower the best score.
    pub margin: f64,
}

impl Members {
    /// Each member's gain for an observation that comes `rows` after the one before.
    ///
    /// With its usual gain, a member would take an error that built up over the whole gap for a
    /// sudden one, and ring or diverge. It is instead led through the gap as if its innovation had
    /// grown there like the highest power of its own polynomial.
    pub fn gains_after_gap(&self, rows: u64, gains: &mut [Polynomial]) {
        gains.fill([0.0; ORDERS]);
        // Far beyond every member's memory, a longer gap only stretches the same polynomial.
        let walked = rows.min(1 << 16);
        for row in 1..=walked {
            let share = row as f64 / walked as f64;
            let shapes = [share, share, share * share, share * share * share];
            for (range, shape) in self.ends.windows(2).zip(shapes) {
                let usual = &self.gains[range[0]..range[1]];
                for (gain, usual) in gains[range[0]..].iter_mut().zip(usual) {
                    let expected = advanced(*gain);
                    *gain = plus_scaled(expected, shape - expected[0], *usual);
                }
            }
        }
        if walked < rows {
            let stretch = walked as f64 / rows as f64;
            for gain in gains {
                gain.iter_mut().zip(0..).for_each(|(term, power)| *term *= stretch.powi(power));
            }
        }
    }

    /// Turns `scores`, which are means over `count` rows, into weights; returns the order chosen.
    pub fn weigh(&self, scores: &mut [f64], count: f64) -> usize {
        let best_of = |order: usize| {
            let members = &scores[self.ends[order - 1]..self.ends[order]];
            members.iter().fold(f64::INFINITY, |best, &score| best.min(score))
        };
        let (mut order, mut best) = (1, best_of(1));
        while order + 1 < self.ends.len() && best_of(order + 1) < (1.0 - self.margin) * best {
            order += 1;
            best = best_of(order);
        }
        let (chosen, rest) = scores.split_at_mut(self.ends[order]);
        rest.fill(0.0);
        let rate = self.selectivity * count;
        let mut total = 0.0;
        for score in chosen.iter_mut() {
            let excess = rate * (*score - best);
            *score = if excess <= 0.0 {
                1.0
            } else if excess < NEGLIGIBLE * best {
                (-excess / best).exp()
            } else {
                0.0
            };
            total += *score;
        }
        let scale = 1.0 / total;
        chosen.iter_mut().for_each(|weight| *weight *= scale);
        order
    }
}
