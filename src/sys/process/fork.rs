//! Telling a forked child from its parent, and keeping the parent's descriptors out of it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, MutexGuard};

use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::checked::{FileId, closed_by_the_program, file_id};
use crate::sys::lock;

/// Relaxed throughout: it changes only in a new child, which has one thread.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// When this process last began a fork. Relaxed: a value on its own.
static LAST_FORK: AtomicU64 = AtomicU64::new(0);
static PRIVATE: Mutex<Private> =
    Mutex::new(Private { open: BTreeMap::new(), inherited: BTreeMap::new(), placeholder: None });
static HANDLERS: ForkHandlers = ForkHandlers::new(before_fork, in_parent, in_child);

/// Registers the handlers as the library is loaded, so that no fork can be under way without them.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn register() {
        HANDLERS.register_alone();
    }
    register
};

struct Private {
    open: BTreeMap<RawFd, Option<FileId>>,
    /// The parent's list, kept since the allocator may not be usable in a new child.
    inherited: BTreeMap<RawFd, Option<FileId>>,
    /// What the parent's private descriptors name here. Those of earlier ancestors are never closed.
    placeholder: Option<FileId>,
}

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<ManuallyDrop<MutexGuard<'static, Private>>>> = const { Cell::new(None) };
}

/// Functions that run around every `fork`. Unlike a `Once`, it cannot hang a child that was forked while
/// another thread registered them.
pub(crate) struct ForkHandlers {
    handlers: [extern "C" fn(); 3],
    /// Zero, then the id of the process in which a thread is registering them, then `DONE`.
    state: AtomicU32,
}

impl ForkHandlers {
    const DONE: u32 = u32::MAX;

    /// `in_child` must call [`ForkHandlers::ran_in_child`].
    pub(crate) const fn new(
        before: extern "C" fn(),
        in_parent: extern "C" fn(),
        in_child: extern "C" fn(),
    ) -> Self {
        Self { handlers: [before, in_parent, in_child], state: AtomicU32::new(0) }
    }

    /// Registers them unless that is done. `before` may open private descriptors.
    #[inline]
    pub(crate) fn register(&self) {
        if !self.is_registered() {
            // Later handlers prepare first, so this puts them outside the lock on private descriptors.
            HANDLERS.register_alone();
            self.register_alone();
        }
    }

    #[inline]
    pub(crate) fn is_registered(&self) -> bool {
        // Acquire: pairs with `ran_in_child`.
        self.state.load(Acquire) == Self::DONE
    }

    /// Notes that they are registered, which the thread that did it may not have lived to say here.
    pub(crate) fn ran_in_child(&self) {
        // Release: pairs with `is_registered`.
        self.state.store(Self::DONE, Release);
    }

    #[cold]
    fn register_alone(&self) {
        let process = std::process::id();
        while !self.is_registered() {
            // Relaxed: it only picks the thread. Another process's id was left by a thread of the parent.
            let pick = |state| (state != process && state != Self::DONE).then_some(process);
            if self.state.fetch_update(Relaxed, Relaxed, pick).is_err() {
                std::thread::yield_now();
                continue;
            }
            let [before, in_parent, in_child] = self.handlers.map(|handler| Some(handler as _));
            // SAFETY: the handlers are plain functions that stay loaded with this library.
            unsafe { libc::pthread_atfork(before, in_parent, in_child) };
            self.ran_in_child();
        }
    }
}

/// Identifies the process that made an object, with no system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    #[inline]
    pub(crate) fn current() -> Self {
        HANDLERS.register();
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

/// When this process last forked, by [`coarse_millis`]. Zero if it never has.
pub(crate) fn last_fork() -> u64 {
    LAST_FORK.load(Relaxed)
}

/// A value that a forked child never drops: there its descriptors may be the parent's, or the program's own.
#[derive(Debug)]
pub(crate) struct LeakedInChild<T> {
    value: ManuallyDrop<T>,
    process: Process,
}

impl<T> LeakedInChild<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: ManuallyDrop::new(value), process: Process::current() }
    }

    #[cfg(any(feature = "mio", feature = "tokio"))]
    pub(crate) fn process(&self) -> Process {
        self.process
    }

    /// Fails with [`Error::Forked`] in a child.
    #[cfg(feature = "tokio")]
    pub(crate) fn into_inner(self) -> Result<T> {
        self.process.check()?;
        // SAFETY: taken once, since `self` is never dropped.
        Ok(unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).value) })
    }
}

