//! Small matrices in C order.

/// A variance that the earlier components explain but for this share of it counts as explained.
const EXPLAINED: f64 = 1e-13;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn add_scaled(out: &mut [f64], scale: f64, values: &[f64]) {
    out.iter_mut().zip(values).for_each(|(out, value)| *out += scale * value);
}

pub fn identity(n: usize) -> Vec<f64> {
    (0..n * n).map(|place| f64::from(place % (n + 1) == 0)).collect()
}

/// `out = a b`, where `b` has `columns`.
pub fn multiply(out: &mut [f64], a: &[f64], b: &[f64], columns: usize) {
    out.fill(0.0);
    for (out, a) in out.chunks_exact_mut(columns).zip(a.chunks_exact(b.len() / columns)) {
        for (&scale, b) in a.iter().zip(b.chunks_exact(columns)) {
            if scale != 0.0 {
                add_scaled(out, scale, b);
            }
        }
    }
}

/// `out = a b'`, where both have `columns`.
pub fn multiply_transposed(out: &mut [f64], a: &[f64], b: &[f64], columns: usize) {
    let mut out = out.iter_mut();
    for a in a.chunks_exact(columns) {
        for (b, out) in b.chunks_exact(columns).zip(&mut out) {
            *out = dot(a, b);
        }
    }
}

/// Cholesky's factor of the components that are `used`, in place.
///
/// A component that is not used, or that the earlier ones explain, gets a zero row and column.
pub fn factorise(matrix: &mut [f64], n: usize, used: impl Fn(usize) -> bool) {
    for i in 0..n {
        let (earlier, rest) = matrix.split_at_mut(i * n);
        let row = &mut rest[..n];
        for (j, above) in earlier.chunks_exact(n).enumerate() {
            let left = row[j] - dot(&row[..j], above);
            row[j] = if above[j] > 0.0 { left / above[j] } else { 0.0 };
        }
        let pivot = row[i] - dot(&row[..i], row);
        if used(i) && pivot > EXPLAINED * row[i] {
            row[i] = pivot.sqrt();
            row[i + 1..].fill(0.0);
        } else {
            row.fill(0.0);
        }
    }
}

/// Divides `values` (n, any) by a factor from [`factorise`]; a zero row of it gives a zero row.
pub fn whiten(factor: &[f64], n: usize, values: &mut [f64]) {
    let columns = values.len() / n;
    for (i, row) in factor.chunks_exact(n).enumerate() {
        let (earlier, rest) = values.split_at_mut(i * columns);
        let out = &mut rest[..columns];
        if row[i] > 0.0 {
            for (&scale, above) in row.iter().zip(earlier.chunks_exact(columns)) {
                add_scaled(out, -scale, above);
            }
            let inverse = 1.0 / row[i];
            out.iter_mut().for_each(|value| *value *= inverse);
        } else {
            out.fill(0.0);
        }
    }
}

/// Hands out the front of a saved state.
pub fn read(numbers: &mut &[f64], out: &mut [f64]) {
    out.copy_from_slice(numbers.split_off(..out.len()).expect("the caller checked the length"));
}
