//! The walk over an expression graph, which all that builds a program does many times.

use std::collections::HashSet;

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

/// Every node that `roots` reach through their `args`, once, and each after its operands.
#[pyfunction]
pub fn walk<'py>(roots: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
    let (order, args) = (PyList::empty(roots.py()), intern!(roots.py(), "args"));
    // `order` and `path` keep the nodes alive, so that no address is used twice.
    let (mut seen, mut path) = (HashSet::new(), Vec::new());
    for root in roots.try_iter()? {
        let mut next = Some(root?);
        loop {
            if let Some(node) = next.filter(|node| seen.insert(node.as_ptr())) {
                path.push((node.getattr(args)?.cast_into::<PyTuple>()?.into_iter(), node));
            }
            let Some((operands, node)) = path.last_mut() else { break };
            next = operands.next();
            if next.is_none() {
                order.append(&*node)?;
                path.pop();
            }
        }
    }
    Ok(order)
}
