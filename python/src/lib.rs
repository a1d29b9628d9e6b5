//! The native module of the Python package: thin faces on the crate's types.
//!
//! A fork waits until no other thread is *attached* to the interpreter: by taking the GIL, or without one by
//! stopping each thread where it could run Python code. So a mutex that is locked only while attached, with
//! no Python code under it, is never copied locked.

mod broadcast;
mod buffer;
mod bytes;
mod cached;
mod codec;
mod connection;
mod descriptor;
mod error;
mod handoff;
mod imports;
mod memory;
mod named;
mod pool;
mod signal_pipe;
mod sync;
mod thread_exit;
mod wait;

use pyo3::prelude::*;

#[pymodule(gil_used = false)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    imports::register(module)?;
    broadcast::register(module)?;
    buffer::register(module)?;
    codec::register(module)?;
    connection::register(module)?;
    module.add_class::<descriptor::Descriptor>()?;
    module.add_class::<handoff::HandoffServer>()?;
    module.add_function(wrap_pyfunction!(handoff::collect, module)?)?;
    memory::register(module)?;
    named::register(module)?;
    pool::register(module)?;
    sync::register(module)?;
    // PyO3 lists everything here; what is public is for `shmpipe/__init__.py` to say.
    module.delattr("__all__")
}
