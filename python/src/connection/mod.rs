//! Connections and listeners, with the calls and exceptions of `multiprocessing.connection`.

mod buffers;
mod class;
pub mod context;
mod ends;
pub mod errors;
pub mod half;
mod listener;
mod receive;
mod select;
mod send;
mod send_lock;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    ends::count_forks();
    module.add_class::<buffers::Frozen>()?;
    module.add_class::<ends::NewConnection>()?;
    module.add_class::<listener::Listener>()?;
    module.add_class::<send::Outgoing>()?;
    module.add_function(wrap_pyfunction!(select::wait, module)?)?;
    module.add_class::<class::Connection>()
}
