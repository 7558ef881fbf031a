//! How points of a state, or of an observation, are added, subtracted and averaged.
//!
//! A *point* has plain numbers, angles and unit quaternions (w, x, y, z). An *offset* between two
//! points has as many components. In a quaternion's four places it holds 0 and then half a rotation
//! vector `v`, which leads from `q` to `exp(v) q`. A Gaussian's factor is made of offsets, so it
//! stays valid when its mean moves, and is exactly singular. Users see *embedded* offsets and
//! covariances, which are those of the four components themselves.

use std::array::from_fn;

use crate::math::wrap_scalar;

pub type Quaternion = [f64; 4];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Geometry {
    pub angles: Vec<usize>,
    /// Where each one starts.
    pub quaternions: Vec<usize>,
}

pub static FLAT: Geometry = Geometry { angles: Vec::new(), quaternions: Vec::new() };

impl Geometry {
    /// Whether all components are plain numbers.
    #[inline(always)]
    pub fn is_flat(&self) -> bool {
        self.angles.is_empty() && !self.has_quaternions()
    }

    #[inline(always)]
    pub fn has_quaternions(&self) -> bool {
        !self.quaternions.is_empty()
    }

    /// Whether its parts are in order, apart, and within `size` components.
    pub fn fits(&self, size: usize) -> bool {
        self.angles.is_sorted_by(|a, b| a < b)
            && self.quaternions.is_sorted_by(|a, b| a.saturating_add(4) <= *b)
            && self.angles.iter().all(|&angle| angle < size && self.quaternion_of(angle).is_none())
            && self.quaternions.iter().all(|start| start.saturating_add(4) <= size)
    }

    /// The start of the quaternion that a component belongs to.
    pub fn quaternion_of(&self, component: usize) -> Option<usize> {
        self.quaternions.iter().copied().find(|&start| component.wrapping_sub(start) < 4)
    }

    /// Brings the angles into (-pi, pi].
    #[inline(always)]
    pub fn wrap(&self, values: &mut [f64]) {
        for &angle in &self.angles {
            values[angle] = wrap_scalar(values[angle]);
        }
    }

    /// Makes a point of `sum`, which is `origin` plus an offset as plain numbers. Angles are left.
    #[inline(always)]
    pub fn retract(&self, origin: &[f64], sum: &mut [f64]) {
        for &start in &self.quaternions {
            retract(&origin[start..], &mut sum[start..]);
        }
    }

    /// Makes an offset of `gap`, which is `to - from` as plain numbers. Angles are left.
    #[inline(always)]
    pub fn straighten(&self, to: &[f64], from: &[f64], gap: &mut [f64]) {
        for &start in &self.quaternions {
            gap[start..][..4].copy_from_slice(&offset(&to[start..], &from[start..]));
        }
    }

    /// Replaces an offset by the point that it leads to from `origin`.
    pub fn add(&self, origin: &[f64], offset: &mut [f64]) {
        offset.iter_mut().zip(origin).for_each(|(value, origin)| *value += origin);
        self.retract(origin, offset);
        self.wrap(offset);
    }

    /// The offset that leads to `to`, the short way round.
    pub fn difference(&self, to: &[f64], from: &[f64], out: &mut [f64]) {
        self.unwrapped_difference(to, from, out);
        self.wrap(out);
    }

    /// As [`Geometry::difference`], for angles that are known to be on the same turn.
    pub fn unwrapped_difference(&self, to: &[f64], from: &[f64], out: &mut [f64]) {
        out.iter_mut().zip(to.iter().zip(from)).for_each(|(out, (to, from))| *out = to - from);
        self.straighten(to, from, out);
    }

    /// One component of [`Geometry::difference`].
    #[inline]
    pub fn gap(&self, component: usize, to: &[f64], from: &[f64]) -> f64 {
        let gap = to[component] - from[component];
        match self.quaternion_of(component) {
            Some(start) => offset(&to[start..], &from[start..])[component - start],
            None if self.angles.contains(&component) => wrap_scalar(gap),
            None => gap,
        }
    }

    /// Embeds each column of `offsets`, which has a row for each component, at the point `at`.
    pub fn embed(&self, at: &[f64], offsets: &mut [f64]) {
        let count = offsets.len() / at.len();
        for &start in &self.quaternions {
            for column in 0..count {
                let embedded = |v| product(v, four(&at[start..]));
                change(&mut offsets[start * count + column..], count, embedded);
            }
        }
    }

    /// Embeds a covariance of offsets at the point `at`.
    #[inline(always)]
    pub fn embed_covariance(&self, at: &[f64], covariance: &mut [f64]) {
        if self.has_quaternions() {
            self.transform(at, covariance, product);
        }
    }

