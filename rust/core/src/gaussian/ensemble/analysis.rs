//! The update of every state: by all the observed values, or by those near it.

use fearless_simd::{Simd, SimdBase, SimdFloat, f64x4};

use super::evidence::Evidence;
use super::members::{Ensemble, dot, scale};
use super::series::Series;
use crate::dispatch;
use crate::gaussian::engine::unrolled;
use crate::gaussian::quads::{self, Quad, ZERO, flat, zeros};
use crate::simd::Level;

/// For each state, the observed values that bear on it, with the roots of their weights.
pub type Localization = Vec<Vec<(usize, f64)>>;

pub struct Analysis {
    localization: Option<Localization>,
    /// Of the values that the row has.
    pub(super) evidence: Evidence,
    /// Each value's row in `evidence`.
    pub(super) places: Vec<Option<usize>>,
    local: Evidence,
    /// The rows of `S` alone, and `S' S`.
    slopes: Vec<Quad>,
    gram: Vec<Quad>,
    vectors: Vec<Quad>,
}

impl Analysis {
    pub fn new(count: usize, perturbed: bool, localization: Option<Localization>) -> Self {
        let evidence = Evidence::new(count, perturbed);
        Self {
            localization,
            local: evidence.clone(),
            evidence,
            places: Vec::new(),
            slopes: Vec::new(),
            gram: Vec::new(),
            vectors: zeros(4, count),
        }
    }

    pub(super) fn is_local(&self) -> bool {
        self.localization.is_some()
    }

    /// Updates the ensembles. Returns the normalised innovation squared, and `ln det G`.
    pub(super) fn update(&mut self, ensembles: &mut [Ensemble]) -> (f64, f64) {
        if let Some(localization) = self.localization.take() {
            let w = self.evidence.w;
            unrolled!(w, [2, 3, 5], known => for (state, near) in localization.iter().enumerate() {
                self.update_locally(known, state, near, ensembles);
            });
            self.localization = Some(localization);
        }
        let fit = self.evidence.separate();
        if !self.is_local() {
            dispatch!(Level::active(), simd => for ensemble in ensembles.iter_mut() {
                let rows = ensemble.deviations.chunks_exact_mut(self.evidence.w);
                for (mean, own) in ensemble.mean.iter_mut().zip(rows) {
                    self.evidence.update(simd, mean, own, &mut self.vectors);
                }
            });
        }
        fit
    }

    #[inline(always)]
    fn update_locally<S: Simd>(
        &mut self,
        (simd, w): (S, usize),
        state: usize,
        near: &[(usize, f64)],
        ensembles: &mut [Ensemble],
    ) {
        let Self { evidence, places, local, slopes, gram, vectors, .. } = self;
        let Evidence { len, count, .. } = *evidence;
        let present = near.iter().filter_map(|&(value, root)| {
            places[value].map(|place| (&evidence.rows[place * len..][..len], root))
        });
        slopes.resize(slopes.len().max(near.len() * w), ZERO);
        let mut seen = 0;
        for (row, root) in present.clone() {
            for (out, quad) in slopes[seen * w..][..w].iter_mut().zip(&row[..w]) {
                out.store(quad.load(simd) * root);
            }
            seen += 1;
        }
        if seen == 0 {
            return;
        }
        // With far more members than values, the values' own space is the smaller one.
        let mut series = None;
        if count <= 4 * seen {
            gram.clear();
            gram.resize(4 * w * w, ZERO);
            quads::add_gram(simd, gram, slopes, (seen, 4 * w), false);
            series = Series::reaching(dot(simd, gram, gram).sqrt());
        }
        let Some(series) = series else {
            local.rows.clear();
            for (row, root) in present {
                // A weight divides the noise's variance, so the perturbations stay of size 1.
                local.rows.extend_from_slice(row);
                let start = local.rows.len() - len;
                scale(simd, &mut local.rows[start..][..w + 1], root);
            }
            local.separate();
            for ensemble in ensembles {
                let own = &mut ensemble.deviations[state * w..][..w];
                local.update(simd, &mut ensemble.mean[state], own, vectors);
            }
            return;
        };
        scale(simd, gram, 4.0 / series.reach);
        (0..count).for_each(|i| *quads::at_mut(gram, w, i, i) -= 2.0);
        for ensemble in ensembles {
            let own = &mut ensemble.deviations[state * w..][..w];
            let [inverse, inverse_root] = sum_series(simd, series, (gram, w), own, vectors);
            quads::copy(own, if len > w + 1 { inverse } else { inverse_root }, w);
            let mut shift = 0.0;
            for (row, root) in present.clone() {
                let gain = root * dot(simd, &inverse[..w], &row[..w]);
                shift += gain * root * row[w].0[0];
                quads::add_scaled(simd, own, gain, &row[w + 1..]);
            }
            ensemble.mean[state] += shift;
        }
    }
}

/// `own G^(-1)` and `own G^(-1/2)`. `doubled` is twice the argument of the series' polynomials.
#[inline(always)]
fn sum_series<'a, S: Simd>(
    simd: S,
    series: &Series,
    (doubled, w): (&[Quad], usize),
    own: &[Quad],
    vectors: &'a mut [Quad],
) -> [&'a [Quad]; 2] {
    let (doubled, vectors) = (&doubled[..4 * w * w], &mut vectors[..4 * w]);
    vectors.fill(ZERO);
    let (sums, rest) = vectors.split_at_mut(2 * w);
    let (inverse, root) = sums.split_at_mut(w);
    let (mut current, mut other) = rest.split_at_mut(w);
    current.copy_from_slice(own);
    for (k, &[of_inverse, of_root]) in series.terms.iter().enumerate() {
        if k > 0 {
            let entries = &flat(current)[..4 * w];
            for (q, other) in other[..w].iter_mut().enumerate() {
                // Four sums, as each term must wait for the last.
                let mut sums = [f64x4::splat(simd, 0.0); 4];
                for first in 0..w {
                    for (lane, sum) in sums.iter_mut().enumerate() {
                        let row = 4 * first + lane;
                        let entry = f64x4::splat(simd, entries[row]);
                        *sum = doubled[row * w + q].load(simd).mul_add(entry, *sum);
                    }
                }
                other.store((sums[0] + sums[1]) + (sums[2] + sums[3]) - other.load(simd));
            }
            std::mem::swap(&mut current, &mut other);
            if k == 1 {
                scale(simd, current, 0.5);
            }
        }
        let (of_inverse, of_root) = (f64x4::splat(simd, of_inverse), f64x4::splat(simd, of_root));
        for q in 0..w {
            let term = current[q].load(simd);
            let sums = (inverse[q].load(simd), root[q].load(simd));
            inverse[q].store(term.mul_add(of_inverse, sums.0));
            root[q].store(term.mul_add(of_root, sums.1));
        }
    }
    [inverse, root]
}
