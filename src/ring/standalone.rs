//! What a producer and a consumer share when a ring is used without a connection.

use std::time::Duration;

use super::end::End;
use super::header::Role;
use crate::error::{Error, Result};
use crate::waiting::{Deadline, Peer, Spinner};

/// An end that holds its role until it is dropped, and then closes it.
pub(super) struct Standalone {
    pub(super) end: End,
    role: Role,
    spinner: Spinner,
    peer_has_closed: bool,
}

impl Standalone {
    pub(super) fn claim(mut end: End, role: Role) -> Result<Self> {
        end.claim(u64::MAX)?;
        Ok(Self { end, role, spinner: Spinner::default(), peer_has_closed: false })
    }

    /// Succeeds if `len` bytes are ours now.
    #[inline]
    pub(super) fn require(&mut self, len: usize) -> Result<()> {
        if !self.end.can_proceed() {
            if !self.end.is_claimed_here() {
                return Err(Error::Forked);
            }
            self.end.take_events();
            self.peer_has_closed = self.end.peer_has_closed();
        }
        let capacity = self.end.data().capacity();
        if len > capacity {
            return Err(Error::too_large("the transaction", len as u64, capacity as u64));
        }
        match self.end.require(len) {
            Ok(()) if self.peer_has_closed && self.role == Role::Producer => Err(Error::Closed),
            Err(Error::WouldBlock) if self.peer_has_closed => Err(Error::Closed),
            result => result,
        }
    }

    /// Waits until `len` bytes are ours.
    pub(super) fn wait(&mut self, len: usize, timeout: Option<Duration>) -> Result<()> {
        let mut deadline = Deadline::after(timeout.unwrap_or(Duration::MAX));
        loop {
            match self.require(len) {
                Err(Error::WouldBlock) => {}
                result => return result,
            }
            let left = deadline.left();
            if left.is_zero() {
                return Err(Error::TimedOut);
            }
            if !self.spinner.spin(Peer::default(), left, || self.end.poll_news()) {
                self.end.sleep(timeout.map(|_| deadline.left()));
                self.spinner.woke(Some(self.end.woken_at()));
            }
        }
    }
}

impl Drop for Standalone {
    fn drop(&mut self) {
        if self.end.is_claimed_here() {
            // The other side is alone too, so it never waits through a route.
            let _ = self.end.header().close(self.role);
        }
    }
}

/// Checks that `len` bytes at `offset` lie in a transaction of `size` bytes.
#[inline]
pub(crate) fn check_range(offset: usize, len: usize, size: usize) -> Result<()> {
    if offset <= size && len <= size - offset {
        return Ok(());
    }
    Err(Error::InvalidInput(format!("{len} bytes at offset {offset} do not fit in {size} bytes")))
}
