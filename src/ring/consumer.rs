//! The reading side of a ring.

use std::time::Duration;
use std::{fmt, slice};

use super::end::End;
use super::header::Role;
use super::standalone::{Standalone, check_range};
use crate::error::Result;

/// Reads from a ring. Dropping it closes the ring: the producer gets
/// [`Error::Closed`](crate::Error::Closed).
pub struct Consumer(Standalone);

impl Consumer {
    pub(crate) fn new(end: End) -> Result<Self> {
        Standalone::claim(end, Role::Consumer).map(Self)
    }

    /// The number of bytes that can be read now.
    pub fn available(&mut self) -> Result<usize> {
        self.0.require(0)?;
        self.0.end.refresh()?;
        Ok(self.0.end.known())
    }

    /// Looks at the next `len` bytes, or fails with [`Error::WouldBlock`](crate::Error::WouldBlock).
    /// If the producer has closed and fewer are left, it fails with `Closed`; those can still be read.
    #[inline]
    pub fn read(&mut self, len: usize) -> Result<Reading<'_>> {
        self.0.require(len)?;
        Ok(Reading { end: &mut self.0.end, len })
    }

    /// Waits until `len` bytes can be read. `None` waits for ever.
    pub fn wait_for_data(&mut self, len: usize, timeout: Option<Duration>) -> Result<()> {
        self.0.wait(len, timeout)
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer").field("cursor", &self.0.end.cursor()).finish_non_exhaustive()
    }
}

/// Bytes in a ring, to read in place. Dropping it without [`Reading::commit`] leaves them in the ring.
#[must_use = "the bytes stay in the ring until the reading is committed"]
pub struct Reading<'a> {
    end: &'a mut End,
    len: usize,
}

impl Reading<'_> {
    /// The size in bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether the size is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Fills `into` with the bytes from `offset` on.
    #[inline]
    pub fn read_at(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        check_range(offset, into.len(), self.len)?;
        self.end.data().read(self.end.cursor().wrapping_add(offset as u64), into);
        Ok(())
    }

    /// A copy of all the bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.end.data().append_to(self.end.cursor(), self.len, &mut bytes);
        bytes
    }

    /// The first of [`len`](Self::len) contiguous bytes.
    pub fn as_ptr(&self) -> *const u8 {
        self.end.data().span(self.end.cursor(), self.len)
    }

    /// The bytes as a slice.
    ///
    /// # Safety
    /// The peer maps these bytes too. It must keep to the protocol, and so leave them alone, while the
    /// slice lives.
    pub unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: the span is mapped while `self` borrows the end, and the caller vouches for the peer.
        unsafe { slice::from_raw_parts(self.as_ptr(), self.len) }
    }

    /// Gives the bytes' room back to the producer.
    #[inline]
    pub fn commit(self) {
        if self.end.is_claimed_here() {
            self.end.advance(self.len);
            self.end.publish();
        }
    }
}

impl fmt::Debug for Reading<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reading").field("len", &self.len).finish_non_exhaustive()
    }
}
