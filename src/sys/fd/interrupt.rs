//! A descriptor that ends a thread's sleeps, so that they need no timer to notice an interruption.

use std::cell::Cell;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

thread_local!(static DESCRIPTOR: Cell<Option<RawFd>> = const { Cell::new(None) });

/// Runs `call`, whose idle sleeps on a connection, listener or broadcast set no timer and also end once `fd` is
/// readable. Each sleep that brings nothing fails with [`Interrupted`](crate::Error::Interrupted).
#[doc(hidden)]
pub fn interrupted_by<T>(fd: BorrowedFd<'_>, call: impl FnOnce() -> T) -> T {
    struct Restore(Option<RawFd>);
    impl Drop for Restore {
        fn drop(&mut self) {
            DESCRIPTOR.set(self.0);
        }
    }
    let _restore = Restore(DESCRIPTOR.replace(Some(fd.as_raw_fd())));
    call()
}

pub(crate) fn is_set() -> bool {
    DESCRIPTOR.get().is_some()
}

/// Calls `sleep` with this thread's descriptor, if it has one.
pub(super) fn with_descriptor<T>(sleep: impl FnOnce(Option<BorrowedFd<'_>>) -> T) -> T {
    // SAFETY: it is set only while `interrupted_by`, further up this stack, borrows the descriptor.
    sleep(DESCRIPTOR.get().map(|fd| unsafe { BorrowedFd::borrow_raw(fd) }))
}
