//! `PolynomialBank`: the self-organizing filter.

use motes_core::self_organizing::{Filter, Members, ORDERS};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::convert::{elements, value_error};
use crate::engine::Engine;

#[pyclass(extends = Engine, module = "motes._core")]
pub struct PolynomialBank;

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
    ) -> PyResult<PyClassInitializer<Self>> {
        if !(1..=ORDERS).contains(&gains.len()) || gains.iter().any(Vec::is_empty) {
            return Err(value_error("a bank needs one to four orders, each with a member"));
        }
        let ends = (0..=gains.len()).map(|o| gains[..o].iter().map(Vec::len).sum()).collect();
        let members = Members { gains: gains.concat(), ends, memory, selectivity, margin };
        Ok(Engine::under(Self, Filter::new(members, n_observed.into())))
    }

    fn weights(mut this: PyRefMut<'_, Self>) -> Bound<'_, PyArray1<f64>> {
        PyArray1::from_vec(this.py(), this.as_super().inner::<Filter>().weights())
    }

    fn snapshot(mut this: PyRefMut<'_, Self>) -> Bound<'_, PyArray1<f64>> {
        PyArray1::from_slice(this.py(), &this.as_super().inner::<Filter>().state)
    }

    fn restore(mut this: PyRefMut<Self>, numbers: PyReadonlyArray1<f64>) -> PyResult<()> {
        let state = &mut this.as_super().inner::<Filter>().state;
        let numbers = elements("the saved bank", &numbers, &[state.len()])?;
        state.copy_from_slice(numbers);
        Ok(())
    }
}
