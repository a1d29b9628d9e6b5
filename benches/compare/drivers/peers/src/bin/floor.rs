//! What the hardware allows: a cache line each way, and a ring with no frames, checks or sleep.

use std::cell::UnsafeCell;
use std::hint::spin_loop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use anyhow::{Result, bail, ensure};
use harness::{Blocking, Job, Link, payload, shared_zeroed};

/// A word alone on a pair of cache lines, which the processor may fetch together.
#[repr(align(128))]
struct Word(AtomicU64);

/// The message is the word. Each differs from the one before, which announces it.
#[derive(Clone, Copy)]
struct Line {
    inbox: &'static Word,
    outbox: &'static Word,
    seen: u64,
}

impl Blocking for Line {
    type Link = Self;

    fn prepare(job: &Job) -> Result<Self> {
        ensure!(job.size == 8, "the floor carries 8 bytes");
        // SAFETY: two atomics.
        let [inbox, outbox] = unsafe { shared_zeroed::<[Word; 2]>()? };
        Ok(Self { inbox, outbox, seen: 0 })
    }

    fn listen(self, _: &Job) -> Result<impl FnMut() -> Result<Self>> {
        Ok(move || Ok(Self { inbox: self.outbox, outbox: self.inbox, ..self }))
    }

    fn connect(&mut self, _: &Job) -> Result<Self> {
        Ok(*self)
    }
}

impl Link for Line {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        // Release: pairs with the load in `recv`.
        self.outbox.0.store(payload::number(message), Release);
        Ok(())
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        self.seen = self.inbox.wait_for(|word| word != self.seen);
        message.copy_from_slice(&self.seen.to_ne_bytes());
        Ok(())
    }
}

impl Word {
    fn wait_for(&self, wanted: impl Fn(u64) -> bool) -> u64 {
        loop {
            // Acquire: pairs with the other side's store to this word.
            let word = self.0.load(Acquire);
            if wanted(word) {
                return word;
            }
            spin_loop();
        }
    }
}

const CAPACITY: usize = 1 << 20;

#[repr(C)]
struct Lane {
    data: UnsafeCell<[u8; CAPACITY]>,
    written: Word,
    read: Word,
}

/// One side of a lane: its own cursor, and how far it may go without a look at the other's.
#[derive(Clone, Copy)]
struct Cursor {
    lane: &'static Lane,
    at: u64,
    limit: u64,
}

impl Cursor {
    /// Waits until `other` plus `lead` allows `len` more bytes, and moves past them.
    fn claim(&mut self, len: usize, other: &Word, lead: u64) -> *mut u8 {
        let offset = self.at as usize % CAPACITY;
        assert!(offset + len <= CAPACITY, "chunks divide the capacity");
        self.at += len as u64;
        if self.limit < self.at {
            self.limit = other.wait_for(|cursor| cursor + lead >= self.at) + lead;
        }
        self.lane.data.get().cast::<u8>().wrapping_add(offset)
    }
}

#[derive(Clone, Copy)]
struct Ring {
    inbox: Cursor,
    outbox: Cursor,
}

impl Blocking for Ring {
    type Link = Self;

    fn prepare(_: &Job) -> Result<Self> {
        // SAFETY: bytes and atomics.
        let cursor = || unsafe { shared_zeroed() }.map(|lane| Cursor { lane, at: 0, limit: 0 });
        Ok(Self { inbox: cursor()?, outbox: cursor()? })
    }

    fn listen(self, _: &Job) -> Result<impl FnMut() -> Result<Self>> {
        Ok(move || Ok(Self { inbox: self.outbox, outbox: self.inbox }))
    }

    fn connect(&mut self, _: &Job) -> Result<Self> {
        Ok(*self)
    }
}

impl Link for Ring {
    fn send(&mut self, message: &[u8]) -> Result<()> {
        let lane = self.outbox.lane;
        for chunk in message.chunks(CAPACITY / 4) {
            let place = self.outbox.claim(chunk.len(), &lane.read, CAPACITY as u64);
            // SAFETY: `claim` returned that many bytes of the lane, which the reader is done with.
            unsafe { place.copy_from_nonoverlapping(chunk.as_ptr(), chunk.len()) };
            // Release: pairs with the reader's `claim`.
            lane.written.0.store(self.outbox.at, Release);
        }
        Ok(())
    }

    fn recv(&mut self, message: &mut Vec<u8>) -> Result<()> {
        let lane = self.inbox.lane;
        for chunk in message.chunks_mut(CAPACITY / 4) {
            let place = self.inbox.claim(chunk.len(), &lane.written, 0);
            // SAFETY: `claim` returned that many bytes of the lane, which the writer is done with.
            unsafe { place.copy_to_nonoverlapping(chunk.as_mut_ptr(), chunk.len()) };
            // Release: pairs with the writer's `claim`.
            lane.read.0.store(self.inbox.at, Release);
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let job = Job::from_args()?;
    match job.case.as_str() {
        "line" => harness::run::<Line>(&job),
        "ring" => harness::run::<Ring>(&job),
        other => bail!("no case {other:?}: expected line or ring"),
    }
}
