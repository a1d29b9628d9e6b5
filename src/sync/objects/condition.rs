//! A condition variable between processes.

use std::fmt;
use std::mem::ManuallyDrop;
use std::time::Duration;

use super::cells::Handover;
use super::cells::{CellRef, Kind, MAX_WAITERS, in_a_cell};
use super::lock::LockGuard;
use crate::error::{Error, Result};
use crate::sync::protocol::waitlist::WaitEntry;
use crate::sync::wait::{Wait, in_time};
use crate::sys::process::fork::Process;

/// A condition variable. Waiters wake in the order in which they came, never without a notification, and
/// a dead one uses none up.
///
/// ```
/// use shmpipe::sync::{Condition, Lock};
///
/// let (lock, changed) = (Lock::new()?, Condition::new()?);
/// std::thread::scope(|scope| {
///     let guard = lock.lock()?;
///     scope.spawn(|| lock.lock().map(|_guard| changed.notify_one()));
///     changed.wait(guard).map(drop)
/// })?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Condition {
    cell: CellRef,
}

in_a_cell!(Condition, |cell| Condition { cell }, key);

/// How [`Condition::wait_timeout`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out with no notification.
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl Condition {
    /// Makes a condition that nobody waits for.
    pub fn new() -> Result<Self> {
        CellRef::new(Kind::Condition).map(|cell| Self { cell })
    }

    /// Releases the lock, waits for a notification, and takes the lock again.
    pub fn wait<'a>(&self, guard: LockGuard<'a>) -> Result<LockGuard<'a>> {
        self.wait_timeout(guard, Duration::MAX).map(|(guard, _)| guard)
    }

    /// As [`Condition::wait`], and also says whether the time ran out. Taking the lock again has no time
    /// limit.
    pub fn wait_timeout<'a>(
        &self,
        guard: LockGuard<'a>,
        timeout: Duration,
    ) -> Result<(LockGuard<'a>, WaitTimeoutResult)> {
        let (waiter, lock) = (self.enlist()?, guard.lock);
        drop(guard);
        let _ = waiter.wait_timeout(timeout);
        let outcome = WaitTimeoutResult(!waiter.finish());
        Ok((lock.lock()?, outcome))
    }

    /// Joins the waiters without waiting yet, for use with any lock, or to wait in several steps. Call it
    /// with the lock held, then release the lock and wait on the result.
    #[doc(hidden)]
    pub fn enlist(&self) -> Result<Waiter<'_>> {
        let entry = self.cell.waitlist().enlist(&self.cell.me()?, self.key()).ok_or_else(|| {
            Error::exhausted(format!(
                "{MAX_WAITERS} threads already wait for conditions that one process made"
            ))
        })?;
        Ok(Waiter { condition: self, entry, process: Process::current() })
    }

    /// Wakes up to `count` waiters, and says how many.
    pub fn notify(&self, count: usize) -> usize {
        self.cell.waitlist().notify(self.key(), count, |number| self.cell.is_alive(number))
    }

    /// Wakes the oldest waiter, and says whether there was one.
    pub fn notify_one(&self) -> bool {
        self.notify(1) == 1
    }

    /// Wakes every waiter, and says how many.
    pub fn notify_all(&self) -> usize {
        self.notify(usize::MAX)
    }
}

/// A place among the waiters of a [`Condition`]. If it is dropped without [`Waiter::finish`], a
/// notification that reached it goes to the next waiter.
///
/// ```
/// let condition = shmpipe::sync::Condition::new()?;
/// let waiter = condition.enlist()?;
/// condition.notify_one();
/// waiter.wait_timeout(std::time::Duration::ZERO)?;
/// assert!(waiter.finish());
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[must_use]
pub struct Waiter<'a> {
    condition: &'a Condition,
    entry: &'a WaitEntry,
    process: Process,
}

impl Waiter<'_> {
    /// Waits for a notification, or fails with [`Error::TimedOut`] and keeps its place.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        self.process.check()?;
        in_time(self.entry.wait(&mut Wait::after(timeout)))
    }

    /// Leaves the waiters, and says whether a notification came, even after the last timeout.
    pub fn finish(self) -> bool {
        ManuallyDrop::new(self).leave()
    }

    fn leave(&self) -> bool {
        self.process.is_current() && self.entry.leave()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.leave() {
            self.condition.notify_one();
        }
    }
}

impl fmt::Debug for Waiter<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Waiter").field("condition", self.condition).finish_non_exhaustive()
    }
}
