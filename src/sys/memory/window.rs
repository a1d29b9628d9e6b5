//! A mapped part of a sparse file, usable only as far as it has been needed.
//!
//! `mlockall` commits every page that a process may touch. So the rest of a window is mapped with no access.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, mprotect, munmap};

use super::copy::snapshot;
use super::mapping::page_size;
use crate::error::{During, Result};

const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);
/// A multiple of every page size.
const STEP: usize = 256 << 10;

/// Other processes can write it at any time, so its bytes are only ever copied, never borrowed.
#[derive(Debug)]
pub(crate) struct Window {
    start: NonNull<u8>,
    len: usize,
    /// How many bytes can be accessed. It only grows.
    usable: AtomicUsize,
}

// SAFETY: a window is only an address range, into which no reference but to atomics points.
unsafe impl Send for Window {}
// SAFETY: as above.
unsafe impl Sync for Window {}

impl Window {
    /// Maps a part of which nothing is usable before [`Window::extend_to`].
    pub(crate) fn new(file: BorrowedFd<'_>, offset: u64, len: usize) -> Result<Self> {
        Self::map(file, offset, len, ProtFlags::PROT_NONE, MapFlags::empty())
    }

    /// Maps a part with all its pages, which costs far less than a fault for each.
    pub(crate) fn populated(file: BorrowedFd<'_>, offset: u64, len: usize) -> Result<Self> {
        Self::map(file, offset, len, READ_WRITE, MapFlags::MAP_POPULATE)
    }

    fn map(
        file: BorrowedFd<'_>,
        offset: u64,
        len: usize,
        access: ProtFlags,
        flags: MapFlags,
    ) -> Result<Self> {
        let start = NonZeroUsize::new(len).ok_or(Errno::EINVAL).and_then(|len| {
            // SAFETY: the kernel picks an unused range, so no existing memory changes.
            unsafe { mmap(None, len, access, flags | MapFlags::MAP_SHARED, file, offset as libc::off_t) }
        });
        let start = start.during("map shared memory")?;
        // A core dump would commit every hole.
        // SAFETY: the range is the new mapping, and no contents change.
        let _ = unsafe { madvise(start, len, MmapAdvise::MADV_DONTDUMP) };
        Ok(Self { start: start.cast(), len, usable: if access.is_empty() { 0 } else { len }.into() })
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn usable(&self) -> usize {
        // Acquire: pairs with `extend`.
        self.usable.load(Acquire)
    }

    /// Makes at least the first `end` bytes usable.
    #[inline]
    pub(crate) fn extend_to(&self, end: usize) -> Result<()> {
        if end <= self.usable() { Ok(()) } else { self.extend(end) }
    }

    #[cold]
    fn extend(&self, end: usize) -> Result<()> {
        // Some way ahead, so that the number of calls grows only with the logarithm of the size.
        let end = (end + self.usable() / 4).next_multiple_of(STEP).min(self.len);
        // SAFETY: the range is within this mapping, and only gains access.
        unsafe { mprotect(self.start.cast(), end, READ_WRITE) }.during("map shared memory")?;
        // Release: pairs with `usable`.
        self.usable.fetch_max(end, Release);
        Ok(())
    }

    /// The usable part.
    #[inline]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the range is accessible and page-aligned, and any bytes are a valid atomic.
        unsafe { slice::from_raw_parts(self.start.as_ptr().cast(), self.usable() / 8) }
    }

    /// The start of `len` usable bytes.
    #[inline]
    pub(crate) fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset.checked_add(len).is_some_and(|end| end <= self.usable()));
        self.start.as_ptr().wrapping_add(offset)
    }

    pub(crate) fn offset_of(&self, address: usize) -> Option<usize> {
        address.checked_sub(self.start.addr().get()).filter(|&offset| offset <= self.len)
    }

    #[inline]
    pub(crate) fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: the span is accessible, and no safe reference points into it.
        unsafe { snapshot(from.as_ptr(), self.span(offset, from.len()), from.len()) };
    }

    #[inline]
    pub(crate) fn read(&self, offset: usize, into: &mut [u8]) {
        // SAFETY: as in `write`. A racing writer can change which bytes arrive, and all are valid.
        unsafe { snapshot(self.span(offset, into.len()), into.as_mut_ptr(), into.len()) };
    }

    #[inline]
    pub(crate) fn append_to(&self, offset: usize, len: usize, into: &mut Vec<u8>) {
        into.reserve(len);
        // SAFETY: as in `read`; the copy initialises what `set_len` adds.
        unsafe {
            snapshot(self.span(offset, len), into.spare_capacity_mut().as_mut_ptr().cast(), len);
            into.set_len(into.len() + len);
        }
    }

    /// Copies a range of a window on another file to `offset`.
    pub(crate) fn copy_from(&self, offset: usize, source: &Self, range: Range<usize>) {
        let len = range.len();
        // SAFETY: as in `read`, for both spans.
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
        // Older kernels want the range to be writable.
        if pages.is_empty() || self.extend_to(pages.end).is_err() {
            return None;
        }
        let start = NonNull::new(self.span(pages.start, pages.len()))?.cast();
        // SAFETY: the span is mapped, and stays so; to its readers this is a write of zeros.
        unsafe { madvise(start, pages.len(), MmapAdvise::MADV_REMOVE) }.is_ok().then_some(pages)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: the range came from mmap, and every view of it borrows `self`.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}
