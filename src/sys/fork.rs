//! Telling a forked child from its parent, and keeping the parent's descriptors out of it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, Once};

use super::lock;
use crate::error::{Error, Result};

/// Relaxed throughout: it changes only in a new child, which has one thread.
static FORKS: AtomicU32 = AtomicU32::new(0);
static PRIVATE: Mutex<BTreeSet<RawFd>> = Mutex::new(BTreeSet::new());

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<ManuallyDrop<MutexGuard<'static, BTreeSet<RawFd>>>>> =
        const { Cell::new(None) };
}

/// Identifies the process that made an object, with no system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> Self {
        static HANDLERS: Once = Once::new();
        // SAFETY: the handlers are plain functions that stay loaded with this library.
        HANDLERS.call_once(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        });
        Self(FORKS.load(Relaxed))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }

    /// Fails with [`Error::Forked`] in a child.
    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        if self.is_current() { Ok(()) } else { Err(Error::Forked) }
    }
}

/// A descriptor that a forked child does not keep open: there, its number names an inert placeholder.
#[derive(Debug)]
pub(crate) struct PrivateFd(ManuallyDrop<OwnedFd>);

impl PrivateFd {
    /// Runs `open`, which must not block, with forks held off so that none can copy the descriptor.
    pub(crate) fn open<E>(open: impl FnOnce() -> Result<OwnedFd, E>) -> Result<Self, E> {
        Process::current();
        let mut private = lock(&PRIVATE);
        let fd = open()?;
        private.insert(fd.as_raw_fd());
        Ok(Self(ManuallyDrop::new(fd)))
    }
}

impl AsFd for PrivateFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for PrivateFd {
    fn drop(&mut self) {
        let mut private = lock(&PRIVATE);
        private.remove(&self.0.as_raw_fd());
        // SAFETY: dropped once, here, so that it closes while forks are held off.
        unsafe { ManuallyDrop::drop(&mut self.0) };
    }
}

extern "C" fn before_fork() {
    HELD_ACROSS_FORK.set(Some(ManuallyDrop::new(lock(&PRIVATE))));
}

extern "C" fn in_parent() {
    drop(HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    let Some(mut held) = HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner) else { return };
    // Forgotten, since a child that closes all its descriptors may use the numbers again, and fork again.
    let private = ManuallyDrop::new(std::mem::take(&mut *held));
    let Some(&first) = private.first() else { return };
    // SAFETY: each number is owned by a `PrivateFd`, and is open again when this block ends. Closing one
    // first leaves room for the placeholder even at the descriptor limit.
    unsafe {
        libc::close(first);
        let placeholder = libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK);
        for &fd in private.iter().filter(|&&fd| fd != placeholder) {
            libc::dup3(placeholder, fd, libc::O_CLOEXEC);
        }
        if placeholder != first {
            libc::close(placeholder);
        }
    }
}
