//! A subscriber's cursor: how far it may read, and whether what it has read was whole.

use super::headers::{Header, State, Status};
use crate::error::{Error, Result};
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{Bytes, Shared, fence};
use crate::transport::frames::Cursor;

/// Wakes the publisher.
pub(crate) trait Nudge {
    fn nudge(&self);
}

pub(crate) struct ReadCursor<N> {
    pub(crate) header: Shared<Header>,
    pub(crate) status: Shared<Status>,
    data: Bytes,
    publisher: N,
    pub(crate) is_lossy: bool,
    cursor: u64,
    limit: u64,
    /// What was copied from before this position is known to be whole.
    verified: u64,
    /// False once a copy may have been overwritten, until the next `jump_to`.
    is_intact: bool,
}

impl<N: Nudge> ReadCursor<N> {
    pub(crate) fn new(
        header: Shared<Header>,
        status: Shared<Status>,
        data: Bytes,
        publisher: N,
        is_lossy: bool,
    ) -> Self {
        Self { header, status, data, publisher, is_lossy, cursor: 0, limit: 0, verified: 0, is_intact: false }
    }

    pub(crate) fn jump_to(&mut self, position: u64) {
        (self.cursor, self.limit, self.verified, self.is_intact) = (position, position, position, true);
    }

    #[inline]
    pub(crate) fn is_intact(&self) -> bool {
        self.is_intact
    }

    /// Checks that nothing which was copied since the last check had been overwritten.
    #[inline]
    pub(crate) fn verify(&mut self) {
        // Acquire: pairs with the fence in `WriteCursor::raise_floor`.
        fence(Acquire);
        self.is_intact &= self.status.state() == State::Reading
            && !(self.is_lossy && self.header.oldest.floor() > self.verified);
        self.verified = self.cursor;
    }

    /// True if the publisher has published since the last look.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        // The next bytes then travel beside the cursor, not after it.
        self.data.prefetch(self.cursor);
        // Relaxed: `require` loads it again before any byte is touched.
        self.header.cursor.load(Relaxed) != self.limit
    }

    /// Call after making room.
    #[inline]
    pub(crate) fn wake_publisher(&self) {
        if !self.is_lossy && self.status.publisher.wake().is_some() {
            self.publisher.nudge();
        }
    }

    #[cold]
    fn bad_cursor(&self, ours: u64) -> Error {
        let capacity = self.data.capacity();
        Error::Protocol(format!(
            "the publisher's cursor went back, or out of range ({ours} bytes in a ring of {capacity})"
        ))
    }
}

impl<N: Nudge> Cursor for ReadCursor<N> {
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
        self.limit.wrapping_sub(self.cursor) as usize
    }

    /// To a subscriber that was overtaken the cursor looks out of range too, which `verify` tells apart.
    #[inline]
    fn require(&mut self, len: usize) -> Result<()> {
        if self.known() < len {
            // Acquire: pairs with `WriteCursor::publish`, so these bytes are written.
            let limit = self.header.cursor.load(Acquire);
            let ours = limit.wrapping_sub(self.cursor);
            if ours > self.data.capacity() as u64 || ours < self.known() as u64 {
                return Err(self.bad_cursor(ours));
            }
            self.limit = limit;
        }
        if self.known() < len { Err(Error::WouldBlock) } else { Ok(()) }
    }

    #[inline]
    fn advance(&mut self, len: usize) {
        assert!(len <= self.known());
        self.cursor = self.cursor.wrapping_add(len as u64);
    }

    #[inline]
    fn publish(&mut self) {
        self.verify();
        if self.is_intact {
            // Release: pairs with `WriteCursor::raise_floor`, after which these bytes may be overwritten.
            self.status.progress.cursor.store(self.cursor, Release);
            self.wake_publisher();
        }
    }
}
