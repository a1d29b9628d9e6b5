//! The form in which a descriptor is pickled.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::cached::name;
use crate::imports::DESCRIPTOR;

/// The base of `shmpipe._descriptor.Descriptor`. It is native so that no signal handler can run, and
/// raise, between a descriptor's arrival and its having an owner, or between its drop and its close.
#[pyclass(frozen, subclass, weakref, module = "shmpipe._native")]
pub struct Descriptor {
    number: RawFd,
    /// What the number named at first. A daemon closes every descriptor, and then opens others.
    file: Option<FileId>,
    /// What keeps it open. Without one, this object closes it.
    #[pyo3(get, name = "_owner")]
    owner: Option<Py<PyAny>>,
}

#[pymethods]
impl Descriptor {
    #[new]
    #[pyo3(signature = (number, owner = None))]
    fn new(number: RawFd, owner: Option<Py<PyAny>>) -> Self {
        Self { number, file: file_id(number), owner }
    }

    fn fileno(&self) -> PyResult<RawFd> {
        if self.is_open() { Ok(self.number) } else { Err(closed_by_the_program()) }
    }
}

impl Descriptor {
    fn is_open(&self) -> bool {
        self.file.is_some() && file_id(self.number) == self.file
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.owner.is_none() && self.is_open() {
            // SAFETY: whoever made this object gave it the descriptor.
            unsafe { libc::close(self.number) };
        }
    }
}

pub type FileId = (libc::dev_t, libc::ino_t);

pub fn file_id(number: RawFd) -> Option<FileId> {
    let mut status = MaybeUninit::uninit();
    // SAFETY: the call takes any number, and fills `status` if it succeeds.
    let status = unsafe { (libc::fstat(number, status.as_mut_ptr()) == 0).then(|| status.assume_init()) }?;
    Some((status.st_dev, status.st_ino))
}

pub fn closed_by_the_program() -> PyErr {
    PyOSError::new_err((libc::EBADF, "the program has closed this object's descriptor; make the object anew"))
}

/// A `Descriptor` for `fd`, which `owner` keeps open while it lives. It is what a `__reduce__` returns.
pub fn borrowed<'py>(fd: BorrowedFd<'_>, owner: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    DESCRIPTOR.get(owner.py())?.call_method1(name!(owner.py(), "borrowed"), (fd.as_raw_fd(), owner))
}

/// A `Descriptor` that closes `fd` when it is dropped.
pub fn owned(py: Python<'_>, fd: OwnedFd) -> PyResult<Bound<'_, PyAny>> {
    let descriptor = DESCRIPTOR.get(py)?.call1((fd.as_raw_fd(),))?;
    let _ = fd.into_raw_fd();
    Ok(descriptor)
}

/// A copy of the descriptor of a `Descriptor`.
pub fn duplicate(descriptor: &Bound<'_, PyAny>) -> PyResult<OwnedFd> {
    Ok(duplicate_number(descriptor.cast::<Descriptor>()?.get().fileno()?)?)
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
