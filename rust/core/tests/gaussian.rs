//! The square-root step against the textbook Kalman filter, at sizes that fill vectors in every way.
//!
//! The Python tests go much further. This one also runs where there is no Python, as under emulation.

use std::f64::consts::TAU;

use motes_core::gaussian::{Belief, Law, Method, Step, Terms};
use motes_core::geometry::Geometry;
use motes_core::random::Stream;

/// A linear law as its value at the origin, its slope by each state, and its sources of noise.
struct Rows {
    origin: Vec<f64>,
    slopes: Vec<Vec<f64>>,
    sources: Vec<Vec<f64>>,
}

impl Rows {
    fn random(stream: &mut Stream, n: usize, size: usize) -> Self {
        let mut row = |_| (0..size).map(|_| stream.uniform() - 0.5).collect::<Vec<_>>();
        let (slopes, sources) =
            ((0..n).map(&mut row).collect(), (0..size + 2).map(&mut row).collect());
        Self { origin: row(0), slopes, sources }
    }

    fn law(&self) -> Law {
        let rows = [self.origin.clone(), self.slopes.concat(), self.sources.concat()].concat();
        Law::new(
            self.slopes.len(),
            Terms::new(&rows, self.origin.len(), None),
            Method::Exact,
            Geometry::default(),
        )
    }

    /// The joint moments of the state and, after it, the law's output.
    fn join(&self, (mean, cov): &Moments) -> Moments {
        let (n, size) = (mean.len(), self.origin.len());
        let slope =
            |i: usize, k: usize| if i < n { f64::from(i == k) } else { self.slopes[k][i - n] };
        let through = |i, values: &[f64]| (0..n).map(|k| slope(i, k) * values[k]).sum::<f64>();
        let entry = |i: usize, j: usize| {
            let noise =
                self.sources.iter().filter(|_| i.min(j) >= n).map(|it| it[i - n] * it[j - n]);
            (0..n).map(|k| slope(i, k) * through(j, &cov[k])).sum::<f64>() + noise.sum::<f64>()
        };
        let centre = |i| through(i, mean) + if i < n { 0.0 } else { self.origin[i - n] };
        let all = || 0..n + size;
        (all().map(centre).collect(), all().map(|i| all().map(|j| entry(i, j)).collect()).collect())
    }
}

type Moments = (Vec<f64>, Vec<Vec<f64>>);

fn part((mean, cov): Moments, first: usize, len: usize) -> Moments {
    let cut = |values: &Vec<f64>| values[first..][..len].to_vec();
    (cut(&mean), cov[first..][..len].iter().map(cut).collect())
}

/// Conditions on one component, and returns the log-density of its value.
fn observe((mean, cov): &mut Moments, index: usize, value: f64) -> f64 {
    let (column, miss) = (cov[index].clone(), value - mean[index]);
    for (i, gain) in column.iter().map(|entry| entry / column[index]).enumerate() {
        mean[i] += gain * miss;
        cov[i].iter_mut().zip(&column).for_each(|(entry, other)| *entry -= gain * other);
    }
    -0.5 * (miss * miss / column[index] + (TAU * column[index]).ln())
}

#[test]
fn steps_agree_with_the_covariance_form() {
    let stream = &mut Stream::new(3, 0, 0);
    for (n, m) in [(1, 1), (2, 1), (3, 5), (4, 2), (5, 4), (8, 3), (13, 9), (22, 6)] {
        let [prior, transition, observation] =
            [(0, n), (n, n), (n, m)].map(|(n, size)| Rows::random(stream, n, size));
        let mut step = Step::new(prior.law(), transition.law(), observation.law());
        let (mut belief, mut expected) = (Belief::new(n), prior.join(&(vec![], vec![])));
        step.start(&vec![0.0; m], &mut belief).unwrap();
        for _ in 0..12 {
            let value = |_| if stream.uniform() < 0.2 { f64::NAN } else { stream.uniform() };
            let row: Vec<f64> = (0..m).map(value).collect();
            step.predict(&row, &mut belief, None).unwrap();
            let fit = step.update(&row, &mut belief, None).unwrap().0;
            let mut joint = observation.join(&part(transition.join(&expected), n, n));
            let seen = row.iter().enumerate().filter(|(_, value)| !value.is_nan());
            let score: f64 = seen.map(|(i, &value)| observe(&mut joint, n + i, value)).sum();
            expected = part(joint, 0, n);

            let mut cov = vec![0.0; n * n];
            belief.write_covariance(&mut cov);
            let found = [belief.mean(), &cov, &[fit.log_likelihood]].concat();
            let wanted = [expected.0.clone(), expected.1.concat(), vec![score]].concat();
            for (found, wanted) in found.into_iter().zip(wanted) {
                assert!(
                    (found - wanted).abs() < 1e-9 * (1.0 + wanted.abs()),
                    "{n}, {m}: {found} {wanted}"
                );
            }
        }
    }
}
