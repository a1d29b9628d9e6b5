//! System calls that tell whether the holder of a lock or queue lives.
//!
//! A process shows that it lives by locking one byte of a shared file, through an open file description
//! that nobody else has. The kernel drops that lock when the process ends, however it ends. No process
//! id is involved, so PID namespaces and the reuse of ids change nothing.

use std::os::fd::BorrowedFd;

use super::locks::{is_byte_locked, lock_byte, reopen};
use crate::error::Result;
use crate::sys::fork::PrivateFd;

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
        lock_byte(&self.0, number)
    }
}

/// Whether some [`Presence`] has marked `number`. In doubt it has: a lock is never taken from the living.
pub(crate) fn is_marked(file: BorrowedFd<'_>, number: u32) -> bool {
    is_byte_locked(file, number) != Ok(false)
}