    /// For the mean and covariance of a cloud as plain numbers: writes to `directions` each
    /// quaternion's mean rotation, which has the least mean square sine of half the angle to the
    /// points (Markley et al., 2007). Their signs decide only its own.
    pub fn find_rotations(&self, mean: &[f64], covariance: &[f64], directions: &mut [f64]) {
        for &start in &self.quaternions {
            let centre = four(&mean[start..]);
            let row = |i| four(&covariance[(start + i) * mean.len() + start..]);
            let axis = main_axis(from_fn(|i| from_fn(|j| row(i)[j] + centre[i] * centre[j])));
            let sign = dot(axis, centre).signum();
            directions[start..][..4].copy_from_slice(&axis.map(|value| sign * value));
        }
    }

    /// Finishes the moments of a cloud whose angles were measured from their `directions`, and
    /// whose quaternions were given the sign nearest to theirs.
    pub fn finish_moments(&self, directions: &[f64], mean: &mut [f64], covariance: &mut [f64]) {
        self.angles.iter().for_each(|&angle| mean[angle] += directions[angle]);
        self.wrap(mean);
        if self.has_quaternions() {
            let components = || self.quaternions.iter().flat_map(|&start| start..start + 4);
            for (i, j) in components().flat_map(|i| components().map(move |j| (i, j))) {
                covariance[i * mean.len() + j] +=
                    (mean[i] - directions[i]) * (mean[j] - directions[j]);
            }
            components().for_each(|i| mean[i] = directions[i]);
            self.transform(mean, covariance, |v, q| from_fn(|i| v[i] - dot(v, q) * q[i]));
        }
    }

    /// Applies `map(values, quaternion)` to the columns and the rows, and keeps the symmetry exact.
    #[inline(never)]
    fn transform(
        &self,
        at: &[f64],
        covariance: &mut [f64],
        map: impl Fn(Quaternion, Quaternion) -> Quaternion,
    ) {
        let n = at.len();
        for &start in &self.quaternions {
            let map = |values| map(values, four(&at[start..]));
            (0..n).for_each(|i| change(&mut covariance[start * n + i..], n, map));
            (start..start + 4).for_each(|i| change(&mut covariance[i * n + start..], 1, map));
            for (i, j) in (start..start + 4).flat_map(|i| (0..n).map(move |j| (i, j))) {
                covariance[j * n + i] = covariance[i * n + j];
            }
        }
    }
}

fn four(values: &[f64]) -> Quaternion {
    from_fn(|i| values[i])
}

/// Maps four values that lie `stride` apart.
#[inline(always)]
fn change(values: &mut [f64], stride: usize, map: impl Fn(Quaternion) -> Quaternion) {
    for (i, value) in map(from_fn(|i| values[i * stride])).into_iter().enumerate() {
        values[i * stride] = value;
    }
}

fn dot(a: Quaternion, b: Quaternion) -> f64 {
    (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])
}

fn unit(q: Quaternion) -> Quaternion {
    let length = dot(q, q).sqrt();
    q.map(|value| value / length)
}

#[inline(always)]
fn product([a, b, c, d]: Quaternion, [w, x, y, z]: Quaternion) -> Quaternion {
    [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]
}

#[inline(never)]
fn retract(origin: &[f64], sum: &mut [f64]) {
    let [_, x, y, z] = from_fn(|i| sum[i] - origin[i]);
    let half_angle = (x * x + y * y + z * z).sqrt();
    let mut moved = four(origin);
    if half_angle != 0.0 {
        let (sine, cosine) = half_angle.sin_cos();
        let scale = sine / half_angle;
        moved = unit(product([cosine, scale * x, scale * y, scale * z], moved));
    }
    sum[..4].copy_from_slice(&moved);
}

/// All NaN if any component is.
#[inline(never)]
fn offset(to: &[f64], from: &[f64]) -> Quaternion {
    let [w, x, y, z] = product(four(to), [from[0], -from[1], -from[2], -from[3]]);
    let sine = (x * x + y * y + z * z).sqrt();
    let scale = if sine == 0.0 { 0.0 } else { (sine.atan2(w.abs()) / sine).copysign(w) };
    [0.0 * scale, scale * x, scale * y, scale * z]
}

/// The eigenvector of the largest eigenvalue, by squaring: 60 times parts any two that differ.
fn main_axis(mut matrix: [Quaternion; 4]) -> Quaternion {
    for _ in 0..60 {
        let trace: f64 = (0..4).map(|i| matrix[i][i]).sum();
        let scaled = matrix.map(|row| row.map(|value| value / trace));
        matrix = scaled.map(|row| scaled.map(|column| dot(row, column)));
        if (0..4).map(|i| matrix[i][i]).sum::<f64>() > 1.0 - 1e-9 {
            break;
        }
    }
    unit(matrix[(1..4).fold(0, |best, i| if matrix[i][i] > matrix[best][best] { i } else { best })])
}
