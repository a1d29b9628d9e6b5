//! The form in which a descriptor is pickled.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

use pyo3::prelude::*;

use crate::cached::name;
use crate::imports::DESCRIPTOR;

/// The base of `shmpipe._descriptor.Descriptor`. It is native so that no signal handler can run, and
/// raise, between a descriptor's arrival and its having an owner, or between its drop and its close.
#[pyclass(frozen, subclass, weakref, module = "shmpipe._native")]
pub struct Descriptor {
    number: RawFd,
    /// What keeps it open. Without one, this object closes it.
    #[pyo3(get, name = "_owner")]
    owner: Option<Py<PyAny>>,
}

#[pymethods]
impl Descriptor {
    #[new]
    #[pyo3(signature = (number, owner = None))]
    fn new(number: RawFd, owner: Option<Py<PyAny>>) -> Self {
        Self { number, owner }
    }

    fn fileno(&self) -> RawFd {
        self.number
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.owner.is_none() {
            // SAFETY: whoever made this object gave it the descriptor.
            unsafe { libc::close(self.number) };
        }
    }
}

/// A `Descriptor` for `fd`, which `owner` keeps open while it lives. It is what a `__reduce__` returns.
pub fn borrowed<'py>(fd: BorrowedFd<'_>, owner: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    DESCRIPTOR.get(owner.py())?.call_method1(name!(owner.py(), "lend"), (fd.as_raw_fd(), owner))
}

/// A `Descriptor` that closes `fd` when it is dropped.
pub fn owned(py: Python<'_>, fd: OwnedFd) -> PyResult<Bound<'_, PyAny>> {
    let descriptor = DESCRIPTOR.get(py)?.call1((fd.as_raw_fd(),))?;
    let _ = fd.into_raw_fd();
    Ok(descriptor)
}

/// A copy of the descriptor of a `Descriptor`.
pub fn duplicate(descriptor: &Bound<'_, PyAny>) -> PyResult<OwnedFd> {
    Ok(duplicate_number(descriptor.cast::<Descriptor>()?.get().number)?)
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
