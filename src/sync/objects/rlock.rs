//! A lock that its holder can take again.

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem;
use std::time::Duration;

use super::cells::{CellRef, Kind, in_a_cell};
use super::lock::Lock;
use crate::error::Result;
use crate::sync::wait::at_once;
use crate::sys::process::fork::Process;
use crate::sys::shim::Ordering::Relaxed;

const NO_THREAD: u64 = 0;

/// A [`Lock`] that the thread which holds it can take again.
///
/// ```
/// let lock = shmpipe::sync::RLock::new()?;
/// let outer = lock.lock()?;
/// let inner = lock.lock()?;
/// assert_eq!(lock.depth(), 2);
/// # Ok::<(), shmpipe::Error>(())
/// ```
// Relaxed throughout: only the holder writes `thread` and `depth`, and any other thread learns from them
// only that it is not the holder.
#[derive(Clone)]
pub struct RLock {
    cell: CellRef,
    outer: Lock,
}

in_a_cell!(RLock, |cell| RLock::around(Lock::received(cell)), is_locked);

impl RLock {
    /// Makes a lock that nobody holds.
    pub fn new() -> Result<Self> {
        Lock::of_kind(Kind::RLock).map(Self::around)
    }

    fn around(outer: Lock) -> Self {
        Self { cell: outer.cell.clone(), outer }
    }

    /// Waits for the lock, unless this thread holds it.
    pub fn lock(&self) -> Result<RLockGuard<'_>> {
        self.lock_timeout(Duration::MAX)
    }

    /// As [`RLock::lock`], but fails with [`Error::WouldBlock`](crate::Error::WouldBlock) rather than wait.
    pub fn try_lock(&self) -> Result<RLockGuard<'_>> {
        at_once(self.lock_timeout(Duration::ZERO))
    }

    /// Waits for the lock, or fails with [`Error::TimedOut`](crate::Error::TimedOut).
    pub fn lock_timeout(&self, timeout: Duration) -> Result<RLockGuard<'_>> {
        let (cell, depth) = (self.cell.get(), self.depth());
        let mut holder_died = false;
        if depth == 0 {
            let guard = self.outer.lock_timeout(timeout)?;
            holder_died = guard.holder_died();
            mem::forget(guard);
            cell.thread.store(this_thread(), Relaxed);
        }
        cell.depth.store(depth.saturating_add(1), Relaxed);
        Ok(RLockGuard { lock: self, holder_died, stays_on_its_thread: PhantomData })
    }

    /// As [`Lock::wait_until_free`].
    #[doc(hidden)]
    pub fn wait_until_free(&self, timeout: Duration) -> Result<()> {
        self.outer.wait_until_free(timeout)
    }

    /// Undoes one `lock` whose guard was given to [`std::mem::forget`]. False if this thread is not the holder.
    #[doc(hidden)]
    pub fn unlock(&self) -> bool {
        let cell = self.cell.get();
        let Some(depth) = self.depth().checked_sub(1) else { return false };
        cell.depth.store(depth, Relaxed);
        if depth == 0 {
            cell.thread.store(NO_THREAD, Relaxed);
            self.outer.force_unlock();
        }
        true
    }

    /// If any thread of this process holds the lock, keeps it locked for good.
    #[doc(hidden)]
    pub fn leave_locked(&self) -> bool {
        self.outer.leave_locked()
    }

    /// How many times over this thread holds the lock.
    pub fn depth(&self) -> u64 {
        let cell = self.cell.get();
        if cell.thread.load(Relaxed) == this_thread() { cell.depth.load(Relaxed) } else { 0 }
    }

    /// Whether a living process holds the lock at this moment.
    pub fn is_locked(&self) -> bool {
        self.outer.is_locked()
    }

    /// Whether some thread of this process holds the lock.
    #[doc(hidden)]
    pub fn is_held_by_this_process(&self) -> bool {
        self.outer.is_held_by_this_process()
    }
}

/// Holds an [`RLock`] once, until it is dropped. A forked child's copy holds nothing.
#[derive(Debug)]
#[must_use = "the lock is released when the guard is dropped"]
pub struct RLockGuard<'a> {
    lock: &'a RLock,
    holder_died: bool,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl RLockGuard<'_> {
    /// Whether the previous holder's process ended without releasing the lock.
    pub fn holder_died(&self) -> bool {
        self.holder_died
    }
}

impl Drop for RLockGuard<'_> {
    fn drop(&mut self) {
        self.lock.unlock();
    }
}

/// A random name for this thread: the kernel's ids repeat across PID namespaces, and over time.
fn this_thread() -> u64 {
    thread_local!(static NAME: Cell<Option<(Process, u64)>> = const { Cell::new(None) });
    match NAME.get() {
        Some((process, name)) if process.is_current() => name,
        _ => {
            let (high, low) = crate::sys::random::uuid().as_u64_pair();
            // The pid keeps a child apart even where uuid draws from a generator that fork copies.
            let name = (high ^ low ^ u64::from(std::process::id()) << 1) | 1;
            NAME.set(Some((Process::current(), name)));
            name
        }
    }
}
