//! A ring's data, as mapped memory.

use std::os::fd::AsFd;
use std::ptr;
use std::sync::Arc;

use super::copy::{copy, snapshot};
use super::mapping::{Mapping, page_size};
use super::segment::Segment;
use crate::error::Result;

/// A ring's data, mapped twice so that every span is contiguous. Positions wrap.
///
/// A peer can write it at any time, so bytes are only ever copied in and out, never borrowed.
pub(crate) struct Bytes {
    start: *mut u8,
    capacity: usize,
    /// The capacity once the bytes are open, and zero before.
    usable: usize,
    /// A position that lies at the start of the data.
    origin: u64,
    place: Place,
    /// Not so for a file in `/dev/shm`, where touching a hole can raise `SIGBUS`.
    may_have_holes: bool,
}

enum Place {
    Unmapped(Arc<Segment>),
    Mapped(Mapping),
}

// SAFETY: `start` points into the mapping, which any thread may use and unmap.
unsafe impl Send for Bytes {}
// SAFETY: as above.
unsafe impl Sync for Bytes {}

impl Bytes {
    /// The segment's size must be a power of two, and at least a page.
    pub(crate) fn map(segment: &Segment) -> Result<Self> {
        let mut bytes = Self::reserve(segment, 0, segment.len())?;
        bytes.open().map(|()| bytes)
    }

    /// As [`Bytes::map`], for a caller that never writes.
    pub(crate) fn map_read_only(segment: &Segment) -> Result<Self> {
        let mut bytes = Self::reserve(segment, 0, segment.len())?;
        bytes.open_for(false).map(|()| bytes)
    }

    /// Maps `capacity` bytes from `offset`, which no one can touch or commit before [`Bytes::open`].
    pub(crate) fn reserve(segment: &Segment, offset: usize, capacity: usize) -> Result<Self> {
        assert!(offset + capacity <= segment.len());
        let mapping = Mapping::mirrored(segment.as_fd(), offset, capacity)?;
        Ok(Self::closed(Place::Mapped(mapping), capacity, segment.is_sealed()))
    }

    /// Puts even the mapping off until [`Bytes::open`].
    pub(crate) fn unmapped(segment: &Arc<Segment>) -> Self {
        Self::closed(Place::Unmapped(segment.clone()), segment.len(), segment.is_sealed())
    }

    fn closed(place: Place, capacity: usize, may_have_holes: bool) -> Self {
        Self { start: ptr::dangling_mut(), capacity, usable: 0, origin: 0, place, may_have_holes }
    }

    /// Reserved bytes with another capacity, which the caller knows their segment to have room for.
    pub(crate) fn resized(self, capacity: usize) -> Result<Self> {
        match &self.place {
            Place::Mapped(mapping) if capacity != self.capacity => Ok(Self::closed(
                Place::Mapped(mapping.mirrored_again(capacity)?),
                capacity,
                self.may_have_holes,
            )),
            _ => Ok(self),
        }
    }

    /// Makes the bytes usable.
    pub(crate) fn open(&mut self) -> Result<()> {
        self.open_for(true)
    }

    fn open_for(&mut self, is_writable: bool) -> Result<()> {
        if let Place::Unmapped(segment) = &self.place {
            self.place = Place::Mapped(Mapping::mirrored(segment.checked_fd()?, 0, self.capacity)?);
        }
        if let Place::Mapped(mapping) = &self.place {
            mapping.allow_access(is_writable)?;
            (self.start, self.usable) = (mapping.as_ptr(), self.capacity);
        }
        Ok(())
    }

    pub(crate) fn prefer_local_node(&self) {
        if let Place::Mapped(mapping) = &self.place {
            mapping.prefer_local_node();
        }
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The capacity once the bytes are open, and zero before.
    #[inline]
    pub(crate) fn usable(&self) -> usize {
        self.usable
    }

    /// Puts `position`, rounded down to a word, at the start of the data.
    #[inline]
    pub(crate) fn set_origin(&mut self, position: u64) {
        self.origin = position & !7;
    }

    /// Gives back the pages past the first `kept` bytes of the data. Nothing unread may lie there.
    pub(crate) fn discard_past(&self, kept: usize) {
        if let (Place::Mapped(mapping), true) = (&self.place, self.may_have_holes) {
            mapping.discard(kept.next_multiple_of(page_size()).min(self.capacity)..self.capacity);
        }
    }

    /// The start of `len` mapped bytes.
    #[inline]
    pub(crate) fn span(&self, position: u64, len: usize) -> *mut u8 {
        assert!(len <= self.usable);
        self.start.wrapping_add(position.wrapping_sub(self.origin) as usize & (self.capacity - 1))
    }

    #[inline]
    pub(crate) fn write(&self, position: u64, from: &[u8]) {
        // SAFETY: the span is mapped, and no safe reference points into it.
        unsafe { copy(from.as_ptr(), self.span(position, from.len()), from.len()) };
    }

    #[inline]
    pub(crate) fn read(&self, position: u64, into: &mut [u8]) {
        // SAFETY: as in `write`. A racing peer can change which bytes arrive, and all are valid.
        unsafe { snapshot(self.span(position, into.len()), into.as_mut_ptr(), into.len()) };
    }

    #[inline]
    pub(crate) fn append_to(&self, position: u64, len: usize, into: &mut Vec<u8>) {
        into.reserve(len);
        // SAFETY: as in `read`; `reserve` made room, and the copy initialises what `set_len` adds.
        unsafe {
            snapshot(self.span(position, len), into.as_mut_ptr().add(into.len()), len);
            into.set_len(into.len() + len);
        }
    }

    /// Starts to fetch the cache line at `position`, where the processor can.
    #[inline]
    pub(crate) fn prefetch(&self, position: u64) {
        let _line = self.span(position, 0);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch never faults, and changes no memory.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_line.cast());
        }
    }

    /// Reads the aligned word that holds `position` exactly once, so that a check of it stays true.
    #[inline]
    pub(crate) fn read_word(&self, position: u64) -> u64 {
        // SAFETY: the span is mapped and aligned.
        u64::from_le(unsafe { self.span(position & !7, 8).cast::<u64>().read_volatile() })
    }
}
