//! `G^(-1)` and `G^(-1/2)` times one vector, as Chebyshev series.
//!
//! A local update serves one state, so a few products with `G` cost far less than its eigenvectors.

use std::f64::consts::PI;
use std::sync::LazyLock;

/// There is a series for eigenvalues from 1 to `1 + SMALLEST * 2^k`, for each k below `SIZES`.
const SMALLEST: f64 = 0.125;
const SIZES: i32 = 10;
/// The size of the first term that is left out.
const NEGLIGIBLE: f64 = 1e-15;

pub struct Series {
    /// The eigenvalues of `S' S` may reach this.
    pub reach: f64,
    /// Of the inverse and of its root, in the polynomials of `2 S' S / reach - 1`.
    pub terms: Vec<[f64; 2]>,
}

impl Series {
    fn new(reach: f64) -> Self {
        let root = (1.0 + reach).sqrt();
        let len = (NEGLIGIBLE.ln() / ((root - 1.0) / (root + 1.0)).ln()).ceil() as usize + 1;
        let term = |k: usize| {
            let mut sums = [0.0; 2];
            for node in 0..len {
                // Whole turns are taken off exactly.
                let cosine = |k: usize| {
                    (PI * (k * (2 * node + 1) % (4 * len)) as f64 / (2 * len) as f64).cos()
                };
                let inverse = 1.0 / (1.0 + 0.5 * reach * (1.0 + cosine(1)));
                sums = [sums[0] + inverse * cosine(k), sums[1] + inverse.sqrt() * cosine(k)];
            }
            sums.map(|sum| sum * if k == 0 { 1.0 } else { 2.0 } / len as f64)
        };
        Self { reach, terms: (0..len).map(term).collect() }
    }

    /// The shortest that serves, unless the observations are too sharp for any.
    pub fn reaching(bound: f64) -> Option<&'static Self> {
        static ALL: LazyLock<Vec<Series>> =
            LazyLock::new(|| (0..SIZES).map(|k| Series::new(SMALLEST * 2_f64.powi(k))).collect());
        ALL.iter().find(|series| bound <= series.reach)
    }
}
