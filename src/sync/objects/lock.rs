//! A lock between processes.

use std::time::Duration;

use super::cells::{CellRef, Kind, in_a_cell};
use crate::error::Result;
use crate::sync::protocol::caller::Participant;
use crate::sync::protocol::mutex::Taken;
use crate::sync::wait::{Wait, at_once};

/// A lock between threads and processes, which passes to the next taker when its holder's process dies.
///
/// Clones are handles on one lock. See [`Handover`](crate::sync::Handover) for how another process gets it.
///
/// ```
/// let lock = shmpipe::sync::Lock::new()?;
/// let guard = lock.lock()?;
/// if guard.holder_died() {
///     // What the lock protects may be half changed: check or repair it here.
/// }
/// assert!(lock.try_lock().is_err());
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Lock {
    pub(super) cell: CellRef,
    /// It came as a descriptor, and so may come again after this handle has gone.
    received: bool,
}

in_a_cell!(Lock, Lock::received, is_locked);

impl Lock {
    /// Makes a lock that nobody holds.
    pub fn new() -> Result<Self> {
        Self::of_kind(Kind::Lock)
    }

    pub(super) fn of_kind(kind: Kind) -> Result<Self> {
        Ok(Self { cell: CellRef::new(kind)?, received: false })
    }

    pub(super) fn received(cell: CellRef) -> Self {
        Self { cell, received: true }
    }

    /// Waits for the lock. A thread that already holds it waits for ever.
    #[inline]
    pub fn lock(&self) -> Result<LockGuard<'_>> {
        self.lock_timeout(Duration::MAX)
    }

    /// Takes the lock if it is free or its holder is dead, and otherwise fails with
    /// [`Error::WouldBlock`](crate::Error::WouldBlock).
    #[inline]
    pub fn try_lock(&self) -> Result<LockGuard<'_>> {
        at_once(self.lock_timeout(Duration::ZERO))
    }

    /// Waits for the lock, or fails with [`Error::TimedOut`](crate::Error::TimedOut).
    #[inline]
    pub fn lock_timeout(&self, timeout: Duration) -> Result<LockGuard<'_>> {
        match self.cell.get().mutex.acquire(&self.cell.me()?, &mut Wait::for_lock(timeout)) {
            Some(taken) => Ok(LockGuard { lock: self, holder_died: taken == Taken::HolderDied }),
            None => Err(self.cell.gave_up()),
        }
    }

    /// Waits until the lock is free or its holder dead, without taking it, or times out.
    #[doc(hidden)]
    pub fn wait_until_free(&self, timeout: Duration) -> Result<()> {
        let is_free = self.cell.get().mutex.wait_until_free(&self.cell.me()?, &mut Wait::for_lock(timeout));
        if is_free { Ok(()) } else { Err(self.cell.gave_up()) }
    }

    /// Frees the lock, whichever thread or process holds it, and says whether one did. It is for a lock
    /// whose guard was given to [`std::mem::forget`].
    #[inline]
    #[doc(hidden)]
    pub fn force_unlock(&self) -> bool {
        self.cell.get().mutex.release()
    }

    /// If this process holds the lock, keeps it locked past this process's end, until [`Lock::force_unlock`].
    #[doc(hidden)]
    pub fn leave_locked(&self) -> bool {
        self.cell.is_held_here()
            && self.cell.me().is_ok_and(|me| self.cell.get().mutex.leave_locked(me.number()))
    }

    /// Whether a living process holds the lock at this moment.
    pub fn is_locked(&self) -> bool {
        let holder = self.cell.get().mutex.holder();
        holder != 0 && self.cell.is_alive(holder)
    }

    /// Whether some thread of this process holds the lock.
    #[doc(hidden)]
    pub fn is_held_by_this_process(&self) -> bool {
        self.cell.is_held_here()
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.received {
            self.cell.keep_while_held();
        }
    }
}

/// Holds a [`Lock`] until it is dropped. A forked child's copy holds nothing.
#[derive(Debug)]
#[must_use = "the lock is released when the guard is dropped"]
pub struct LockGuard<'a> {
    pub(super) lock: &'a Lock,
    holder_died: bool,
}

impl LockGuard<'_> {
    /// Whether the previous holder's process ended without releasing the lock.
    #[inline]
    pub fn holder_died(&self) -> bool {
        self.holder_died
    }
}

impl Drop for LockGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.cell.is_held_here() {
            self.lock.force_unlock();
        }
    }
}
