//! Atomics, shared memory and a futex, as loom models them.

use std::ops::Deref;
use std::sync::Arc;

use loom::cell::UnsafeCell;
pub use loom::sync::atomic::{AtomicU64, Ordering, fence};
use loom::sync::{Condvar, Mutex};

/// A word, with the kernel's queue of the threads that sleep on it.
#[derive(Debug, Default)]
pub struct AtomicU32 {
    word: loom::sync::atomic::AtomicU32,
    queue: Mutex<()>,
    sleepers: Condvar,
}

impl Deref for AtomicU32 {
    type Target = loom::sync::atomic::AtomicU32;

    fn deref(&self) -> &Self::Target {
        &self.word
    }
}

/// A futex that never times out, so that a lost wake-up shows as a deadlock.
pub mod futex {
    use std::time::Duration;

    use super::{AtomicU32, Ordering};

    /// Sleeps if `word` holds `expected`.
    pub fn wait(word: &AtomicU32, expected: u32, _timeout: Option<Duration>) {
        let queue = word.queue.lock().unwrap();
        // Relaxed: the queue's lock orders this against `wake`, as the kernel's does.
        if word.load(Ordering::Relaxed) == expected {
            drop(word.sleepers.wait(queue).unwrap());
        }
    }

    /// Wakes one sleeper if `count` is 1, and otherwise all.
    pub fn wake(word: &AtomicU32, count: u32) {
        let _queue = word.queue.lock().unwrap();
        if count == 1 { word.sleepers.notify_one() } else { word.sleepers.notify_all() }
    }
}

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

/// Marks what may live in shared memory.
///
/// # Safety
/// The models rely on nothing; the trait is unsafe because the shipped one is.
pub unsafe trait Shareable {}

/// A value that the modelled processes share.
pub type Shared<T> = Arc<T>;

/// A ring's data, with every byte checked for races. Clones share the bytes.
#[derive(Clone)]
pub struct Bytes(Arc<[UnsafeCell<u8>]>);

// SAFETY: loom runs one thread at a time, and fails the model on any unordered access.
unsafe impl Send for Bytes {}
// SAFETY: as above.
unsafe impl Sync for Bytes {}

#[expect(missing_docs, reason = "each method mirrors the shipped one")]
impl Bytes {
    pub fn new(capacity: usize) -> Self {
        Self((0..capacity).map(|_| UnsafeCell::new(0)).collect())
    }

    pub fn capacity(&self) -> usize {
        self.0.len()
    }

    fn cell(&self, position: u64, offset: usize) -> &UnsafeCell<u8> {
        &self.0[(position as usize).wrapping_add(offset) % self.0.len()]
    }

    pub fn span(&self, _position: u64, _len: usize) -> *mut u8 {
        panic!("a raw pointer would escape loom's tracking")
    }

    pub fn write(&self, position: u64, from: &[u8]) {
        for (offset, &byte) in from.iter().enumerate() {
            // SAFETY: loom has checked that nothing else accesses the cell.
            self.cell(position, offset).with_mut(|cell| unsafe { *cell = byte });
        }
    }

    pub fn read(&self, position: u64, into: &mut [u8]) {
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
