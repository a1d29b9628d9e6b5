//! Where each chunk of a queue's endless stream of bytes lies.
//!
//! A chunk gets one of a few hot slots, which are used again and again, if its slot is free when the
//! producer reaches it. Otherwise it is cold: it lies in a sparse file, at a place of its own, until the
//! consumer has passed it. So a queue that keeps up allocates nothing, and a backlog can have any size.

use std::ops::Range;

use crate::sys::shim::AtomicU64;
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};

#[repr(C)]
pub(crate) struct Chunks<const SLOTS: usize> {
    /// Every chunk below this one has been read, and its memory given back.
    released: AtomicU64,
    /// One more than the chunk in each slot. Relaxed: the commit of an item orders it, like the bytes.
    slots: [AtomicU64; SLOTS],
}

impl<const SLOTS: usize> Default for Chunks<SLOTS> {
    fn default() -> Self {
        Self { released: AtomicU64::default(), slots: std::array::from_fn(|_| AtomicU64::default()) }
    }
}

impl<const SLOTS: usize> Chunks<SLOTS> {
    #[inline]
    pub(crate) fn released(&self) -> u64 {
        // Acquire: pairs with `release`, so that a slot is overwritten only after it was read.
        self.released.load(Acquire)
    }

    /// The producer is about to write the first byte of `chunk`. It may do so again after a failed put.
    pub(crate) fn begin(&self, chunk: u64) {
        let slot = &self.slots[chunk as usize % SLOTS];
        if slot.load(Relaxed) <= self.released() {
            slot.store(chunk + 1, Relaxed);
        }
    }

    /// The slot of a chunk that was begun and is not yet released, or `None` if it is cold.
    #[inline]
    pub(crate) fn slot(&self, chunk: u64) -> Option<usize> {
        let index = chunk as usize % SLOTS;
        (self.slots[index].load(Relaxed) == chunk + 1).then_some(index)
    }

    /// The consumer has passed every chunk below `end`. Calls `discard` if any of them is cold.
    #[inline]
    pub(crate) fn release(&self, end: u64, discard: impl FnOnce(Range<u64>)) {
        let passed = self.released()..end;
        if !passed.is_empty() {
            if passed.clone().take(SLOTS + 1).any(|chunk| self.slot(chunk).is_none()) {
                discard(passed);
            }
            // Release: pairs with `released`.
            self.released.store(end, Release);
        }
    }
}
