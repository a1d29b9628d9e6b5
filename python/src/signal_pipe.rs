//! A pipe that Python writes to at each signal. A sleep that also polls it misses none, and so needs no timer.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use pyo3::prelude::*;

use crate::imports::{CURRENT_FRAMES, SET_WAKEUP_FD};

/// It stands in for the program's own `signal.set_wakeup_fd`, which gets what was written meanwhile.
pub struct SignalPipe<'py> {
    set_wakeup_fd: &'py Bound<'py, PyAny>,
    reader: File,
    writer: OwnedFd,
    replaced: RawFd,
}

impl<'py> SignalPipe<'py> {
    /// `None` unless this is the only thread that runs Python: another could close what this one waits on, or
    /// fork with the pipe in place. The error is that of a handler, for a signal that came before.
    pub fn install(py: Python<'py>) -> PyResult<Option<Self>> {
        let Some(pipe) = is_only_thread(py).then(|| Self::try_install(py)).flatten() else { return Ok(None) };
        py.check_signals()?;
        // A handler may have started one.
        Ok(is_only_thread(py).then_some(pipe))
    }

    fn try_install(py: Python<'py>) -> Option<Self> {
        let (set_wakeup_fd, mut fds) = (SET_WAKEUP_FD.get(py).ok()?, [0; 2]);
        // SAFETY: the array has room for both descriptors.
        if unsafe { libc::pipe2(fds.as_mut_ptr(), libc::O_NONBLOCK | libc::O_CLOEXEC) } != 0 {
            return None;
        }
        // SAFETY: both are new, and owned by nothing else.
        let [reader, writer] = fds.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        let replaced = set(set_wakeup_fd, writer.as_raw_fd()).ok()?;
        Some(Self { set_wakeup_fd, reader: reader.into(), writer, replaced })
    }
}

impl AsFd for SignalPipe<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}

impl Drop for SignalPipe<'_> {
    fn drop(&mut self) {
        // A handler may have put a descriptor of its own in place, or closed the one that was there.
        let restored = match set(self.set_wakeup_fd, -1) {
            Ok(current) if current != self.writer.as_raw_fd() => current,
            _ => self.replaced,
        };
        if restored < 0 || set(self.set_wakeup_fd, restored).is_err() {
            return;
        }
        let mut signals = [0; 64];
        while let Ok(count @ 1..) = self.reader.read(&mut signals) {
            // SAFETY: the array has that many bytes, and Python has just taken the descriptor as non-blocking.
            unsafe { libc::write(restored, signals.as_ptr().cast(), count) };
        }
    }
}

/// Returns the descriptor that was set before.
fn set(set_wakeup_fd: &Bound<'_, PyAny>, fd: RawFd) -> PyResult<RawFd> {
    set_wakeup_fd.call1((fd,))?.extract()
}

fn is_only_thread(py: Python<'_>) -> bool {
    // SAFETY: neither call has a precondition.
    let is_main = unsafe { libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid()) };
    is_main && CURRENT_FRAMES.get(py).and_then(|frames| frames.call0()?.len()).is_ok_and(|count| count <= 1)
}
