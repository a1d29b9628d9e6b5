//! The native module of the Python package: thin faces on the crate's types.

#[allow(dead_code)]
mod codec;
mod connection;
#[allow(dead_code)]
mod descriptor;
mod error;
#[allow(dead_code)]
mod memory;
mod named;
mod queue;
mod sync;
#[allow(dead_code)]
mod wait;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    connection::register(module)?;
    memory::register(module)?;
    named::register(module)?;
    queue::register(module)?;
    sync::register(module)
}
