//! The atomics, shared memory and futex that every lock-free protocol is written against.
//!
//! `loom-tests/` compiles the protocols' source files against a model with the same names.

use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};

pub(crate) use super::clock::{coarse_millis, stamp};
pub(crate) use super::futex;
use super::memory::mapping::Mapping;
pub(crate) use super::memory::ring_bytes::Bytes;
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
        Self::map_with(segment, Mapping::new)
    }

    /// As [`Shared::map`], for less: a core dump includes the page.
    pub(crate) fn map_header(segment: &Segment) -> Result<Self> {
        Self::map_with(segment, Mapping::header)
    }

    /// For a caller that only loads: any store would raise `SIGSEGV`.
    pub(crate) fn map_read_only(segment: &Segment) -> Result<Self> {
        Self::map_with(segment, Mapping::read_only)
    }

    fn map_with(segment: &Segment, map: fn(BorrowedFd<'_>, usize) -> Result<Mapping>) -> Result<Self> {
        let (len, needed) = (segment.len(), size_of::<T>());
        if len < needed {
            return Err(Error::Protocol(format!("the peer's segment is short: {len} bytes, not {needed}")));
        }
        let mapping = Arc::new(map(segment.as_fd(), needed)?);
        Ok(Self { start: mapping.as_ptr().cast(), mapping, owns: PhantomData })
    }

    /// The `T` that follows the first. A mapping is whole pages, so it is mapped too.
    pub(crate) fn second(&self) -> Self {
        const { assert!(2 * size_of::<T>() <= 4096) };
        Self { start: self.mapping.as_ptr().cast::<T>().wrapping_add(1), ..self.clone() }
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
