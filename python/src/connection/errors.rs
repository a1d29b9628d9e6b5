//! The exceptions of `multiprocessing.connection`.

use pyo3::exceptions::{PyEOFError, PyOSError};
use pyo3::prelude::*;
use shmpipe::Error;

use crate::error::exception;

pub fn closed() -> PyErr {
    PyOSError::new_err("handle is closed")
}

#[cold]
pub fn send_failure(error: Error) -> PyErr {
    match error {
        Error::Interrupted => closed(),
        error => exception(error),
    }
}

#[cold]
pub fn receive_failure(error: Error) -> PyErr {
    match error {
        Error::Closed | Error::PeerDied => PyEOFError::new_err(error.to_string()),
        error => send_failure(error),
    }
}
