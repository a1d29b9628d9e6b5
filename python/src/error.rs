//! The crate's errors as Python's exceptions.

use pyo3::exceptions::{PyOSError, PyRuntimeError, PyTypeError, PyValueError};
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
        Error::AlreadyExists(_) => Some(libc::EEXIST),
        Error::InUse(_) => Some(libc::EBUSY),
        Error::Exhausted { errno, .. } => errno,
        Error::Refused(_) => Some(libc::ECONNREFUSED),
        Error::Disconnected => Some(libc::ECONNABORTED),
        Error::Protocol(_) => Some(libc::EPROTO),
        Error::Os { cause, .. } => cause.raw_os_error(),
        _ => None,
    };
    match number {
        Some(number) => PyOSError::new_err((number, message)),
        None => PyOSError::new_err(message),
    }
}

/// A count that Python gave, with a `ValueError` where PyO3 would raise `OverflowError`.
pub fn count<T: TryFrom<i64>>(value: i64) -> PyResult<T> {
    let problem = if value < 0 { "cannot be negative" } else { "is too large" };
    T::try_from(value).map_err(|_| PyValueError::new_err(format!("the value {problem}: {value}")))
}

/// Refuses a subclass of a class that is a base only for a native one.
pub fn final_class(name: &str) -> PyErr {
    PyTypeError::new_err(format!("shmpipe.{name} cannot be subclassed; keep one as an attribute instead"))
}

pub trait OrRaise<T> {
    fn or_raise(self) -> PyResult<T>;
}

impl<T> OrRaise<T> for shmpipe::Result<T> {
    #[inline]
    fn or_raise(self) -> PyResult<T> {
        // Nearly every method comes by here, so this covers those that run Python code only by chance.
        crate::thread_exit::protect();
        self.map_err(exception)
    }
}
