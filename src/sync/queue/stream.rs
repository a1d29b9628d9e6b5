//! A queue's endless stream of bytes, laid over one sparse file: the header, the hot slots, then the cold
//! blocks. [`Blocks`] says which block is where.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use crate::error::{Error, Result};
use crate::sync::protocol::blocks::Blocks;
use crate::sys::files::largest_file;
use crate::sys::per_process::PerProcess;
use crate::sys::segment::{Backing, Segment, human_size};
use crate::sys::spool::{self, Window};

const BLOCK: usize = 128 << 10;
pub(super) const SLOTS: usize = 8;
pub(super) const HEADER_BYTES: usize = 3 * BLOCK;
const HOT_BYTES: NonZeroUsize = NonZeroUsize::new(SLOTS * BLOCK).unwrap();
const COLD_START: u64 = (HEADER_BYTES + HOT_BYTES.get()) as u64;
const SMALLEST_FILE: u64 = COLD_START + HOT_BYTES.get() as u64;
/// From this size on, a system call for one piece costs less than mapping its cold block.
const LARGE_PIECE: usize = 16 << 10;

/// The size of a new queue's file.
pub(super) fn file_size() -> Result<usize> {
    // A memfd takes memory only where it is written. A file in /dev/shm is allocated in full.
    let wanted: u64 = if Backing::Memfd.effective() == Backing::Memfd { 1 << 44 } else { 8 << 20 };
    match wanted.min(largest_file()).min(isize::MAX as u64) {
        size @ SMALLEST_FILE.. => Ok(size as usize),
        _ => Err(Error::exhausted(format!(
            "a queue needs a file size limit (RLIMIT_FSIZE) of at least {}; raise it with ulimit -f",
            human_size(SMALLEST_FILE)
        ))),
    }
}

/// The cold block that this process last wrote, or read.
type ColdWindow = PerProcess<Option<(u64, Window)>>;

#[derive(Clone, Copy)]
enum Side {
    Producer,
    Consumer,
}

/// This process's view of the file.
pub(super) struct Storage {
    hot: Window,
    cold: [ColdWindow; 2],
    cold_blocks: u64,
}

impl Storage {
    pub(super) fn map(segment: &Segment) -> Result<Self> {
        let size = segment.len() as u64;
        if size < SMALLEST_FILE {
            return Err(Error::Protocol(format!("the queue's segment is short: {size} bytes")));
        }
        Ok(Self {
            hot: Window::lazy(segment.as_fd(), HEADER_BYTES as u64, HOT_BYTES)?,
            cold: [PerProcess::new(), PerProcess::new()],
            cold_blocks: (size - COLD_START) / BLOCK as u64,
        })
    }
}

/// The stream. The caller holds the lock of the side that it uses.
#[derive(Clone, Copy)]
pub(super) struct Stream<'a> {
    pub(super) storage: &'a Storage,
    pub(super) blocks: &'a Blocks<SLOTS>,
    pub(super) file: BorrowedFd<'a>,
}

impl Stream<'_> {
    /// The end of `len` bytes from `start`, if the file can hold them beside all that is still unread.
    #[inline]
    pub(super) fn end_of(&self, start: u64, len: u64) -> Option<u64> {
        let limit = self.blocks.released().saturating_add(self.storage.cold_blocks);
        start.checked_add(len).filter(|end| end / (BLOCK as u64) < limit)
    }

    pub(super) fn capacity(&self) -> u64 {
        self.storage.cold_blocks * BLOCK as u64
    }

    /// Whether the file has `len` bytes of memory, as it must if they were really written.
    #[inline]
    pub(super) fn could_hold(&self, len: u64) -> Result<bool> {
        Ok(len <= HOT_BYTES.get() as u64 || len <= spool::allocated(self.file)?)
    }

    /// Writes at `position`, and moves it on. It must stay within [`Stream::end_of`].
    #[inline]
    pub(super) fn write(&self, position: &mut u64, mut from: &[u8]) -> Result<()> {
        while !from.is_empty() {
            let (block, offset, len) = next_piece(position, from.len());
            let piece;
            (piece, from) = from.split_at(len);
            if offset == 0 {
                self.blocks.begin(block);
            }
            match self.blocks.slot(block) {
                Some(slot) => self.storage.hot.write(slot * BLOCK + offset, piece),
                // Past this process's limit on file sizes the system call would raise SIGXFSZ.
                None if len >= LARGE_PIECE && self.cold(block) + BLOCK as u64 <= largest_file() => {
                    spool::write(self.file, self.cold(block) + offset as u64, piece)?
                }
                None => self.in_window(Side::Producer, block, |window| window.write(offset, piece))?,
            }
        }
        Ok(())
    }

    /// Appends the bytes at `position` to `into`, and moves it on. It must stay within [`Stream::end_of`].
    #[inline]
    pub(super) fn read(&self, position: &mut u64, mut left: usize, into: &mut Vec<u8>) -> Result<()> {
        while left > 0 {
            let (block, offset, len) = next_piece(position, left);
            left -= len;
            match self.blocks.slot(block) {
                Some(slot) => self.storage.hot.read(slot * BLOCK + offset, len, into),
                None if len >= LARGE_PIECE => {
                    spool::read(self.file, self.cold(block) + offset as u64, len, into)?
                }
                None => self.in_window(Side::Consumer, block, |window| window.read(offset, len, into))?,
            }
        }
        Ok(())
    }

    /// Gives back the blocks that lie wholly below `end`.
    #[inline]
    pub(super) fn release(&self, end: u64) {
        self.blocks.release(end / BLOCK as u64, |passed| self.discard(passed));
    }

    /// Gives back the blocks that lie wholly past the tail.
    pub(super) fn abandon(&self, tail: u64) {
        self.discard(
            tail.div_ceil(BLOCK as u64)..self.blocks.released().saturating_add(self.storage.cold_blocks),
        );
    }

    #[cold]
    fn discard(&self, blocks: Range<u64>) {
        let count = blocks.end.saturating_sub(blocks.start).min(self.storage.cold_blocks);
        let (start, file_end) = (self.cold(blocks.start), COLD_START + self.capacity());
        let end = start + count * BLOCK as u64;
        spool::discard(self.file, start..end.min(file_end));
        if end > file_end {
            spool::discard(self.file, COLD_START..end - self.capacity());
        }
    }

    /// Where in the file a cold block lies.
    fn cold(&self, block: u64) -> u64 {
        COLD_START + block % self.storage.cold_blocks * BLOCK as u64
    }

    fn in_window(&self, side: Side, block: u64, copy: impl FnOnce(&Window)) -> Result<()> {
        let mut last = self.storage.cold[side as usize].lock();
        let (_, window) = match &mut *last {
            Some(mapped) if mapped.0 == block => mapped,
            other => {
                const LEN: NonZeroUsize = NonZeroUsize::new(BLOCK).unwrap();
                other.insert((block, Window::populated(self.file, self.cold(block), LEN)?))
            }
        };
        copy(window);
        Ok(())
    }
}

/// The block and offset of `position`, and how many of `len` bytes fit there. Moves `position` past them.
#[inline]
fn next_piece(position: &mut u64, len: usize) -> (u64, usize, usize) {
    let (block, offset) = (*position / BLOCK as u64, (*position % BLOCK as u64) as usize);
    let len = len.min(BLOCK - offset);
    *position += len as u64;
    (block, offset, len)
}