impl<T> Deref for LeakedInChild<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for LeakedInChild<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> Drop for LeakedInChild<T> {
    fn drop(&mut self) {
        if self.process.is_current() {
            // SAFETY: dropped once, here.
            unsafe { ManuallyDrop::drop(&mut self.value) };
        }
    }
}

/// A descriptor that a forked child does not keep open: there, its number names an inert placeholder.
///
/// It is closed while forks are held off, so its close must never wait. A number that the program has
/// closed, and perhaps used again, is left alone.
#[derive(Debug)]
pub(crate) struct PrivateFd {
    fd: ManuallyDrop<OwnedFd>,
    file: Option<FileId>,
    process: Process,
}

impl PrivateFd {
    /// Runs `open`, which must not block, with forks held off so that none can copy the descriptor.
    pub(crate) fn open<E>(open: impl FnOnce() -> Result<OwnedFd, E>) -> Result<Self, E> {
        let process = Process::current();
        let mut private = lock(&PRIVATE);
        let fd = open()?;
        let file = file_id(fd.as_fd());
        private.inherited.clear();
        private.open.insert(fd.as_raw_fd(), file);
        Ok(Self { fd: ManuallyDrop::new(fd), file, process })
    }

    /// The descriptor, unless this is a child or the program has closed it. That takes a system call.
    pub(crate) fn get(&self) -> Result<BorrowedFd<'_>> {
        self.process.check()?;
        if file_id(self.fd.as_fd()) == self.file { Ok(self.fd.as_fd()) } else { Err(closed_by_the_program()) }
    }

    /// Gives up the protection, for a close that may wait.
    pub(crate) fn into_owned(self) -> OwnedFd {
        lock(&PRIVATE).open.remove(&self.fd.as_raw_fd());
        // SAFETY: taken once, since `self` is never dropped.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).fd) }
    }
}

impl AsFd for PrivateFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Drop for PrivateFd {
    fn drop(&mut self) {
        let (number, mut private) = (self.fd.as_raw_fd(), lock(&PRIVATE));
        let expected = if !self.process.is_current() {
            private.placeholder.map(Some).filter(|_| self.process.0 + 1 == FORKS.load(Relaxed))
        } else if private.open.get(&number) == Some(&self.file) {
            private.open.remove(&number)
        } else {
            None
        };
        if expected.is_some_and(|file| file == file_id(self.fd.as_fd())) {
            // SAFETY: dropped once, here.
            unsafe { ManuallyDrop::drop(&mut self.fd) };
        }
    }
}

extern "C" fn before_fork() {
    LAST_FORK.store(coarse_millis(), Relaxed);
    HELD_ACROSS_FORK.set(Some(ManuallyDrop::new(lock(&PRIVATE))));
}

extern "C" fn in_parent() {
    drop(HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    HANDLERS.ran_in_child();
    FORKS.fetch_add(1, Relaxed);
    let Some(mut private) = HELD_ACROSS_FORK.take().map(ManuallyDrop::into_inner) else { return };
    let mut first = None;
    let Private { open, inherited, placeholder } = &mut *private;
    if open.is_empty() {
        return;
    }
    // Opening any has emptied `inherited`.
    std::mem::swap(open, inherited);
    for (&number, &file) in inherited.iter() {
        // SAFETY: the number is only looked at, and replaced only if it names the file of a `PrivateFd`.
        unsafe {
            if file_id(BorrowedFd::borrow_raw(number)) != file {
                continue;
            }
            if let Some(first) = first {
                libc::dup3(first, number, libc::O_CLOEXEC);
                continue;
            }
            // Closing it first leaves room even at the descriptor limit. A socket's inode tells it from
            // whatever else the number may come to name.
            libc::close(number);
            let made =
                libc::socket(libc::AF_UNIX, libc::SOCK_DGRAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK, 0);
            if made != number {
                libc::dup3(made, number, libc::O_CLOEXEC);
                libc::close(made);
            }
            first = Some(number);
            *placeholder = file_id(BorrowedFd::borrow_raw(number));
        }
    }
}
