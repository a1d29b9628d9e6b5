//! Atomics, shared memory and a futex, as loom models them.

use std::sync::Arc;

use loom::cell::UnsafeCell;
pub use loom::sync::atomic::Ordering;

pub use crate::atomics::{AtomicU32, AtomicU64, fence, futex};

/// The models never fork.
#[derive(Clone, Copy, Debug)]
pub struct Process;

#[expect(missing_docs, reason = "each method mirrors the shipped one")]
impl Process {
    pub fn current() -> Self {
        Self
    }

    pub fn is_current(self) -> bool {
        true
    }
}

/// No model reads a wake-up's time.
pub fn stamp() -> u32 {
    0
}

/// An hour passes between any two readings, so whatever can be due is.
pub fn coarse_millis() -> u64 {
    thread_local!(static NOW: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    NOW.replace(NOW.get() + 3_600_000)
}

/// Marks what may live in shared memory.
///
/// # Safety
/// The models rely on nothing; the trait is unsafe because the shipped one is.
pub unsafe trait Shareable {}

/// A value that the modelled processes share.
pub type Shared<T> = Arc<T>;

/// A ring's data, with every byte checked for races. Clones share the bytes.
#[derive(Clone)]
pub struct Bytes(Arc<[UnsafeCell<u8>]>, u64, Option<Arc<[loom::sync::atomic::AtomicU64]>>);

// SAFETY: loom runs one thread at a time, and fails the model on any unordered access.
unsafe impl Send for Bytes {}
// SAFETY: as above.
unsafe impl Sync for Bytes {}

#[expect(missing_docs, reason = "each method mirrors the shipped one")]
impl Bytes {
    pub fn new(capacity: usize) -> Self {
        Self((0..capacity).map(|_| UnsafeCell::new(0)).collect(), 0, None)
    }

    /// For a reader that may race with the writer, and checks afterwards. Accesses are of whole words, and
    /// each word that is read may be old or new.
    pub fn racing(capacity: usize) -> Self {
        let words = (0..capacity / 8).map(|_| loom::sync::atomic::AtomicU64::new(0)).collect();
        Self(Self::new(capacity).0, 0, Some(words))
    }

    pub fn capacity(&self) -> usize {
        self.0.len()
    }

    pub fn usable(&self) -> usize {
        self.capacity()
    }

    pub fn open<E>(&mut self) -> Result<(), E> {
        Ok(())
    }

    pub fn set_origin(&mut self, position: u64) {
        self.1 = position;
    }

    /// A model's ring is all one page, so all of it goes.
    pub fn discard_past(&self, _kept: usize) {
        self.write(0, &vec![0; self.capacity()]);
    }

    fn cell(&self, position: u64, offset: usize) -> &UnsafeCell<u8> {
        &self.0[(position.wrapping_sub(self.1) as usize).wrapping_add(offset) % self.0.len()]
    }

    pub fn span(&self, _position: u64, _len: usize) -> *mut u8 {
        panic!("a raw pointer would escape loom's tracking")
    }

    pub fn write(&self, position: u64, from: &[u8]) {
        if let Some(words) = &self.2 {
            return (position as usize / 8..).zip(from.chunks(8)).for_each(|(index, word)| {
                words[index % words.len()]
                    .store(u64::from_le_bytes(word.try_into().unwrap()), Ordering::Relaxed);
            });
        }
        for (offset, &byte) in from.iter().enumerate() {
            // SAFETY: loom has checked that nothing else accesses the cell.
            self.cell(position, offset).with_mut(|cell| unsafe { *cell = byte });
        }
    }

    pub fn read(&self, position: u64, into: &mut [u8]) {
        if let Some(words) = &self.2 {
            return (position as usize / 8..).zip(into.chunks_mut(8)).for_each(|(index, word)| {
                word.copy_from_slice(
                    &words[index % words.len()].load(Ordering::Relaxed).to_le_bytes()[..word.len()],
                );
            });
        }
        for (offset, byte) in into.iter_mut().enumerate() {
            // SAFETY: loom has checked that nothing writes the cell.
            *byte = self.cell(position, offset).with(|cell| unsafe { *cell });
        }
    }

    pub fn append_to(&self, position: u64, len: usize, into: &mut Vec<u8>) {
        let start = into.len();
        into.resize(start + len, 0);
        self.read(position, &mut into[start..]);
    }

    pub fn read_word(&self, position: u64) -> u64 {
        let mut word = [0; 8];
        self.read(position & !7, &mut word);
        u64::from_le_bytes(word)
    }

    pub fn prefetch(&self, _position: u64) {}
}
