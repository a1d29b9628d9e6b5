//! One end of a ring. The producer's and the consumer's differ only in where their limit lies.
//!
//! Both cursors count bytes for ever, and wrap at 2^64. An end may work on the bytes from its cursor up
//! to its limit: the producer's cursor for the consumer, and a whole capacity past the consumer's
//! cursor for the producer. Cursor and limit live in private memory; the peer's cursor is checked each
//! time that it is loaded.

use std::sync::Arc;
use std::time::Duration;

use super::header::{CLOSED, FREE, Header, Role, Side};
use super::spin::Spin;
use super::wait::Route;
use crate::error::{Error, Result};
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{Bytes, Process, Shared};

/// Each look at the consumer's cursor costs it a cache miss. With a full ring it has work for a while,
/// so the producer looks about once a microsecond.
const PAUSES_ON_A_FULL_RING: usize = 32;

/// Wakes a peer that waits in a reactor.
pub(crate) trait Router: Send + Sync {
    fn wake(&self, route: Route);
}

pub(crate) struct End {
    header: Shared<Header>,
    data: Bytes,
    role: Role,
    /// How far the limit lies past the peer's cursor.
    lead: u64,
    cursor: u64,
    limit: u64,
    events_seen: u32,
    /// `None` until the role is claimed.
    claimed_in: Option<Process>,
    router: Option<Arc<dyn Router>>,
}

impl End {
    pub(crate) fn new(header: Shared<Header>, data: Bytes, role: Role) -> Self {
        let lead = if role == Role::Producer { data.capacity() as u64 } else { 0 };
        Self { header, data, role, lead, cursor: 0, limit: 0, events_seen: 0, claimed_in: None, router: None }
    }

    pub(crate) fn with_router(self, router: Arc<dyn Router>) -> Self {
        Self { router: Some(router), ..self }
    }

    #[inline]
    pub(crate) fn header(&self) -> &Shared<Header> {
        &self.header
    }

    #[inline]
    pub(crate) fn own_side(&self) -> &Side {
        self.header.side(self.role)
    }

    #[inline]
    fn peer_side(&self) -> &Side {
        self.header.side(self.role.other())
    }

    /// Takes the role under the name `claim`, which is greater than `CLOSED`, if it is free.
    pub(crate) fn claim(&mut self, claim: u64) -> Result<()> {
        self.claim_from(FREE, claim)
    }

    /// Takes the role from whoever holds it. The caller knows that the holder is not using it.
    pub(crate) fn take_over(&mut self, claim: u64) -> Result<()> {
        self.claim_from(self.own_side().holder(), claim)?;
        // The old holder answers this before it touches the ring again.
        let _ = self.own_side().post_event();
        Ok(())
    }

    fn claim_from(&mut self, holder: u64, claim: u64) -> Result<()> {
        if holder == CLOSED {
            return Err(Error::Closed);
        }
        // Relaxed, here and for the cursor: whatever handed the ring over ordered us after its last holder.
        match self.own_side().state.holder.compare_exchange(holder, claim, Relaxed, Relaxed) {
            Err(CLOSED) => return Err(Error::Closed),
            Err(_) => {
                return Err(Error::InUse(format!("the ring has a {:?} already", self.role).to_lowercase()));
            }
            Ok(_) => {}
        }
        self.cursor = self.own_side().cursor.load(Relaxed);
        self.limit = self.cursor;
        self.claimed_in = Some(Process::current());
        Ok(())
    }

    #[inline]
    pub(crate) fn is_claimed_here(&self) -> bool {
        self.claimed_in.is_some_and(Process::is_current)
    }

    /// True if this process holds the role and nobody has knocked since the last [`End::take_events`].
    #[inline]
    pub(crate) fn can_proceed(&self) -> bool {
        self.is_claimed_here() && !self.has_events()
    }

    #[inline]
    fn has_events(&self) -> bool {
        // Relaxed: `take_events` loads it again before anything relies on it.
        self.own_side().state.events.load(Relaxed) != self.events_seen
    }

