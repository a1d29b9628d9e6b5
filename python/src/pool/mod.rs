//! What the job pool cannot do in Python: atomic words, steps that no signal handler may split, and the
//! inner loop of `map`.

mod batch_log;
mod items;
mod message_queue;
mod words;

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use pyo3::buffer::PyUntypedBuffer;
use pyo3::prelude::*;

use crate::descriptor;

/// Whether two contiguous buffers hold the same bytes. Comparing memoryviews takes several times as long.
#[pyfunction]
fn same_bytes(first: &Bound<'_, PyAny>, second: &Bound<'_, PyAny>) -> PyResult<bool> {
    let (py, first, second) = (first.py(), PyUntypedBuffer::get(first)?, PyUntypedBuffer::get(second)?);
    if first.len_bytes() != second.len_bytes() || !first.is_c_contiguous() || !second.is_c_contiguous() {
        return Ok(false);
    }
    // SAFETY: the exports pin that many contiguous bytes in each, and no reference to them is made.
    Ok(py.detach(|| unsafe { libc::memcmp(first.buf_ptr(), second.buf_ptr(), first.len_bytes()) } == 0))
}

/// Gives back shared memory that is no longer used. Returns the seconds until there may be more.
#[pyfunction]
fn free_idle_memory(py: Python<'_>) -> f64 {
    py.detach(shmpipe::buffer::tidy).map_or(f64::INFINITY, |time| time.as_secs_f64())
}

/// As `os.memfd_create`. A Python that was built for old systems, as conda's is, lacks that and the next.
#[pyfunction]
fn memfd_create(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    // SAFETY: the name is a C string, and the call makes a descriptor.
    unsafe { adopt(py, libc::syscall(libc::SYS_memfd_create, c"shmpipe-pool".as_ptr(), libc::MFD_CLOEXEC)) }
}

/// As `os.pidfd_open`.
#[pyfunction]
fn pidfd_open(py: Python<'_>, pid: libc::pid_t) -> PyResult<Bound<'_, PyAny>> {
    // SAFETY: the call takes any number, and makes a descriptor.
    unsafe { adopt(py, libc::syscall(libc::SYS_pidfd_open, pid, 0)) }
}

/// # Safety
/// `result` is that of a system call that has just made a descriptor, or failed.
unsafe fn adopt(py: Python<'_>, result: libc::c_long) -> PyResult<Bound<'_, PyAny>> {
    if result < 0 {
        return Err(io::Error::last_os_error().into());
    }
    // SAFETY: as the caller promises, so nobody else owns it.
    descriptor::owned(py, unsafe { OwnedFd::from_raw_fd(result as RawFd) })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<batch_log::BatchLog>()?;
    module.add_class::<message_queue::MessageQueue>()?;
    module.add_class::<words::Words>()?;
    module.add_function(wrap_pyfunction!(items::all_constant, module)?)?;
    module.add_function(wrap_pyfunction!(items::light_items, module)?)?;
    module.add_function(wrap_pyfunction!(free_idle_memory, module)?)?;
    module.add_function(wrap_pyfunction!(memfd_create, module)?)?;
    module.add_function(wrap_pyfunction!(pidfd_open, module)?)?;
    module.add_function(wrap_pyfunction!(same_bytes, module)?)
}
