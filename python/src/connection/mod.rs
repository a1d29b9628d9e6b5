//! Connections and listeners, with the calls and exceptions of `multiprocessing.connection`.

mod bytes;
mod ends;
mod half;
mod listener;
mod messages;
mod nonblocking;
mod turns;

use std::sync::LazyLock;

use pyo3::exceptions::{PyEOFError, PyOSError};
use pyo3::prelude::*;
use shmpipe::{Context, Error};

use crate::error::{OrRaise, exception};
use crate::wait;

fn context() -> PyResult<&'static Context> {
    static CONTEXT: LazyLock<shmpipe::Result<Context>> =
        LazyLock::new(|| Context::builder().interrupt(wait::must_stop).build());
    CONTEXT.as_ref().map_err(Clone::clone).or_raise()
}

fn closed() -> PyErr {
    PyOSError::new_err("handle is closed")
}

#[cold]
fn send_failure(error: Error) -> PyErr {
    match error {
        Error::Interrupted => closed(),

        error => exception(error),
    }
}

#[cold]
fn receive_failure(error: Error) -> PyErr {
    match error {
        Error::Closed | Error::PeerDied => PyEOFError::new_err(error.to_string()),
        error => send_failure(error),
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    ends::count_forks();
    module.add_class::<ends::Link>()?;
    module.add_class::<listener::Listener>()?;
    module.add_class::<nonblocking::Outgoing>()?;
    module.add_class::<messages::Connection>()
}
