//! The native side of `shmpipe._descriptor.Descriptor`, the form in which a descriptor is pickled.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyType;

fn class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "shmpipe._descriptor", "Descriptor")
}

/// A `Descriptor` for `fd`, which `owner` keeps open while it lives. It is what a `__reduce__` returns.
pub fn lend<'py>(fd: BorrowedFd<'_>, owner: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    class(owner.py())?.call_method1(intern!(owner.py(), "lend"), (fd.as_raw_fd(), owner))
}

/// A `Descriptor` that closes `fd` when it is dropped.
pub fn give(py: Python<'_>, fd: OwnedFd) -> PyResult<Bound<'_, PyAny>> {
    class(py)?.call1((fd.into_raw_fd(),))
}

/// A copy of the descriptor of a `Descriptor`, or of anything else with `fileno()`.
pub fn duplicate(descriptor: &Bound<'_, PyAny>) -> PyResult<OwnedFd> {
    Ok(duplicate_number(descriptor.call_method0(intern!(descriptor.py(), "fileno"))?.extract()?)?)
}

pub fn duplicate_number(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes any number, and what it returns is a new descriptor that nobody else owns.
    unsafe {
        match libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) {
            -1 => Err(io::Error::last_os_error()),
            copy => Ok(OwnedFd::from_raw_fd(copy)),
        }
    }
}
