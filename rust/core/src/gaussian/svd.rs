//! The singular values and the left singular vectors of a small square matrix.
//!
//! Golub and Kahan's reduction, then Demmel and Kahan's QR iteration ("Accurate singular values of
//! bidiagonal matrices", 1990). The vectors' signs decide where a seeded Gaussian particle filter's
//! draws land. So wherever the method leaves a choice, it is made as numpy's `svd` makes it for
//! up to 25 rows.

const EPSILON: f64 = f64::EPSILON / 2.0;
/// An entry beside the diagonal is dropped below this share of the least singular value near it.
const TOLERANCE: f64 = 98.7 * EPSILON;

pub struct LeftSvd {
    /// Falling.
    pub values: Vec<f64>,
    /// One after the other.
    pub vectors: Vec<f64>,
}

/// The cosine, which is not negative, and the sine that turn `(f, g)` into `(length, 0)`.
fn rotation(f: f64, g: f64) -> (f64, f64, f64) {
    if g == 0.0 {
        return (1.0, 0.0, f);
    }
    let length = if f < 0.0 { -f.hypot(g) } else { f.hypot(g) };
    (f / length, g / length, length)
}

/// Of `[[f, g], [0, h]]`, where `g` is not 0; the larger first.
fn pair_values(f: f64, g: f64, h: f64) -> (f64, f64) {
    let larger = 0.5 * ((f.abs() + h.abs()).hypot(g) + (f.abs() - h.abs()).hypot(g));
    (larger, (f * h).abs() / larger)
}

/// Turns `x` into the unit normal of the mirror that leaves only its first entry, which it returns.
fn mirror(x: &mut [f64]) -> f64 {
    let (first, rest) = (x[0], x[1..].iter().map(|x| x * x).sum::<f64>());
    if rest == 0.0 {
        x.fill(0.0);
        return first;
    }
    let image = -(first * first + rest).sqrt().copysign(first);
    x[0] -= image;
    let length = (x[0] * x[0] + rest).sqrt();
    x.iter_mut().for_each(|x| *x /= length);
    image
}

/// Reflects the vector whose entries lie `stride` apart in `values`.
fn reflect(normal: &[f64], values: &mut [f64], stride: usize) {
    let along: f64 = normal.iter().zip(values.iter().step_by(stride)).map(|(a, b)| a * b).sum();
    values.iter_mut().step_by(stride).zip(normal).for_each(|(x, a)| *x -= 2.0 * along * a);
}

/// Lower bounds on the least singular value of each leading block.
fn least_values<'a>(d: &'a [f64], e: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    d.iter().enumerate().scan(0.0, |bound: &mut f64, (i, d)| {
        *bound = d.abs() * if i == 0 { 1.0 } else { *bound / (*bound + e[i - 1].abs()) };
        *bound = bound.max(0.0);
        Some(*bound)
    })
}

/// Drops a negligible entry of `e`, or else makes one QR step from the top down.
///
/// `turned(i, right, left)` is told the rotations of each pair of columns and rows `i`, `i + 1`.
fn sweep(d: &mut [f64], e: &mut [f64], n: usize, turned: &mut dyn FnMut(usize, [(f64, f64); 2])) {
    let last = e.len() - 1;
    let ends = (e[last].abs() <= TOLERANCE * d[last + 1].abs()).then_some(last);
    let negligible = |(e, bound): (&f64, f64)| e.abs() <= TOLERANCE * bound;
    if let Some(i) = ends.or_else(|| e.iter().zip(least_values(d, e)).position(negligible)) {
        e[i] = 0.0;
        return;
    }
    let least = least_values(d, e).fold(f64::INFINITY, f64::min);
    let largest = d.iter().chain(&*e).fold(0.0, |largest, x| x.abs().max(largest));
    let shift = pair_values(d[last], e[last], d[last + 1]).1;
    if n as f64 * TOLERANCE * least <= EPSILON * largest || shift * shift < EPSILON * d[0] * d[0] {
        // Without a shift nothing is subtracted, so small values keep all their digits.
        let (mut right, mut left) = ((1.0, 0.0, 0.0), (1.0, 0.0, 0.0));
        for i in 0..=last {
            right = rotation(d[i] * right.0, e[i]);
            if i > 0 {
                e[i - 1] = left.1 * right.2;
            }
            left = rotation(left.0 * right.2, d[i + 1] * right.1);
            d[i] = left.2;
            turned(i, [(right.0, right.1), (left.0, left.1)]);
        }
        (e[last], d[last + 1]) = (d[last + 1] * right.0 * left.1, d[last + 1] * right.0 * left.0);
        return;
    }
    let turn = |(c, s, _): (f64, f64, f64), a: f64, b: f64| (c * a + s * b, c * b - s * a);
    let (mut lead, mut bulge) = ((d[0] - shift) * (d[0] + shift) / d[0], e[0]);
    for i in 0..=last {
        let right = rotation(lead, bulge);
        if i > 0 {
            e[i - 1] = right.2;
        }
        (lead, e[i]) = turn(right, d[i], e[i]);
        (bulge, d[i + 1]) = turn(right, 0.0, d[i + 1]);
        let left = rotation(lead, bulge);
        d[i] = left.2;
        (e[i], d[i + 1]) = turn(left, e[i], d[i + 1]);
        if i < last {
            lead = e[i];
            (bulge, e[i + 1]) = turn(left, 0.0, e[i + 1]);
        }
        turned(i, [(right.0, right.1), (left.0, left.1)]);
    }
}

