//! How a real thread waits: against the clock, with an adaptive spin before it sleeps.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use super::protocol::Patience;
use crate::ring::spin::Spin;

/// What is waited for. A thread keeps a history of spins for each, since they pay at different times.
#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Lock,
    Change,
}

thread_local!(static SPINS: [RefCell<Spin>; 2] = Default::default());

pub(super) struct Deadline {
    timeout: Duration,
    /// The clock is first read when there is something to wait for.
    started: Option<Instant>,
    awaited: Awaited,
    /// A spin failed, and the time has not run out since.
    asleep: bool,
    napped: bool,
}

impl Deadline {
    #[inline]
    pub(super) fn after(timeout: Duration) -> Self {
        Self { timeout, started: None, awaited: Awaited::Change, asleep: false, napped: false }
    }

    #[inline]
    pub(super) fn for_lock(timeout: Duration) -> Self {
        Self { timeout, started: None, awaited: Awaited::Lock, asleep: false, napped: false }
    }

    fn left(&mut self) -> Duration {
        match (self.timeout, self.started) {
            (Duration::ZERO | Duration::MAX, _) => self.timeout,
            (_, Some(started)) => self.timeout.saturating_sub(started.elapsed()),
            (_, None) => {
                self.started = Some(Instant::now());
                self.timeout
            }
        }
    }

    fn with_spin<T>(&self, act: impl FnOnce(&mut Spin) -> T) -> T {
        SPINS.with(|spins| act(&mut spins[self.awaited as usize].borrow_mut()))
    }
}

impl Patience for Deadline {
    fn spin(&mut self, ready: impl FnMut() -> bool) -> bool {
        if self.left().is_zero() {
            return false;
        }
        let hit = self.with_spin(|spin| spin.until(ready));
        self.asleep |= !hit;
        hit
    }

    fn nap(&mut self, longest: Duration) -> Option<Duration> {
        if std::mem::replace(&mut self.napped, true) {
            crate::buffer::tidy();
        }
        let left = self.left();
        self.asleep &= !left.is_zero();
        (!left.is_zero()).then(|| left.min(longest))
    }

    #[inline]
    fn for_turn(&self) -> Self {
        let left =
            self.started.map_or(self.timeout, |started| self.timeout.saturating_sub(started.elapsed()));
        // Never zero, so that even a caller with no time spins for a lock that is about to be free.
        Self::for_lock(left.max(Duration::from_nanos(1)))
    }
}

impl Drop for Deadline {
    #[inline]
    fn drop(&mut self) {
        if self.asleep {
            self.with_spin(Spin::woke);
        }
    }
}
