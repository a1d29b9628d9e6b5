//! System calls behind arenas.

pub(crate) mod fd_store;
pub(crate) mod file;
pub(crate) mod region;
pub(crate) mod sealed;

use super::fork::Process;

/// Registers handlers that run around every `fork`. `before` may open private descriptors.
pub(crate) fn on_fork(before: extern "C" fn(), in_parent: extern "C" fn(), in_child: extern "C" fn()) {
    // Later handlers prepare first, so this puts ours outside the lock on private descriptors.
    Process::current();
    // SAFETY: the handlers are plain functions that stay loaded with this library.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
}
