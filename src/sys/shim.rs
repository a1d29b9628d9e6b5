//! The atomics, shared memory and futex that every lock-free protocol is written against.
//!
//! `loom-tests/` compiles the protocols' source files against a model with the same names.

use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};

pub(crate) use super::futex;
use super::memory::copy::snapshot;
use super::memory::mapping::Mapping;
use super::memory::segment::Segment;
pub(crate) use super::process::fork::Process;
use crate::error::{Error, Result};

/// A type that can live in memory which other processes write.
///
/// # Safety
/// It must be `repr(C)` or transparent, hold nothing but atomic integers and padding, and need no more
/// than page alignment.
pub(crate) unsafe trait Shareable: Sync {}

/// A `T` at the start of a segment. Clones share one mapping.
pub(crate) struct Shared<T> {
    // Kept beside the mapping to save a dependent load on every access.
    start: *const T,
    mapping: Arc<Mapping>,
    owns: PhantomData<T>,
}

// SAFETY: it hands out only `&T`, and the mapping may be unmapped from any thread.
unsafe impl<T: Sync> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Shared<T> {}

impl<T: Shareable> Shared<T> {
    pub(crate) fn map(segment: &Segment) -> Result<Self> {
        let (len, needed) = (segment.len(), size_of::<T>());
        if len < needed {
            return Err(Error::Protocol(format!("the peer's segment is short: {len} bytes, not {needed}")));
        }
        let mapping = Arc::new(Mapping::new(segment.as_fd(), needed)?);
        Ok(Self { start: mapping.as_ptr().cast(), mapping, owns: PhantomData })
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self { start: self.start, mapping: self.mapping.clone(), owns: PhantomData }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: `map` checked the size, the mapping lives as long as `self`, and any bytes that a
        // peer writes are a valid `Shareable`.
        unsafe { &*self.start }
    }
}

/// A ring's data segment, mapped twice so that every span is contiguous. Positions wrap.
///
/// A peer can write it at any time, so bytes are only ever copied in and out, never borrowed.
pub(crate) struct Bytes {
    mapping: Mapping,
    capacity: usize,
}

impl Bytes {
    /// The segment's size must be a power of two, and at least a page.
    pub(crate) fn map(segment: &Segment) -> Result<Self> {
        Ok(Self { mapping: Mapping::mirrored(segment.as_fd(), segment.len())?, capacity: segment.len() })
    }

    pub(crate) fn prefer_local_node(&self) {
        self.mapping.prefer_local_node();
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The start of `len` mapped bytes.
    #[inline]
    pub(crate) fn span(&self, position: u64, len: usize) -> *mut u8 {
        assert!(len <= self.capacity);
        self.mapping.as_ptr().wrapping_add(position as usize & (self.capacity - 1))
    }

    #[inline]
    pub(crate) fn write(&self, position: u64, from: &[u8]) {
        // SAFETY: the span is mapped, and no safe reference points into it.
        unsafe { snapshot(from.as_ptr(), self.span(position, from.len()), from.len()) };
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