impl LeftSvd {
    /// `matrix` is n x n in C order.
    pub fn new(matrix: &[f64], n: usize) -> Self {
        if n == 1 {
            return Self { values: vec![matrix[0].abs()], vectors: vec![matrix[0].signum()] };
        }
        let (mut a, mut normal) = (matrix.to_vec(), Vec::with_capacity(n));
        let (mut d, mut e) = (vec![0.0; n], vec![0.0; n - 1]);
        let mut vectors: Vec<f64> = (0..n * n).map(|at| f64::from(at % (n + 1) == 0)).collect();
        for k in 0..n {
            normal.clear();
            normal.extend(a[k * n + k..].iter().step_by(n));
            d[k] = mirror(&mut normal);
            (k + 1..n).for_each(|j| reflect(&normal, &mut a[k * n + j..], n));
            (0..n).for_each(|j| reflect(&normal, &mut vectors[k * n + j..], n));
            if k + 1 < n {
                let (above, below) = a.split_at_mut((k + 1) * n);
                let normal = &mut above[k * n + k + 1..];
                e[k] = mirror(normal);
                below.chunks_exact_mut(n).for_each(|row| reflect(normal, &mut row[k + 1..], 1));
            }
        }
        let mut svd = Self { values: Vec::new(), vectors };
        svd.diagonalise(&mut d, &mut e);
        d.iter_mut().for_each(|d| *d = d.abs());
        let mut swap = |d: &mut [f64], a: usize, b: usize| {
            d.swap(a, b);
            (0..n).for_each(|j| svd.vectors.swap(a * n + j, b * n + j));
        };
        for end in (1..n).rev() {
            let least = (0..=end).fold(0, |least, i| if d[i] <= d[least] { i } else { least });
            swap(&mut d, least, end);
        }
        // Sorting up and then down again changes only the order of equal values, to numpy's.
        for sign in [1.0, -1.0] {
            for start in 0..n {
                let pick =
                    |best: usize, i: usize| if sign * d[i] < sign * d[best] { i } else { best };
                let best = (start..n).fold(start, pick);
                swap(&mut d, start, best);
            }
        }
        Self { values: d, ..svd }
    }

    fn diagonalise(&mut self, d: &mut [f64], e: &mut [f64]) {
        let n = d.len();
        let mut turn = |a: usize, b: usize, (c, s): (f64, f64)| {
            for j in 0..n {
                let (x, y) = (self.vectors[a * n + j], self.vectors[b * n + j]);
                (self.vectors[a * n + j], self.vectors[b * n + j]) = (c * x + s * y, c * y - s * x);
            }
        };
        let least = least_values(d, e).fold(f64::INFINITY, f64::min);
        let floor = (TOLERANCE * least / (n as f64).sqrt()).max(1e-300);
        let (mut end, mut swept, mut upward) = (n, 0..0, false);
        // It takes two or three steps for each value, unless the matrix is not finite.
        for _ in 0..100 * n {
            if end < 2 {
                break;
            }
            let start = (1..end).rfind(|&i| e[i - 1].abs() <= floor).unwrap_or(0);
            if start > 0 {
                e[start - 1] = 0.0;
            }
            let (d, e) = (&mut d[start..end], &mut e[start..end - 1]);
            if let ([f, h], [g]) = (&mut *d, &*e) {
                let angle = 0.5 * (2.0 * g * *h).atan2((*f - *h) * (*f + *h) + g * g);
                let sign = if h.abs() > f.abs() { angle.signum() } else { 1.0 };
                turn(start, start + 1, (sign * angle.cos(), sign * angle.sin()));
                (*f, *h) = pair_values(*f, *g, *h);
            }
            if d.len() <= 2 {
                end = start;
                continue;
            }
            if start >= swept.end || end <= swept.start {
                upward = d[0].abs() < d[d.len() - 1].abs();
            }
            swept = start..end;
            if upward {
                // Read backward, the transpose is upper bidiagonal too.
                d.reverse();
                e.reverse();
                sweep(d, e, n, &mut |i, [right, _]| turn(end - 1 - i, end - 2 - i, right));
                d.reverse();
                e.reverse();
            } else {
                sweep(d, e, n, &mut |i, [_, left]| turn(start + i, start + i + 1, left));
            }
        }
    }
}
