//! The wait protocol: check, spin, announce, fence, check again, sleep.
//!
//! The waiter writes its announcement, fences, and reads what it waits for. The waker writes what is
//! waited for, fences, and reads the announcement. One of the two fences comes first, so either the
//! waiter sees the change and stays awake, or the waker sees the announcement and wakes it.

use std::time::Duration;

use crate::sys::shim::Ordering::{Relaxed, SeqCst};
use crate::sys::shim::{AtomicU32, fence, futex};

const IDLE: u32 = 0;
const ASLEEP_ON_FUTEX: u32 = 1;

/// Names a way to wake a reactor, which the waiter has described to the waker beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Route(u32);

impl Route {
    /// By a nudge on the connection's socket, which needs no describing.
    pub(crate) const SOCKET: Self = Self(2);

    pub(crate) fn new(id: u32) -> Self {
        Self(id | 2)
    }

    pub(crate) fn id(self) -> u32 {
        self.0
    }
}

/// The word in which one side of a ring says how to wake it.
///
/// Every access is Relaxed: the two fences order it, and it guards no other memory.
#[derive(Default)]
#[repr(transparent)]
pub(crate) struct Waiter(AtomicU32);

impl Waiter {
    /// Sleeps unless `ready`, until a wake-up, a signal or the timeout.
    pub(crate) fn sleep_unless(&self, ready: impl FnOnce() -> bool, timeout: Option<Duration>) {
        if self.announce(ASLEEP_ON_FUTEX, ready) {
            futex::wait(&self.0, ASLEEP_ON_FUTEX, timeout);
            self.withdraw(ASLEEP_ON_FUTEX);
        }
    }

    /// Asks to be woken through `route`. False if `ready` holds already, and no wake-up is owed.
    pub(crate) fn arm_unless(&self, ready: impl FnOnce() -> bool, route: Route) -> bool {
        self.announce(route.0, ready)
    }

    fn announce(&self, how: u32, ready: impl FnOnce() -> bool) -> bool {
        self.0.swap(how, Relaxed);
        // SeqCst: pairs with the fence in `wake`.
        fence(SeqCst);
        let must_wait = !ready();
        if !must_wait {
            self.withdraw(how);
        }
        must_wait
    }

    /// Leaves any other announcement, which is that of the ring's next holder.
    fn withdraw(&self, how: u32) {
        let _ = self.0.compare_exchange(how, IDLE, Relaxed, Relaxed);
    }

    /// Call after a change that the waiter waits for. Wakes a thread; a route is the caller's to wake.
    #[inline]
    #[must_use]
    pub(crate) fn wake(&self) -> Option<Route> {
        // SeqCst: pairs with the fence in `announce`.
        fence(SeqCst);
        self.wake_after_fence()
    }

    /// As [`Waiter::wake`], for a caller that has made one `SeqCst` fence for many waiters.
    #[inline]
    #[must_use]
    pub(crate) fn wake_after_fence(&self) -> Option<Route> {
        if self.0.load(Relaxed) == IDLE { None } else { self.wake_announced() }
    }

    /// The first half of [`Waiter::wake`]. If it is true, go on with [`Waiter::wake_announced`].
    #[inline]
    pub(crate) fn is_announced(&self) -> bool {
        // SeqCst: pairs with the fence in `announce`.
        fence(SeqCst);
        self.0.load(Relaxed) != IDLE
    }

    /// Changes the route that is announced, unless a waker has taken it.
    pub(crate) fn reroute(&self, from: Route, to: Route) {
        let _ = self.0.compare_exchange(from.0, to.0, Relaxed, Relaxed);
    }

    /// As [`Waiter::wake`], for a caller that cannot follow a route: it leaves one announced.
    pub(crate) fn wake_thread(&self) {
        // SeqCst: pairs with the fence in `announce`.
        fence(SeqCst);
        if self.0.load(Relaxed) == ASLEEP_ON_FUTEX
            && self.0.compare_exchange(ASLEEP_ON_FUTEX, IDLE, Relaxed, Relaxed).is_ok()
        {
            futex::wake(&self.0, 1);
        }
    }

    #[cold]
    pub(crate) fn wake_announced(&self) -> Option<Route> {
        match self.0.swap(IDLE, Relaxed) {
            IDLE => None,
            ASLEEP_ON_FUTEX => {
                futex::wake(&self.0, 1);
                None
            }
            id => Some(Route::new(id)),
        }
    }
}
