//! Buffers that nobody can change.

use std::ops::{Deref, Range, RangeBounds};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::{fmt, io};

use super::range::part_of;
use crate::error::{Error, Result};
use crate::sys::arena::sealed::Sealed;
use crate::sys::fd::untrusted::UntrustedFd;

/// Bytes in shared memory that nobody can change, and that therefore read as a plain `&[u8]`.
///
/// Each has a memfd of its own, sealed against writing and resizing; a receiver checks the seals. It
/// costs a descriptor and a mapping in each holder, and shows a receiver nothing but its own bytes.
///
/// ```
/// let frozen = shmpipe::FrozenBuffer::copy_from_slice(b"weights")?;
/// assert_eq!(&frozen[..], b"weights");
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct FrozenBuffer {
    file: Arc<Sealed>,
    range: Range<usize>,
}

impl FrozenBuffer {
    /// Seals a copy of `bytes`.
    pub fn copy_from_slice(bytes: &[u8]) -> Result<Self> {
        Self::create(bytes.len(), |file| file.write_all(bytes))
    }

    /// A handle to a part of it. It fails if `range` is out of bounds. Sending it sends the whole file.
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Result<Self> {
        Ok(Self { file: self.file.clone(), range: part_of(&self.range, range)? })
    }

    pub(in crate::buffer) fn create(
        len: usize,
        fill: impl FnOnce(&mut dyn io::Write) -> io::Result<()>,
    ) -> Result<Self> {
        Ok(Self { file: Arc::new(Sealed::create(len, fill)?), range: 0..len })
    }

    /// Checks what a peer sent.
    pub(in crate::buffer) fn adopt(fd: UntrustedFd, range: Range<usize>) -> Result<Self> {
        let file = Sealed::adopt(fd)?;
        if file.bytes().get(range.clone()).is_none() {
            return Err(Error::Protocol("a frozen buffer is shorter than its sender says".into()));
        }
        Ok(Self { file: Arc::new(file), range })
    }

    pub(in crate::buffer) fn to_parts(&self) -> Result<(OwnedFd, Range<usize>)> {
        Ok((self.file.duplicate_fd()?, self.range.clone()))
    }
}

impl Deref for FrozenBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.file.bytes()[self.range.clone()]
    }
}

impl AsRef<[u8]> for FrozenBuffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for FrozenBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FrozenBuffer").field("len", &self.len()).finish()
    }
}