    /// Takes note of all knocks so far. Look for their news afterwards.
    pub(crate) fn take_events(&mut self) {
        // Acquire: pairs with `Side::post_event`.
        self.events_seen = self.own_side().state.events.load(Acquire);
    }

    /// Once this is true, one more [`End::refresh`] shows all that the peer ever published.
    pub(crate) fn peer_has_closed(&self) -> bool {
        self.peer_side().holder() == CLOSED
    }

    #[inline]
    pub(crate) fn data(&self) -> &Bytes {
        &self.data
    }

    #[inline]
    pub(crate) fn cursor(&self) -> u64 {
        self.cursor
    }

    /// The bytes past the cursor that are known to be ours, without a look at the peer.
    #[inline]
    pub(crate) fn known(&self) -> usize {
        self.limit.wrapping_sub(self.cursor) as usize
    }

    /// Loads the peer's cursor and checks it.
    #[inline]
    pub(crate) fn refresh(&mut self) -> Result<()> {
        // Acquire: pairs with the peer's `publish`, so its work on these bytes is over.
        let limit = self.peer_side().cursor.load(Acquire).wrapping_add(self.lead);
        let ours = limit.wrapping_sub(self.cursor);
        if ours > self.data.capacity() as u64 || ours < self.known() as u64 {
            return Err(self.bad_cursor(ours));
        }
        self.limit = limit;
        Ok(())
    }

    #[cold]
    fn bad_cursor(&self, ours: u64) -> Error {
        let capacity = self.data.capacity();
        Error::Protocol(format!(
            "the peer's cursor went back, or out of range ({ours} bytes in a ring of {capacity})"
        ))
    }

    /// Succeeds if `len` bytes past the cursor are ours, and is `WouldBlock` if they are not yet.
    #[inline]
    pub(crate) fn require(&mut self, len: usize) -> Result<()> {
        if self.known() < len {
            self.refresh()?;
            if self.known() < len {
                return Err(Error::WouldBlock);
            }
        }
        Ok(())
    }

    /// Moves the private cursor over bytes that [`End::require`] granted.
    #[inline]
    pub(crate) fn advance(&mut self, len: usize) {
        assert!(len <= self.known());
        self.cursor = self.cursor.wrapping_add(len as u64);
    }

    /// Hands all bytes before the cursor to the peer, and wakes it if it waits.
    #[inline]
    pub(crate) fn publish(&self) {
        // Release: pairs with the peer's `refresh`, which may then work on these bytes.
        self.own_side().cursor.store(self.cursor, Release);
        if let Some(route) = self.peer_side().state.waiter.wake() {
            self.wake_through(route);
        }
    }

    #[cold]
    fn wake_through(&self, route: Route) {
        if let Some(router) = &self.router {
            router.wake(route);
        }
    }

    /// True if the peer has published since the last `refresh`, or knocked since the last `take_events`.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        // Relaxed: `refresh` loads it again before any byte is touched.
        self.peer_side().cursor.load(Relaxed).wrapping_add(self.lead) != self.limit || self.has_events()
    }

    /// Spins for news, for as long as `spin` thinks that it pays, and no longer than `most`.
    #[inline]
    pub(crate) fn spin(&self, spin: &mut Spin, most: Duration) -> bool {
        spin.within(most, || {
            match self.role {
                // The next bytes then travel beside the cursor, not after it.
                Role::Consumer => self.data.prefetch(self.cursor),
                Role::Producer => (0..PAUSES_ON_A_FULL_RING).for_each(|_| std::hint::spin_loop()),
            }
            self.has_news()
        })
    }

    /// Sleeps until there is news, a signal arrives, or the time is up.
    pub(crate) fn sleep(&self, timeout: Option<Duration>) {
        self.own_side().state.waiter.sleep_unless(|| self.has_news(), timeout);
    }

    /// Asks for the next news to be sent through `route`. False if there is news already.
    pub(crate) fn arm(&self, route: Route) -> bool {
        self.own_side().state.waiter.arm_unless(|| self.has_news(), route)
    }
}
