//! `Engine`: the base class of every native filter, which holds its runner.
//!
//! A subclass adds a constructor, and whatever only that filter can be asked.

use std::time::Duration;

use motes_core::engine::{self as core, HEAD, Job, Kind, Runner, Shape, Span, Table};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArrayDyn};
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyList, PyTuple};

use crate::convert::{detached, elements, elements_mut, failure_error, value_error};
use crate::pace::Pacer;

type Vector<'py> = Bound<'py, PyArray1<f64>>;
type Columns<'py> = Option<Vec<PyReadwriteArrayDyn<'py, f64>>>;

#[pyclass(subclass, module = "motes._core")]
pub struct Engine {
    pub runner: Runner,
    /// All of them, and how many are not the smoother's.
    fields: (Vec<core::Field>, usize),
    row: Vec<f64>,
}

impl Engine {
    /// What the constructor of the subclass `own` returns.
    pub fn under<S>(own: S, engine: impl core::Engine) -> PyClassInitializer<S>
    where
        S: pyo3::PyClass<BaseType = Self>,
    {
        let runner = Runner::new(Box::new(engine));
        let fields = (runner.fields(true), runner.fields(false).len());
        let row = vec![0.0; runner.engine().shape().row_len];
        PyClassInitializer::from(Self { runner, fields, row }).add_subclass(own)
    }

    /// The engine that a subclass was built on.
    pub fn inner<E: core::Engine>(&mut self) -> &mut E {
        self.runner.downcast().expect("a subclass knows its own engine")
    }

    pub fn shape(&self) -> Shape {
        self.runner.engine().shape()
    }

    fn table<'a>(&self, columns: &'a mut Columns, rows: usize) -> PyResult<Option<Table<'a>>> {
        let Some(columns) = columns else { return Ok(None) };
        let (all, plain) = &self.fields;
        let fields = if columns.len() == *plain { &all[..*plain] } else { all };
        let slices = columns.iter_mut().map(|column| column.as_slice_mut());
        let table = Table::new(fields, slices.collect::<Result<_, _>>()?, rows);
        table.map(Some).ok_or_else(|| value_error("the columns do not fit the engine's fields"))
    }

    /// Builds the row after `last` as `next_row` does in Python, if the arguments are plain.
    fn read_row(
        &mut self,
        last: &Vector,
        y: &Bound<'_, PyAny>,
        t: Option<&Bound<'_, PyAny>>,
        u: Option<&Bound<'_, PyAny>>,
    ) -> Option<()> {
        let n_observed = self.shape().n_observed;
        let (head, rest) = self.row.split_at_mut_checked(HEAD)?;
        let (inputs, observed) = rest.split_at_mut(rest.len().checked_sub(n_observed)?);
        let (k, before) = (last.get_owned(0)? + 1.0, last.get_owned(1)?);
        let (t, dt) = match t {
            Some(t) => t.cast::<PyFloat>().ok().map(|t| (t.value(), t.value() - before))?,
            None => (before + 1.0, 1.0),
        };
        (t.is_finite() && dt >= 0.0).then_some(())?;
        head.copy_from_slice(&[k, t, dt]);
        match u {
            Some(u) => read_plain(u, inputs)?,
            None => inputs.is_empty().then_some(())?,
        }
        read_plain(y, observed)
    }
}

/// Reads a float, a list or tuple of floats, or a plain float64 array; nothing else, nor infinity.
fn read_plain(value: &Bound<'_, PyAny>, out: &mut [f64]) -> Option<()> {
    let number = |item: &Bound<'_, PyAny>| Some(item.cast::<PyFloat>().ok()?.value());
    if let Ok(array) = value.cast_exact::<PyArray1<f64>>() {
        (array.len() == out.len() && array.is_aligned()).then_some(())?;
        for (index, out) in out.iter_mut().enumerate() {
            *out = array.get_owned(index)?;
        }
    } else if value.is_exact_instance_of::<PyList>() || value.is_exact_instance_of::<PyTuple>() {
        (value.len().ok()? == out.len()).then_some(())?;
        for (index, out) in out.iter_mut().enumerate() {
            *out = number(&value.get_item(index).ok()?)?;
        }
    } else if let [out] = out {
        *out = number(value)?;
    } else {
        return None;
    }
    out.iter().all(|value| !value.is_infinite()).then_some(())
}

#[pymethods]
impl Engine {
    /// The rows that it has ever taken. It stays right when Ctrl-C swallows a call's return.
    #[getter]
    fn rows_run(&self) -> u64 {
        self.runner.rows_run()
    }

    #[getter]
    fn cost(&self) -> usize {
        self.runner.engine().cost()
    }

    /// Each one's name, shape and dtype, and whether it peaks.
    fn fields(&self, smoothing: bool) -> Vec<(&str, &[usize], &str, bool)> {
        let (all, plain) = &self.fields;
        let dtype = |kind| match kind {
            Kind::Real => "float64",
            Kind::Count => "int64",
            Kind::Flag => "bool",
        };
        let fields = all[..if smoothing { all.len() } else { *plain }].iter();
        fields.map(|it| (&*it.name, &*it.shape, dtype(it.kind), it.peaks)).collect()
    }

    fn set_pacer(&mut self, pacer: PyRef<Pacer>, on_demand: bool) -> PyResult<()> {
        self.runner.set_pacer(pacer.for_shape(self.shape())?, on_demand);
        Ok(())
    }

