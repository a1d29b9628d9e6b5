//! The floor: one cache line each way, and nothing else.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{hint, thread};

use crossbeam_utils::CachePadded;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use shmpipe::ring::Ring;

use crate::result::Result;

pub const PAYLOAD: usize = 8;

/// Relaxed throughout: the word is the whole message.
type Line = CachePadded<AtomicU64>;

pub struct Floor {
    inbox: &'static Line,
    outbox: &'static Line,
    seen: u64,
    one_core: bool,
}

impl Floor {
    pub fn create(one_core: bool) -> Result<(Self, OwnedFd)> {
        // A ring's data segment is zeroed shared memory, in whichever backing works here.
        let [_, fd] = Ring::new(64 << 10)?.to_fds()?;
        let [inbox, outbox] = map(&fd)?;
        Ok((Self { inbox, outbox, seen: 0, one_core }, fd))
    }

    pub fn attach(fd: &OwnedFd, one_core: bool) -> Result<Self> {
        let [outbox, inbox] = map(fd)?;
        Ok(Self { inbox, outbox, seen: 0, one_core })
    }

    /// The message must differ from the one before, as stamped ones do.
    #[inline]
    pub fn send(&self, message: &[u8]) -> Result {
        self.outbox.store(u64::from_ne_bytes(message.try_into()?), Relaxed);
        Ok(())
    }

    #[inline]
    pub fn receive(&mut self, into: &mut [u8]) -> Result {
        let mut start = None;
        while start.is_none_or(|start: Instant| start.elapsed() < Duration::from_secs(30)) {
            for _ in 0..100_000 {
                let word = self.inbox.load(Relaxed);
                if word != self.seen {
                    self.seen = word;
                    into.copy_from_slice(&word.to_ne_bytes());
                    return Ok(());
                }
                if self.one_core { thread::yield_now() } else { hint::spin_loop() }
            }
            start.get_or_insert_with(Instant::now);
        }
        Err("the other process has stopped answering".into())
    }
}

fn map(fd: &OwnedFd) -> Result<&'static [Line; 2]> {
    let (len, access) = (size_of::<[Line; 2]>().try_into()?, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    // SAFETY: a new, page-aligned mapping of a longer file, never unmapped, and any bytes are valid atomics.
    Ok(unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, fd, 0)?.cast().as_ref() })
}
