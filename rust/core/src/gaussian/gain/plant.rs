//! The systems that the filters serve: a linear model, or one whose matrices are noisy.

use std::sync::Arc;

use super::matrix::Matrix;
use crate::gaussian::quads::{self, Quad, flat, flat_mut};
use crate::gaussian::{Belief, Failure, Step};
use crate::geometry::{FLAT, Geometry};

/// The transition's equation or the observation's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Transition,
    Observation,
}

/// The transpose of a constant matrix, or of one for each row.
#[derive(Debug)]
struct Stack(Vec<Matrix>);

impl Stack {
    #[inline(always)]
    fn at(&self, row: usize) -> &Matrix {
        &self.0[if self.0.len() == 1 { 0 } else { row }]
    }
}

/// `x' = sum of s_i (A_i x + B_i w)` and `y = sum of s_i (C_i x + D_i w)`, where `s_0` is 1.
///
/// The sources of a row's noise are `w`, each `s_i w` and each `s_i x`. They are uncorrelated with
/// each other and with the past, and the same in both lines.
#[derive(Debug)]
pub struct NoisyPlant {
    /// For each term and line, the matrix on the state and the one on the noise.
    terms: Vec<[[Stack; 2]; 2]>,
    mean: Vec<f64>,
    vertices: Vec<Matrix>,
    /// Whether the size of the noise depends on that of the state.
    scales: bool,
    varies: bool,
}

impl NoisyPlant {
    /// Each term is A, B, C and D in C order, each one matrix or a stack. `vertices` holds the
    /// square factors of the prior. There are `m` observed values and `q` noises.
    pub fn new(terms: &[[&[f64]; 4]], mean: &[f64], vertices: &[f64], m: usize, q: usize) -> Self {
        let n = mean.len();
        let stack = |values: &[f64], rows: usize, columns: usize| {
            let matrices = values.chunks_exact(rows * columns);
            Stack(matrices.map(|matrix| Matrix::transpose_of(matrix, rows)).collect())
        };
        let scales = terms[1..].iter().any(|[a, _, c, _]| a.iter().chain(*c).any(|&x| x != 0.0));
        let lines = |[a, b, c, d]: &[&[f64]; 4]| {
            [[stack(a, n, n), stack(b, n, q)], [stack(c, m, n), stack(d, m, q)]]
        };
        let terms: Vec<_> = terms.iter().map(lines).collect();
        let varies = terms.iter().flatten().flatten().any(|stack| stack.0.len() > 1);
        Self { terms, mean: mean.to_vec(), vertices: stack(vertices, n, n).0, scales, varies }
    }

    /// Writes a path from standard normal `draws`: those of the start, then for each row `w`, a
    /// spare one and the `s_i`.
    pub fn simulate(&self, vertex: usize, draws: &[f64], states: &mut [f64], seen: &mut [f64]) {
        let [on_state, on_noise] = &self.terms[0][Line::Observation as usize];
        let (n, m, q) = (self.mean.len(), on_state.at(0).columns, on_noise.at(0).rows);
        let add = |out: &mut [f64], scale: f64, vector: &[f64], matrix: &Matrix| {
            for (k, value) in vector.iter().enumerate() {
                out.iter_mut().zip(matrix.row(k)).for_each(|(out, x)| *out += scale * value * x);
            }
        };
        let apply = |line: Line, row: usize, x: &[f64], noise: &[f64], out: &mut [f64]| {
            out.fill(0.0);
            for (i, term) in self.terms.iter().enumerate() {
                let [on_state, on_noise] = &term[line as usize];
                let scale = if i == 0 { 1.0 } else { noise[q + i] };
                add(out, scale, x, on_state.at(row));
                add(out, scale, &noise[..q], on_noise.at(row));
            }
        };
        let noise = |row: usize| &draws[n + row * (q + self.terms.len())..];
        let mut x = self.mean.clone();
        add(&mut x, 1.0, &draws[..n], &self.vertices[vertex]);
        for (k, (state, seen)) in states.chunks_mut(n).zip(seen.chunks_mut(m)).enumerate() {
            if k == 0 {
                state.copy_from_slice(&x);
            } else {
                apply(Line::Transition, k, &x, noise(k - 1), state);
            }
            x.copy_from_slice(state);
            apply(Line::Observation, k, &x, noise(k), seen);
        }
    }
}

#[derive(Clone, Debug)]
pub enum Plant {
    /// Its laws are exact.
    Linear(Box<Step>),
    Noisy(Arc<NoisyPlant>),
}

impl Plant {
    /// The numbers of states and of observed values.
    pub fn sizes(&self) -> (usize, usize) {
        match self {
            Self::Linear(step) => step.sizes(),
            Self::Noisy(plant) => (plant.mean.len(), plant.terms[0][1][0].at(0).columns),
        }
    }

    pub fn n_vertices(&self) -> usize {
        if let Self::Noisy(plant) = self { plant.vertices.len() } else { 1 }
    }

