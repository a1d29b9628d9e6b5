//! Accepting connections.

use std::os::fd::{AsFd, AsRawFd, RawFd};

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use shmpipe::{Address, Connection, Error};

use super::context::context_for;
use super::ends::NewConnection;
use crate::error::{OrRaise, exception};
use crate::wait::Slices;

#[pyclass(frozen, module = "shmpipe._native")]
pub struct Listener(shmpipe::Listener);

impl Listener {
    /// The outer error is a signal handler's.
    fn wait_for_client(&self, py: Python<'_>) -> PyResult<shmpipe::Result<Connection>> {
        let mut slices = Slices::new(py, None)?;
        loop {
            match slices.run(slices.next(), |slice, _| Ok(py.detach(|| self.0.accept_timeout(slice))))? {
                Err(Error::TimedOut | Error::Interrupted) => slices.pause()?,
                outcome => return Ok(outcome),
            };
        }
    }
}

#[pymethods]
impl Listener {
    #[new]
    fn new(address: Option<&str>, allow_users: &Bound<'_, PyAny>) -> PyResult<Self> {
        let address = address.map_or_else(|| Ok(Address::unique()), str::parse).or_raise()?;
        context_for(allow_users)?.listen(address).map(Self).map_err(|error| match error {
            Error::InUse(message) => PyOSError::new_err((libc::EADDRINUSE, message)),
            error => exception(error),
        })
    }

    #[getter]
    fn address(&self) -> String {
        self.0.address().to_string()
    }

    /// The next client, or `None` if `block` is false and there is none.
    fn accept(&self, py: Python<'_>, block: bool) -> PyResult<Option<NewConnection>> {
        match if block { self.wait_for_client(py)? } else { py.detach(|| self.0.try_accept()) } {
            Ok(connection) => Ok(Some(NewConnection::new(connection))),
            Err(Error::WouldBlock) => Ok(None),
            Err(Error::Closed) => Err(PyOSError::new_err("listener is closed")),
            Err(error) => Err(exception(error)),
        }
    }

    fn fileno(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }

    fn close(&self) {
        self.0.close();
    }
}
