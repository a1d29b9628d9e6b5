//! Connections and listeners, with the calls and exceptions of `multiprocessing.connection`.

pub mod context;
mod ends;
pub mod errors;
mod half;
mod listener;
mod messages;
mod nonblocking;
mod send_lock;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    ends::count_forks();
    module.add_class::<ends::NewConnection>()?;
    module.add_class::<listener::Listener>()?;
    module.add_class::<nonblocking::Outgoing>()?;
    module.add_class::<messages::Connection>()
}
