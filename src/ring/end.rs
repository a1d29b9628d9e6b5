//! One end of a ring. The producer's and the consumer's differ only in where their limit lies.
//!
//! Both cursors count bytes for ever, and wrap at 2^64. An end may work on the bytes from its cursor up
//! to its limit: the producer's cursor for the consumer, and a whole capacity past the consumer's
//! cursor for the producer. Cursor and limit live in private memory; the peer's cursor is checked each
//! time that it is loaded.

use std::sync::Arc;
use std::time::Duration;

use super::footprint::{Footprint, WINDOW};
use super::header::{CLOSED, FREE, Header, Role, Side};
use super::wait::Route;
use crate::error::{Error, Result};
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{Bytes, Process, Shared, coarse_millis, stamp};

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
    footprint: Footprint,
}

impl End {
    pub(crate) fn new(header: Shared<Header>, data: Bytes, role: Role) -> Self {
        let lead = if role == Role::Producer { data.capacity() as u64 } else { 0 };
        Self {
            header,
            data,
            role,
            lead,
            cursor: 0,
            limit: 0,
            events_seen: 0,
            claimed_in: None,
            router: None,
            footprint: Footprint::default(),
        }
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
        // The old holder sees this before it touches the ring again.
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
        self.cursor = self.own_side().cursor.position.load(Relaxed);
        self.limit = self.cursor;
        self.footprint = Footprint::starting_at(self.cursor);
        self.claimed_in = Some(Process::current());
        Ok(())
    }

    #[inline]
    pub(crate) fn is_claimed_here(&self) -> bool {
        self.claimed_in.is_some_and(Process::is_current)
    }

    /// True if this process holds the role and no event was posted since the last [`End::take_events`].
    #[inline]
    pub(crate) fn can_proceed(&self) -> bool {
        self.is_claimed_here() && !self.has_events()
    }

    #[inline]
    fn has_events(&self) -> bool {
        // Relaxed: `take_events` loads it again before anything relies on it.
        self.own_side().state.events.load(Relaxed) != self.events_seen
    }

    /// Takes note of all events so far. Look for their news afterwards.
    pub(crate) fn take_events(&mut self) {
        // Acquire: pairs with `Side::post_event`.
        self.events_seen = self.own_side().state.events.load(Acquire);
    }

    /// For a consumer whose role another process holds: whether the ring holds any bytes at this moment.
    pub(crate) fn has_unread_bytes(&self) -> bool {
        // Relaxed: no byte is touched.
        self.own_side().cursor.position.load(Relaxed) != self.peer_side().cursor.position.load(Relaxed)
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
        let limit = self.peer_side().cursor.position.load(Acquire).wrapping_add(self.lead);
        let ours = limit.wrapping_sub(self.cursor);
        if ours > self.data.usable() as u64 || ours < self.known() as u64 {
            self.open_data(ours)?;
        }
        if self.role == Role::Consumer {
            // Relaxed: it was stored before the cursor, and stays until all bytes before that are consumed.
            self.data.set_origin(self.peer_side().cursor.origin.load(Relaxed));
        }
        self.limit = limit;
        Ok(())
    }

    /// Opens the data for its first use, unless the peer's cursor is bad.
    #[cold]
    fn open_data(&mut self, ours: u64) -> Result<()> {
        if ours > self.data.capacity() as u64 || ours < self.known() as u64 {
            return Err(self.bad_cursor(ours));
        }
        self.data.open()
    }

    /// Lets the producer move the origin. A ring that can pass to another holder must not, since that may be
    /// of a release which knows no origin.
    pub(crate) fn follow_origin(&self) {
        self.own_side().state.follows_origin.store(1, Relaxed);
    }

    /// For a producer, before a small message: keeps the traffic in the ring's first pages.
    #[inline]
    pub(crate) fn stay_compact(&mut self) {
        if self.footprint.is_due(self.cursor) {
            self.compact();
        }
    }

    /// Starts again at the first byte of the data, and gives pages back, if the ring is empty: the producer then
    /// owns all of it.
    #[cold]
    pub(crate) fn compact(&mut self) {
        let capacity = self.data.capacity();
        if self.refresh().is_err() || self.known() < capacity {
            return self.footprint.found_busy(self.cursor);
        }
        let restarts = self.peer_side().state.follows_origin.load(Relaxed) != 0;
        if restarts {
            // Relaxed: the next `publish` orders it.
            self.own_side().cursor.origin.store(self.cursor, Relaxed);
            self.data.set_origin(self.cursor);
        }
        if self.footprint.found_empty(self.cursor, restarts, capacity, coarse_millis()) {
            self.data.discard_past(if restarts { WINDOW } else { 0 });
        }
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
        self.own_side().cursor.position.store(self.cursor, Release);
        if self.peer_side().state.waiter.is_announced() {
            self.wake_peer();
        }
    }

    #[cold]
    fn wake_peer(&self) {
        let peer = &self.peer_side().state;
        peer.woken_at.store(stamp(), Relaxed);
        if let Some((route, router)) = peer.waiter.wake_announced().zip(self.router.as_ref()) {
            router.wake(route);
        }
    }

    /// True if the peer has published since the last `refresh`, or an event was posted since the last `take_events`.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        // Relaxed: `refresh` loads it again before any byte is touched.
        self.peer_side().cursor.position.load(Relaxed).wrapping_add(self.lead) != self.limit
            || self.has_events()
    }

    /// One look for news, in a spin.
    #[inline]
    pub(crate) fn poll_news(&self) -> bool {
        match self.role {
            // The next bytes then travel beside the cursor, not after it.
            Role::Consumer => self.data.prefetch(self.cursor),
            Role::Producer => (0..PAUSES_ON_A_FULL_RING).for_each(|_| std::hint::spin_loop()),
        }
        self.has_news()
    }

    #[inline]
    pub(crate) fn role(&self) -> Role {
        self.role
    }

    /// When the peer last woke this side, by its own word.
    pub(crate) fn woken_at(&self) -> u32 {
        self.own_side().state.woken_at.load(Relaxed)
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
