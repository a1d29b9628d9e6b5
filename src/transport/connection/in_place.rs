//! A message that is read where it lies.

use std::{fmt, slice};

use super::attachments::Incoming;
use crate::error::Result;
use crate::ring::standalone::check_range;
use crate::transport::frames::{Reader, Whole};

/// A received message that has not been copied out. Dropping it gives its room back to the sender.
///
/// A message that was reserved, or is small, lies in the ring. One that came in chunks has been put
/// together in private memory.
///
/// ```
/// let (mut here, mut there) = shmpipe::Connection::pair()?;
/// let mut reservation = here.reserve(5)?;
/// reservation.write_at(0, b"hello")?;
/// reservation.commit();
///
/// let mut tail = [0; 2];
/// there.recv_in_place()?.read_at(3, &mut tail)?;
/// assert_eq!(&tail, b"lo");
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub struct Message<'a> {
    reader: &'a mut Reader<Incoming>,
    /// The message, unless it lies in the ring.
    assembled: Option<Vec<u8>>,
    len: usize,
}

impl<'a> Message<'a> {
    #[inline]
    pub(in crate::transport) fn new(reader: &'a mut Reader<Incoming>, whole: Whole) -> Self {
        match whole {
            Whole::InRing(len) => Self { reader, assembled: None, len },
            Whole::Assembled => {
                let bytes = std::mem::take(&mut reader.assembled);
                Self { reader, len: bytes.len(), assembled: Some(bytes) }
            }
        }
    }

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
        let end = &self.reader.end;
        match &self.assembled {
            Some(bytes) => into.copy_from_slice(&bytes[offset..][..into.len()]),
            None => end.data().read(end.cursor().wrapping_add(offset as u64), into),
        }
        Ok(())
    }

    /// A copy of all the bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        self.assembled.clone().unwrap_or_else(|| {
            let mut bytes = Vec::new();
            self.reader.end.data().append_to(self.reader.end.cursor(), self.len, &mut bytes);
            bytes
        })
    }

    /// The first of [`len`](Self::len) contiguous bytes.
    pub fn as_ptr(&self) -> *const u8 {
        match &self.assembled {
            Some(bytes) => bytes.as_ptr(),
            None => self.reader.end.data().span(self.reader.end.cursor(), self.len),
        }
    }

    /// The bytes as a slice.
    ///
    /// # Safety
    /// The peer maps these bytes too. It must keep to the protocol, and so leave them alone, while the
    /// slice lives.
    pub unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: the bytes stay in place while `self` lives, and the caller vouches for the peer.
        unsafe { slice::from_raw_parts(self.as_ptr(), self.len) }
    }
}

impl Drop for Message<'_> {
    #[inline]
    fn drop(&mut self) {
        /// A buffer up to this size is kept for the next message.
        const KEPT: usize = 4 << 20;
        match self.assembled.take() {
            Some(mut bytes) if bytes.capacity() <= KEPT => {
                bytes.clear();
                self.reader.assembled = bytes;
            }
            None if self.reader.end.is_claimed_here() => self.reader.consume(self.len),
            _ => {}
        }
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message").field("len", &self.len).finish_non_exhaustive()
    }
}
