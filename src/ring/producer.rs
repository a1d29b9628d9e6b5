//! The writing side of a ring.

use std::time::Duration;
use std::{fmt, slice};

use super::end::End;
use super::header::Role;
use super::standalone::{Standalone, check_range};
use crate::error::Result;

/// Writes to a ring. Dropping it closes the ring: the consumer reads what is left, then gets
/// [`Error::Closed`](crate::Error::Closed).
pub struct Producer(Standalone);

impl Producer {
    pub(crate) fn new(end: End) -> Result<Self> {
        Standalone::claim(end, Role::Producer).map(Self)
    }

    /// Reserves the next `len` bytes, or fails with [`Error::WouldBlock`](crate::Error::WouldBlock).
    #[inline]
    pub fn reserve(&mut self, len: usize) -> Result<Reservation<'_>> {
        self.0.require(len)?;
        Ok(Reservation::new(&mut self.0.end, 0, len, |end, len| {
            end.advance(len);
            end.publish();
        }))
    }

    /// Waits until `len` bytes can be reserved. `None` waits for ever.
    pub fn wait_for_space(&mut self, len: usize, timeout: Option<Duration>) -> Result<()> {
        self.0.wait(len, timeout)
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer").field("cursor", &self.0.end.cursor()).finish_non_exhaustive()
    }
}

/// Room in a ring, to fill in place. Dropping it without [`Reservation::commit`] cancels it.
///
/// It starts out holding older bytes of the same ring.
#[must_use = "nothing is sent until the reservation is committed"]
pub struct Reservation<'a> {
    end: &'a mut End,
    start: u64,
    len: usize,
    commit: fn(&mut End, usize),
}

impl<'a> Reservation<'a> {
    /// `len` bytes that start `skip` bytes past the cursor; `commit` publishes them.
    #[inline]
    pub(crate) fn new(end: &'a mut End, skip: usize, len: usize, commit: fn(&mut End, usize)) -> Self {
        Self { start: end.cursor().wrapping_add(skip as u64), end, len, commit }
    }

    /// The size in bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the size is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Keeps only the first `len` bytes. A greater `len` changes nothing.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Copies `bytes` in at `offset`.
    #[inline]
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> Result<()> {
        check_range(offset, bytes.len(), self.len)?;
        self.end.data().write(self.start.wrapping_add(offset as u64), bytes);
        Ok(())
    }

    /// The first of [`len`](Self::len) contiguous bytes.
    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.end.data().span(self.start, self.len)
    }

    /// The bytes as a slice.
    ///
    /// # Safety
    /// The peer maps these bytes too. It must keep to the protocol, and so leave them alone, while the
    /// slice lives.
    pub unsafe fn as_mut_slice(&mut self) -> &mut [u8] {
        // SAFETY: the span is mapped while `self` borrows the end, and the caller vouches for the peer.
        unsafe { slice::from_raw_parts_mut(self.as_mut_ptr(), self.len) }
    }

    /// Publishes the bytes.
    #[inline]
    pub fn commit(self) {
        if self.end.is_claimed_here() {
            (self.commit)(self.end, self.len);
        }
    }
}

impl fmt::Debug for Reservation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reservation").field("len", &self.len).finish_non_exhaustive()
    }
}
