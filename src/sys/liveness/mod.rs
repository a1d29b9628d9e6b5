//! System calls that tell whether the holder of a lock or queue lives.
//!
//! A process shows that it lives by locking one byte of a shared file, through an open file description
//! that nobody else has. The kernel drops that lock when the process ends, however it ends. No process
//! id is involved, so PID namespaces and the reuse of ids change nothing.

use std::os::fd::{AsFd, BorrowedFd};

use nix::fcntl::{FcntlArg, fcntl};

use super::arena::file::reopen;
use super::files::{range, try_lock};
use super::fork::PrivateFd;
use crate::error::{During, Result};

/// This process's own description of a file. Its marks last until it is dropped, or the process ends.
#[derive(Debug)]
pub(crate) struct Presence(PrivateFd);

impl Presence {
    pub(crate) fn open(file: BorrowedFd<'_>) -> Result<Self> {
        // A duplicate would share its description, and so its locks, with every holder of `file`.
        PrivateFd::open(|| reopen(file)).map(Self)
    }

    /// Marks `number` as this process's. False if another has it.
    pub(crate) fn mark(&self, number: u32) -> Result<bool> {
        try_lock(self.0.as_fd(), byte(number)).during("lock a byte of shared memory")
    }
}

/// Whether some [`Presence`] has marked `number`. In doubt it has: a lock is never taken from the living.
pub(crate) fn is_marked(file: BorrowedFd<'_>, number: u32) -> bool {
    let mut probe = byte(number);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_err() || probe.l_type != libc::F_UNLCK as libc::c_short
}

fn byte(number: u32) -> libc::flock {
    range(libc::F_WRLCK, number as libc::off_t, 1)
}
