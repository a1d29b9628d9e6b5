//! The processes that share one segment, and which of them live.
//!
//! A process shows that it lives by locking one byte of the segment, through an open file description
//! that nobody else has. The kernel drops that lock when the process ends, however it ends. No process
//! id is involved, so PID namespaces and the reuse of ids change nothing.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::protocol::caller::{NO_PROCESS, Participant};
use crate::error::{Error, Result};
use crate::sys::fd::checked::{CheckedFd, closed_by_the_program};
use crate::sys::files::{KeptOpen, is_byte_locked, lock_byte, reopen};
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::process::per_process::ForkLocal;
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{AtomicU32, AtomicU64};

/// The version of every layout in this module. Any change to one needs a new number.
const VERSION: u32 = 1;

/// What every segment of this module starts with. Relaxed throughout: passing the descriptor orders the
/// first two words, and the kernel checks numbers drawn from the third.
#[repr(C)]
pub(super) struct Preamble {
    magic: AtomicU64,
    version: AtomicU32,
    joined: AtomicU32,
}

impl Preamble {
    pub(super) fn write(&self, magic: [u8; 8]) {
        self.magic.store(u64::from_ne_bytes(magic), Relaxed);
        self.version.store(VERSION, Relaxed);
    }

    pub(super) fn check(&self, magic: [u8; 8], what: &str) -> Result<()> {
        if self.magic.load(Relaxed) != u64::from_ne_bytes(magic) {
            return Err(Error::InvalidData(format!("the descriptor is not that of {what}")));
        }
        match self.version.load(Relaxed) {
            VERSION => Ok(()),
            other => Err(Error::InvalidData(format!(
                "the descriptor is that of {what} in format {other}, and this release reads format {VERSION}"
            ))),
        }
    }
}

/// Checks a descriptor that came from another process.
pub(super) fn adopt(fd: OwnedFd) -> Result<Segment> {
    Segment::adopt(fd, Backing::Memfd.effective())
}

/// A segment, and the processes that use it.
pub(super) struct Participants {
    pub(super) file: Arc<CheckedFd>,
    /// This process's number, and the lock on that byte.
    joined: ForkLocal<(u32, KeptOpen)>,
}

impl Participants {
    pub(super) fn new(segment: Segment) -> Self {
        Self { file: Arc::new(CheckedFd::new(segment.into())), joined: ForkLocal::new() }
    }

    /// This process as a participant. It joins on its first call, and a forked child on its own first call.
    #[inline]
    pub(super) fn me(&self, preamble: &Preamble) -> Result<ThisProcess<'_>> {
        let &(number, _) = self.joined.get_or_build(|| self.join(preamble))?;
        Ok(ThisProcess { number, participants: self })
    }

    fn join(&self, preamble: &Preamble) -> Result<(u32, KeptOpen)> {
        let mut number = 0;
        let lock = KeptOpen::open(|| {
            // A duplicate would share its description, and so its locks, with every holder of the file.
            let description = reopen(self.file.get()?)?;
            // A number is taken only if the count has gone all the way round, or was overwritten.
            for _ in 0..4096 {
                number = preamble.joined.fetch_add(1, Relaxed) % (NO_PROCESS - 1) + 1;
                if lock_byte(&description, number)? {
                    return Ok(description);
                }
            }
            Err(Error::Protocol("another process has locked the participants' numbers".into()))
        })?;
        Ok((number, lock))
    }

    /// Whether `number` is this process's.
    #[inline]
    pub(super) fn is_mine(&self, number: u32) -> bool {
        self.joined.get().is_some_and(|joined| joined.0 == number)
    }

    /// In doubt it is: a lock is never taken from the living.
    pub(super) fn is_alive(&self, number: u32) -> bool {
        number == NO_PROCESS
            || self.is_mine(number)
            || !self.file.get().is_ok_and(|file| is_byte_locked(file, number) == Ok(false))
    }

    /// Says why a wait for a lock gave up.
    #[cold]
    pub(super) fn explain(&self, error: Error) -> Error {
        if matches!(error, Error::TimedOut) && self.file.is_known_lost() {
            closed_by_the_program()
        } else {
            error
        }
    }
}

/// This process, as a user of one segment.
pub(super) struct ThisProcess<'a> {
    number: u32,
    participants: &'a Participants,
}

impl Participant for ThisProcess<'_> {
    #[inline]
    fn number(&self) -> u32 {
        self.number
    }

    fn is_alive(&self, number: u32) -> bool {
        self.participants.is_alive(number)
    }

    fn can_see_deaths(&self) -> bool {
        !self.participants.file.is_known_lost()
    }
}
