//! An arena's mapping: a table of atomic words, then the bytes of its buffers.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::slice;
use std::sync::atomic::AtomicU64;

use crate::error::Result;
use crate::sys::memory::copy::snapshot;
use crate::sys::memory::mapping::{Mapping, page_size};

/// Other processes can write it at any time, so its bytes are only ever copied, never borrowed.
#[derive(Debug)]
pub(crate) struct Region {
    mapping: Mapping,
    table_len: usize,
}

impl Region {
    /// Maps `len` bytes, of which the first `table_len` are the table. The file must be that long.
    pub(crate) fn map(fd: BorrowedFd<'_>, table_len: usize, len: usize) -> Result<Self> {
        assert!(table_len <= len);
        Ok(Self { mapping: Mapping::new(fd, len)?, table_len })
    }

    #[inline]
    pub(crate) fn table(&self) -> &[AtomicU64] {
        // SAFETY: the range is mapped and page-aligned, and any bytes are a valid atomic.
        unsafe { slice::from_raw_parts(self.mapping.as_ptr().cast(), self.table_len / 8) }
    }

    /// The offsets at which buffers may lie.
    #[inline]
    pub(crate) fn data(&self) -> Range<usize> {
        self.table_len..self.mapping.len()
    }

    /// The start of `len` mapped bytes outside the table.
    #[inline]
    pub(crate) fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(
            offset >= self.table_len && offset <= self.mapping.len() && len <= self.mapping.len() - offset
        );
        self.mapping.as_ptr().wrapping_add(offset)
    }

    pub(crate) fn offset_of(&self, address: usize) -> Option<usize> {
        address.checked_sub(self.mapping.as_ptr().addr()).filter(|&offset| offset <= self.mapping.len())
    }

    #[inline]
    pub(crate) fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: the span is mapped, and no safe reference points into it.
        unsafe { snapshot(from.as_ptr(), self.span(offset, from.len()), from.len()) };
    }

    #[inline]
    pub(crate) fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: as in `write`. A racing writer can change which bytes arrive, and all are valid.
        unsafe { snapshot(self.span(offset, into.len()), into.as_mut_ptr(), into.len()) };
    }

    /// Copies a range of another arena to `offset`.
    pub(crate) fn copy_from(&self, offset: usize, source: &Self, range: Range<usize>) {
        let len = range.len();
        // SAFETY: both spans are mapped, and no safe reference points into either.
        unsafe { snapshot(source.span(range.start, len), self.span(offset, len), len) };
    }

    pub(crate) fn fill(&self, range: Range<usize>, byte: u8) {
        // SAFETY: as in `write`.
        unsafe { self.span(range.start, range.len()).write_bytes(byte, range.len()) };
    }

    /// Gives the whole pages in `range` back to the system, and returns the part that is now zero.
    pub(crate) fn punch(&self, range: Range<usize>) -> Option<Range<usize>> {
        let page = page_size();
        let pages = range.start.next_multiple_of(page)..range.end / page * page;
        if pages.is_empty() {
            return None;
        }
        let start = self.span(pages.start, pages.len());
        // SAFETY: the span is mapped, and stays so; to its readers this is a write of zeros.
        (unsafe { libc::madvise(start.cast(), pages.len(), libc::MADV_REMOVE) } == 0).then_some(pages)
    }
}