    fn set_parameters(&mut self, values: PyReadonlyArray1<f64>) -> PyResult<()> {
        self.runner.set_parameters(values.as_slice()?).map_err(failure_error)
    }

    fn set_seed(&mut self, seed: u64) {
        self.runner.engine_mut().set_seed(seed);
    }

    fn start(&mut self, py: Python<'_>, row: PyReadonlyArray1<f64>) -> PyResult<()> {
        let row = elements("row", &row, &[self.row.len()])?;
        detached(py, || self.runner.start(row))?.map_err(failure_error)
    }

    /// `span` is the first row, the one to stop at, and the two flags of a [`Span`].
    fn run(
        &mut self,
        py: Python<'_>,
        rows: PyReadonlyArray2<f64>,
        span: (usize, usize, bool, bool),
        seconds: f64,
        mut log_likelihoods: PyReadwriteArray1<f64>,
        mut columns: Columns,
    ) -> PyResult<()> {
        let (len, (first, stop, fresh, cut)) = (rows.shape()[0], span);
        let rows = elements("rows", &rows, &[len, self.row.len()])?;
        let values = elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?;
        let mut table = self.table(&mut columns, len)?;
        let budget = Some(Duration::try_from_secs_f64(seconds).map_err(value_error)?);
        let span = Span { rows, first, stop: stop.min(len), fresh, cut };
        detached(py, || self.runner.run(span, budget, values, table.as_mut()))?
            .map_err(failure_error)
    }

    /// Smooths the columns' entries before `stop` for a while, and returns how many are left.
    fn smooth(
        &mut self,
        rows: PyReadonlyArray2<f64>,
        stop: usize,
        seconds: f64,
        mut columns: Columns,
    ) -> PyResult<usize> {
        let (py, len) = (rows.py(), rows.shape()[0]);
        let rows = elements("rows", &rows, &[len, self.row.len()])?;
        let mut table = self.table(&mut columns, len)?.ok_or_else(|| value_error("no columns"))?;
        let budget = Duration::try_from_secs_f64(seconds).map_err(value_error)?;
        detached(py, || self.runner.smooth(rows, stop.min(len), budget, &mut table))?
            .map_err(failure_error)
    }

    /// The log-likelihood, the row and its surprise. None, with nothing changed, if an argument needs
    /// converting or anything is wrong: the caller then goes the long way, which has the messages.
    fn try_step<'py>(
        &mut self,
        last: &Vector<'py>,
        y: &Bound<'py, PyAny>,
        t: Option<&Bound<'py, PyAny>>,
        u: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Option<(f64, Vector<'py>, f64)>> {
        if self.read_row(last, y, t, u).is_none() {
            return Ok(None);
        }
        let outcome = detached(last.py(), || self.runner.step(&self.row, true))?;
        Ok(outcome.ok().map(|value| {
            (value, PyArray1::from_slice(last.py(), &self.row), self.runner.engine().surprise())
        }))
    }

    /// `rows` holds series of these lengths, one after another, and `parameters` a row for each.
    /// Returns those that failed.
    fn run_many(
        &self,
        rows: PyReadonlyArray2<f64>,
        lengths: Vec<usize>,
        parameters: Option<PyReadonlyArray2<f64>>,
        threads: usize,
        mut log_likelihoods: PyReadwriteArray1<f64>,
        mut columns: Columns,
    ) -> PyResult<Vec<usize>> {
        let (py, row_len) = (rows.py(), self.row.len());
        let len = lengths.iter().fold(0_usize, |sum, &len| sum.saturating_add(len));
        let mut rows = elements("rows", &rows, &[len, row_len])?;
        let mut values = elements_mut("log_likelihoods", &mut log_likelihoods, &[len])?;
        let mut table = self.table(&mut columns, len)?;
        let width = parameters.as_ref().map_or(0, |values| values.shape()[1]);
        let own = parameters.as_ref().map(|it| elements("parameters", it, &[lengths.len(), width]));
        let own = own.transpose()?;
        detached(py, || {
            let job = |(index, &len): (usize, &usize)| Job {
                rows: rows.split_off(..len * row_len).expect("the lengths add up"),
                parameters: own.map(|all| &all[index * width..][..width]),
                log_likelihoods: values.split_off_mut(..len).expect("the lengths add up"),
                table: table.as_mut().map(|table| table.split_off(len)),
                failure: None,
            };
            let mut jobs: Vec<Job> = lengths.iter().enumerate().map(job).collect();
            core::run_many(&self.runner, &mut jobs, threads);
            (0..jobs.len()).filter(|&index| jobs[index].failure.is_some()).collect()
        })
    }

    /// The mean and the covariance.
    fn estimate<'py>(
        &mut self,
        py: Python<'py>,
    ) -> PyResult<(Vector<'py>, Bound<'py, PyArray2<f64>>)> {
        let n = self.shape().n_states;
        let (mut mean, mut covariance) = (vec![0.0; n], vec![0.0; n * n]);
        self.runner.engine_mut().estimate(&mut mean, &mut covariance).map_err(failure_error)?;
        Ok((PyArray1::from_vec(py, mean), PyArray1::from_vec(py, covariance).reshape([n, n])?))
    }

    fn log_parts<'py>(&mut self, py: Python<'py>, keep: bool) -> Vector<'py> {
        PyArray1::from_vec(py, self.runner.log_parts(keep))
    }

    fn revisit<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Vector<'py>>> {
        let part = self.runner.revisit().map_err(failure_error)?;
        Ok(part.map(|part| PyArray1::from_slice(py, part)))
    }
}
