//! The crate's errors as Python's exceptions.

use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use shmpipe::Error;

/// The nearest built-in exception. `OSError` picks its own subclass from the number.
pub fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    let number = match error {
        Error::TooLarge { .. } | Error::InvalidInput(_) | Error::InvalidData(_) => {
            return PyValueError::new_err(message);
        }
        Error::Forked => return PyRuntimeError::new_err(message),
        Error::Closed | Error::PeerDied => Some(libc::EPIPE),
        Error::WouldBlock => Some(libc::EAGAIN),
        Error::TimedOut => Some(libc::ETIMEDOUT),
        Error::Interrupted => Some(libc::EINTR),
        Error::NotFound(_) => Some(libc::ENOENT),
        Error::InUse(_) => Some(libc::EEXIST),
        Error::Refused(_) => Some(libc::ECONNREFUSED),
        Error::Protocol(_) => Some(libc::EPROTO),
        Error::Os { cause, .. } => cause.raw_os_error(),
        _ => None,
    };
    match number {
        Some(number) => PyOSError::new_err((number, message)),
        None => PyOSError::new_err(message),
    }
}

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for shmpipe::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        self.map_err(exception)
    }
}
