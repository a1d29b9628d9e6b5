//! The publisher's cursor: how far it may write, and whom it wakes.

use std::collections::VecDeque;

use super::headers::{Boundary, Header, State, Status};
use crate::error::{Error, Result};
use crate::ring::wait::Route;
use crate::sys::shim::Ordering::{Acquire, Release, SeqCst};
use crate::sys::shim::{Bytes, Shared, fence};
use crate::transport::frames::Cursor;

/// The floor rises by this part of the ring at a time, so that cursors are loaded seldom and a lossy
/// subscriber still has most of the ring.
const FLOOR_STEPS: usize = 8;

/// What the ring needs of a subscriber.
pub(crate) trait Peer {
    fn status(&self) -> &Shared<Status>;
    fn is_lossy(&self) -> bool;
    /// True once its status says that it has hung up or been disconnected, by this side's own record.
    fn is_gone(&self) -> bool;
    /// Records `state` in its status, and then makes it gone.
    fn remove(&self, state: State);
    /// Wakes it.
    fn nudge(&self);
}

pub(crate) struct Tracked<P> {
    pub(crate) peer: P,
    /// Kept here to save a dependent load for each message.
    status: Shared<Status>,
    /// Its cursor when that was last loaded. `None` if it is lossy.
    cursor: Option<u64>,
}

pub(crate) struct WriteCursor<P> {
    header: Shared<Header>,
    data: Bytes,
    cursor: u64,
    floor: u64,
    pub(crate) subscribers: Vec<Tracked<P>>,
    /// The subscriber that the last `WouldBlock` was for, and the room that it had made by then.
    awaited: Option<(usize, u64)>,
    /// Boundaries that may yet be the resume point, oldest first. The first one is.
    boundaries: VecDeque<Boundary>,
}

impl<P: Peer> WriteCursor<P> {
    pub(crate) fn new(header: Shared<Header>, data: Bytes) -> Self {
        let boundaries = VecDeque::from([Boundary::default()]);
        Self { header, data, cursor: 0, floor: 0, subscribers: Vec::new(), awaited: None, boundaries }
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        &self.header
    }

    /// Starts `peer` at the cursor, where `number` messages have been published.
    pub(crate) fn add(&mut self, peer: P, number: u64) {
        let (status, cursor) = (peer.status().clone(), (!peer.is_lossy()).then_some(self.cursor));
        status.start(Boundary { position: self.cursor, number });
        self.subscribers.push(Tracked { peer, status, cursor });
    }

    pub(crate) fn forget_the_gone(&mut self) {
        self.awaited = None;
        self.subscribers.retain(|tracked| !tracked.peer.is_gone());
    }

    /// Notes that the cursor is between two messages, after `number` of them.
    pub(crate) fn mark_boundary(&mut self, number: u64) {
        self.boundaries.push_back(Boundary { position: self.cursor, number });
        self.move_resume_point(self.floor);
    }

    /// True if the last message was so long that it overwrote every boundary.
    #[inline]
    pub(crate) fn has_lost_its_boundaries(&self) -> bool {
        self.boundaries.back().is_none_or(|last| last.position < self.floor)
    }

    /// Picks a boundary a little above `floor`, so that whoever resumes there has a head start.
    fn move_resume_point(&mut self, floor: u64) {
        let least = floor + (self.data.capacity() / FLOOR_STEPS) as u64;
        let too_old = self.boundaries.partition_point(|boundary| boundary.position < least);
        let too_old = too_old.min(self.boundaries.len() - 1);
        if too_old > 0 {
            self.boundaries.drain(..too_old);
            self.header.oldest.set_resume(self.boundaries[0]);
        }
    }

    /// Raises the floor as far towards room for `len` bytes as the lossless subscribers allow.
    #[inline(never)]
    fn raise_floor(&mut self, len: usize) {
        let capacity = self.data.capacity();
        let mut floor = self.cursor + len.max(capacity / FLOOR_STEPS) as u64 - capacity as u64;
        self.awaited = None;
        for (index, tracked) in self.subscribers.iter_mut().enumerate() {
            let Some(known) = tracked.cursor.filter(|&known| known < floor) else { continue };
            if tracked.peer.is_gone() {
                continue;
            }
            let room_made = tracked.status.room_made();
            // Acquire: pairs with `ReadCursor::publish`, so its copying of these bytes is over.
            let cursor = tracked.status.progress.cursor.load(Acquire);
            if !(known..=self.cursor).contains(&cursor) {
                tracked.peer.remove(State::Disconnected);
                continue;
            }
            tracked.cursor = Some(cursor);
            if cursor < floor {
                (floor, self.awaited) = (cursor, Some((index, room_made)));
            }
        }
        if floor > self.floor {
            self.move_resume_point(floor);
            self.floor = floor;
            self.header.oldest.set_floor(floor);
            // Release: pairs with the fence in `ReadCursor::verify`. Whoever copies a byte that is written
            // from here on then sees this floor, and the states of those who are gone.
            fence(Release);
        }
    }

    /// Call before a step that fails with `WouldBlock` until the subscriber at `index` makes room.
    pub(crate) fn expect_room_from(&mut self, index: usize) {
        self.awaited = Some((index, self.subscribers[index].status.room_made()));
    }

    /// After `WouldBlock`: true if it is worth trying again.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.awaited.is_none_or(|(index, room_made)| {
            let tracked = &self.subscribers[index];
            tracked.status.room_made() != room_made || tracked.peer.is_gone()
        })
    }

    /// After `WouldBlock`: asks for a nudge when there is news. False if there is news already.
    pub(crate) fn arm(&self) -> bool {
        self.awaited.is_some_and(|(index, _)| {
            self.subscribers[index].status.publisher.arm_unless(|| self.has_news(), Route::SOCKET)
        })
    }
}

impl<P: Peer> Cursor for WriteCursor<P> {
    #[inline]
    fn data(&self) -> &Bytes {
        &self.data
    }

    #[inline]
    fn cursor(&self) -> u64 {
        self.cursor
    }

    #[inline]
    fn known(&self) -> usize {
        (self.floor + self.data.capacity() as u64 - self.cursor) as usize
    }

    #[inline]
    fn require(&mut self, len: usize) -> Result<()> {
        if self.known() < len {
            self.raise_floor(len);
        }
        if self.known() < len { Err(Error::WouldBlock) } else { Ok(()) }
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        assert!(len <= self.known());
        self.cursor += len as u64;
    }

    #[inline]
    fn publish(&mut self) {
        // Release: pairs with `ReadCursor::require`, which may then read these bytes.
        self.header.cursor.store(self.cursor, Release);
        // SeqCst: the waker's fence of the wait protocol, once for all subscribers.
        fence(SeqCst);
        for tracked in &self.subscribers {
            if tracked.status.subscriber.wake_after_fence().is_some() {
                tracked.peer.nudge();
            }
        }
    }
}
