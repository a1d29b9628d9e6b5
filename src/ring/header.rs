//! The layout of a ring's header segment.

use crossbeam_utils::CachePadded;

use super::wait::{Route, Waiter};
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{AtomicU32, AtomicU64, Shareable};

/// Nobody holds the role.
pub(crate) const FREE: u64 = 0;
/// The role has ended for good. Any greater value names the role's holder.
pub(crate) const CLOSED: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Producer,
    Consumer,
}

impl Role {
    #[inline]
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Producer => Self::Consumer,
            Self::Consumer => Self::Producer,
        }
    }
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) format: CachePadded<AtomicU64>,
    sides: [Side; 2],
}

// SAFETY: repr(C), and nothing but atomics and padding.
unsafe impl Shareable for Header {}

impl Header {
    #[inline]
    pub(crate) fn side(&self, role: Role) -> &Side {
        &self.sides[role as usize]
    }

    /// Ends `role` for good, and tells the other side. A route that comes back is the caller's to wake.
    #[must_use]
    pub(crate) fn close(&self, role: Role) -> Option<Route> {
        // Release: pairs with `Side::holder`, whose caller then sees the role's last cursor.
        self.side(role).state.holder.swap(CLOSED, Release);
        self.side(role.other()).post_event()
    }
}

/// What belongs to one role. The cursor changes with every message; the state line stays cached on
/// both sides while the ring is busy.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Side {
    pub(crate) cursor: CachePadded<Cursor>,
    pub(crate) state: CachePadded<State>,
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct Cursor {
    pub(crate) position: AtomicU64,
    /// The producer's: a position that lies at the start of the data. It moves only while the ring is empty.
    pub(crate) origin: AtomicU64,
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct State {
    pub(crate) waiter: Waiter,
    /// Counts the news for this side other than bytes: a close, a death, a new holder.
    pub(crate) events: AtomicU32,
    pub(crate) holder: AtomicU64,
    /// The clock's stamp when this side was last woken, for the waiting policy. Relaxed, and no part of any
    /// model: it is a hint that guards nothing.
    pub(crate) woken_at: std::sync::atomic::AtomicU32,
    /// The consumer's: not zero if it follows the producer's origin. Relaxed: a value on its own.
    pub(crate) follows_origin: AtomicU32,
    pub(crate) standing: Standing,
}

/// What the consumer of a pair says about the record of leases that it leaves on the socket. Relaxed, and no
/// part of any model: a lease's own count decides whether it can be used.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Standing {
    /// The claim of a holder that leaves such records.
    pub(crate) reader: std::sync::atomic::AtomicU64,
    /// One more than the position of the record that it has left, or zero.
    pub(crate) record: std::sync::atomic::AtomicU64,
    /// When it did, in milliseconds.
    pub(crate) since: std::sync::atomic::AtomicU64,
}

impl Side {
    /// Makes this side look up from the ring. A route that comes back is the caller's to wake.
    #[must_use]
    pub(crate) fn post_event(&self) -> Option<Route> {
        self.count_event();
        self.state.waiter.wake()
    }

    /// As [`Side::post_event`], for news that a reactor gets from the socket. Its route stays announced.
    pub(crate) fn post_event_to_thread(&self) {
        self.count_event();
        self.state.waiter.wake_thread();
    }

    fn count_event(&self) {
        // Release: pairs with `End::take_events`, whose caller then sees the news.
        self.state.events.fetch_add(1, Release);
    }

    pub(crate) fn holder(&self) -> u64 {
        // Acquire: pairs with `Header::close`.
        self.state.holder.load(Acquire)
    }

    /// Gives the role up if `claim` still holds it, and leaves it open for another holder.
    pub(crate) fn release(&self, claim: u64) {
        // Relaxed: whatever hands the role to the next holder orders that holder after this one.
        let _ = self.state.holder.compare_exchange(claim, FREE, Relaxed, Relaxed);
    }
}
