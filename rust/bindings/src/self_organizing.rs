//! The self-organizing bank. Its state is an array that the caller owns.

use std::time::{Duration, Instant};

use motes_core::self_organizing::{Bank, Entry, Members, ORDERS};
use numpy::{
    PyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArray2, PyReadwriteArray3,
    PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use crate::convert::{detached, elements, elements_mut, value_error};
use crate::particle::StepFailure;

/// A row is k, t and dt, and then the observation.
const HEAD: usize = 3;

#[pyclass(module = "motes._core")]
pub struct PolynomialBank {
    members: Members,
    n_observed: usize,
    #[pyo3(get)]
    state_len: usize,
    /// Rows that `run` has taken, ever. It stays right when Ctrl-C swallows a call's return.
    #[pyo3(get)]
    rows_run: u64,
}

#[pymethods]
impl PolynomialBank {
    /// `gains[o - 1]` lists the members of order o.
    #[new]
    fn new(
        gains: Vec<Vec<[f64; ORDERS]>>,
        n_observed: u16,
        memory: f64,
        selectivity: f64,
        margin: f64,
    ) -> PyResult<Self> {
        if !(1..=ORDERS).contains(&gains.len()) || gains.iter().any(Vec::is_empty) {
            return Err(value_error("a bank needs one to four orders, each with a member"));
        }
        let ends = (0..=gains.len()).map(|o| gains[..o].iter().map(Vec::len).sum()).collect();
        let members = Members { gains: gains.concat(), ends, memory, selectivity, margin };
        let n_observed = n_observed.into();
        let state_len = Bank::state_len(&members, n_observed);
        Ok(Self { members, n_observed, state_len, rows_run: 0 })
    }

    fn weights<'py>(
        &self,
        py: Python<'py>,
        mut state: PyReadwriteArray1<f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let state = elements_mut("state", &mut state, &[self.state_len])?;
        Ok(PyArray1::from_vec(py, Bank::new(&self.members, self.n_observed, state).weights()))
    }

    /// Takes at least one of `rows`, and more for about `seconds`.
    #[allow(clippy::too_many_arguments, reason = "one array for each result")]
    fn run(
        &mut self,
        py: Python<'_>,
        mut state: PyReadwriteArray1<f64>,
        rows: PyReadonlyArray2<f64>,
        seconds: f64,
        mut moments: PyReadwriteArray3<f64>,
        mut correlation: PyReadwriteArray3<f64>,
        mut innovation_cov: PyReadwriteArray3<f64>,
        mut order: PyReadwriteArray2<i64>,
        mut log_likelihoods: PyReadwriteArray1<f64>,
    ) -> PyResult<()> {
        let (len, m) = (rows.shape()[0], self.n_observed);
        let state = elements_mut("state", &mut state, &[self.state_len])?;
        let rows = elements("rows", &rows, &[len, HEAD + m])?;
        let moments = elements_mut("moments", &mut moments, &[len, 4, m])?;
        let correlation = elements_mut("correlation", &mut correlation, &[len, m, m])?;
        let innovation_cov = elements_mut("innovation_cov", &mut innovation_cov, &[len, m, m])?;
        let order = elements_mut("order", &mut order, &[len, m])?;
        let log_likelihoods = elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?;
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        let work = || {
            let (mut bank, started) = (Bank::new(&self.members, m, state), Instant::now());
            for (i, row) in rows.chunks_exact(HEAD + m).enumerate() {
                let entry = Entry {
                    moments: &mut moments[4 * m * i..][..4 * m],
                    correlation: &mut correlation[m * m * i..][..m * m],
                    innovation_cov: &mut innovation_cov[m * m * i..][..m * m],
                    order: &mut order[m * i..][..m],
                };
                log_likelihoods[i] = bank.take(row[0], &row[HEAD..], entry)?;
                self.rows_run += 1;
                if i % 16 == 15 && started.elapsed() >= budget {
                    break;
                }
            }
            Ok(())
        };
        detached(py, work)?.map_err(|failure: motes_core::self_organizing::Failure| {
            StepFailure::new_err(("observation", failure.to_string()))
        })
    }
}