    /// Of the observation's noise.
    pub(super) fn n_sources(&self) -> usize {
        let Self::Noisy(plant) = self else { return self.sizes().1 };
        let (count, q) = (plant.terms.len(), plant.terms[0][0][1].at(0).rows);
        count * q + usize::from(plant.scales) * (count - 1) * plant.mean.len()
    }

    /// Whether a step takes the noise of the observation before it.
    pub(super) fn shares_noise(&self) -> bool {
        matches!(self, Self::Noisy(_))
    }

    /// Whether the noise depends on the state's second moment.
    pub(super) fn scales(&self) -> bool {
        matches!(self, Self::Noisy(plant) if plant.scales)
    }

    #[inline(always)]
    pub(super) fn geometry(&self, line: Line) -> &Geometry {
        match (self, line) {
            (Self::Linear(step), Line::Transition) => &step.transition.geometry,
            (Self::Linear(step), Line::Observation) => &step.observation.geometry,
            (Self::Noisy(_), _) => &FLAT,
        }
    }

    /// The mean, and a square factor for each vertex.
    pub(super) fn prior(&mut self, row: &[f64]) -> Result<(Vec<f64>, Vec<Matrix>), Failure> {
        match self {
            Self::Linear(step) => {
                let mut belief = Belief::new(step.sizes().0);
                step.start(row, &mut belief)?;
                let (mean, n) = (belief.mean().to_vec(), belief.n);
                Ok((mean, vec![Matrix { rows: n, columns: n, quads: belief.factor }]))
            }
            Self::Noisy(plant) => Ok((plant.mean.clone(), plant.vertices.clone())),
        }
    }

    /// Brings a line up to `row`, and returns whether its matrix or its noise may have changed.
    #[inline(always)]
    pub(super) fn refresh(&mut self, line: Line, row: &[f64]) -> bool {
        match (self, line) {
            (Self::Linear(step), Line::Transition) => step.transition.refresh_exact(row),
            (Self::Linear(step), Line::Observation) => step.observation.refresh_exact(row),
            (Self::Noisy(plant), _) => plant.varies,
        }
    }

    /// The transpose of the nominal matrix.
    #[inline(always)]
    pub(super) fn matrix(&self, line: Line, row: &[f64]) -> &[Quad] {
        match (self, line) {
            (Self::Linear(step), Line::Transition) => step.transition.jacobian(),
            (Self::Linear(step), Line::Observation) => step.observation.jacobian(),
            (Self::Noisy(plant), _) => &plant.terms[0][line as usize][0].at(row[0] as usize).quads,
        }
    }

    /// The line's value at the state `x`; NaN for a component that cannot be computed.
    #[inline(always)]
    pub(super) fn apply(&self, line: Line, row: &[f64], x: &[f64], out: &mut [Quad]) {
        match (self, line) {
            (Self::Linear(step), Line::Transition) => step.transition.write_offset(out),
            (Self::Linear(step), Line::Observation) => step.observation.write_offset(out),
            (Self::Noisy(_), _) => out.iter_mut().for_each(|quad| *quad = quads::ZERO),
        }
        add_row_times(out, x, self.matrix(line, row));
    }

    /// The factor of the line's noise, where `moment` is one of the state's second moment.
    pub(super) fn write_noise(&self, line: Line, row: &[f64], moment: &Matrix, out: &mut Matrix) {
        let (n, m) = self.sizes();
        out.reset(0, if line == Line::Transition { n } else { m });
        match (self, line) {
            (Self::Linear(step), Line::Transition) => out.append(&step.transition.linear.noise),
            (Self::Linear(step), Line::Observation) => out.append(&step.observation.linear.noise),
            (Self::Noisy(plant), _) => {
                let (row, terms) = (row[0] as usize, plant.terms.iter().map(|t| &t[line as usize]));
                terms.clone().for_each(|[_, on_noise]| out.append(&on_noise.at(row).quads));
                for [on_state, _] in terms.skip(1).filter(|_| plant.scales) {
                    out.set_rows(out.rows + n);
                    out.add_product(out.rows - n, 1.0, moment, &on_state.at(row).quads);
                }
            }
        }
    }
}

/// `out += vector * matrix`, without the cost of choosing an instruction set.
#[inline(always)]
pub fn add_row_times(out: &mut [Quad], vector: &[f64], matrix: &[Quad]) {
    if let [out] = out {
        let mut sum = out.0;
        for (x, row) in vector.iter().zip(&matrix[..vector.len()]) {
            sum = std::array::from_fn(|lane| sum[lane] + x * row.0[lane]);
        }
        out.0 = sum;
        return;
    }
    let out = flat_mut(out);
    for (x, row) in vector.iter().zip(flat(matrix).chunks_exact(out.len())) {
        out.iter_mut().zip(row).for_each(|(out, entry)| *out += x * entry);
    }
}
