//! How a real thread waits: against the clock, with an adaptive spin before it sleeps.

use std::cell::RefCell;
use std::time::Duration;

use super::protocol::caller::WaitPolicy;
use crate::error::{Error, Result};
use crate::waiting::{Deadline, Peer, Spinner};

/// What is waited for. A thread keeps a history of spins for each, since they pay at different times.
#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Lock,
    Change,
}

thread_local!(static SPINS: [RefCell<Spinner>; 2] = Default::default());

/// One call's wait.
pub(super) struct Wait {
    deadline: Deadline,
    awaited: Awaited,
    /// A spin failed, and the time has not run out since.
    asleep: bool,
    slept: bool,
    /// Whether the wait ends after one sleep, whatever time is left.
    one_sleep: bool,
}

impl Wait {
    #[inline]
    pub(super) fn after(timeout: Duration) -> Self {
        Self::new(timeout, Awaited::Change)
    }

    #[inline]
    pub(super) fn for_lock(timeout: Duration) -> Self {
        Self::new(timeout, Awaited::Lock)
    }

    #[inline]
    fn new(timeout: Duration, awaited: Awaited) -> Self {
        Self { deadline: Deadline::after(timeout), awaited, asleep: false, slept: false, one_sleep: false }
    }

    /// Ends the wait after a sleep that brought nothing, as one does that a signal cut short.
    #[inline]
    pub(super) fn interruptible(mut self, one_sleep: bool) -> Self {
        self.one_sleep = one_sleep;
        self
    }

    /// Repeats `attempt` while it fails with `WouldBlock`, for a brief obstacle that wakes nobody.
    #[inline]
    pub(super) fn retry<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let mut pause = Duration::from_micros(50);
        loop {
            match attempt(self) {
                Err(Error::WouldBlock) => std::thread::sleep(self.next_sleep(pause).ok_or(Error::TimedOut)?),
                result => return result,
            }
            pause = (pause + pause / 4).min(Duration::from_millis(10));
        }
    }

    /// Says why a wait gave up.
    pub(super) fn explain(&mut self, error: Error) -> Error {
        match error {
            Error::TimedOut if self.one_sleep && self.slept && !self.deadline.left().is_zero() => {
                Error::Interrupted
            }
            other => other,
        }
    }

    fn with_spin<T>(&self, act: impl FnOnce(&mut Spinner) -> T) -> T {
        SPINS.with(|spins| act(&mut spins[self.awaited as usize].borrow_mut()))
    }
}

impl WaitPolicy for Wait {
    fn spin(&mut self, ready: impl FnMut() -> bool) -> bool {
        let left = self.deadline.left();
        if left.is_zero() {
            return false;
        }
        let hit = self.with_spin(|spin| spin.spin(Peer::default(), left, ready));
        self.asleep |= !hit;
        hit
    }

    fn next_sleep(&mut self, longest: Duration) -> Option<Duration> {
        let again = std::mem::replace(&mut self.slept, true);
        if again {
            crate::buffer::tidy();
        }
        let left = if again && self.one_sleep { Duration::ZERO } else { self.deadline.left() };
        self.asleep &= !left.is_zero();
        (!left.is_zero()).then(|| left.min(longest))
    }

    #[inline]
    fn for_brief_lock(&self) -> Self {
        let left = self.deadline.peek();
        // Never zero, so that even a caller with no time spins for a lock that is about to be free.
        Self::for_lock(left.max(Duration::from_nanos(1)))
    }
}

impl Drop for Wait {
    #[inline]
    fn drop(&mut self) {
        if self.asleep {
            self.with_spin(|spin| spin.woke(None));
        }
    }
}

pub(super) fn in_time(happened: bool) -> Result<()> {
    if happened { Ok(()) } else { Err(Error::TimedOut) }
}

/// Turns the result of a wait of no length into that of a `try_` call.
#[inline]
pub(super) fn at_once<T>(result: Result<T>) -> Result<T> {
    result.map_err(|error| if matches!(error, Error::TimedOut) { Error::WouldBlock } else { error })
}
