//! A queue's endless stream of bytes, laid over one sparse file: the header, the hot slots, then the cold
//! chunks. [`Chunks`] says which chunk is where.

use std::ops::Range;
use std::os::fd::AsFd;

use crate::error::{Error, Result};
use crate::sync::protocol::chunks::Chunks;
use crate::sys::fd::checked::CheckedFd;
use crate::sys::files::sparse;
use crate::sys::files::{human_size, largest_file};
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::memory::window::Window;
use crate::sys::process::per_process::PerProcess;

const CHUNK: usize = 128 << 10;
pub(super) const SLOTS: usize = 8;
pub(super) const HEADER_BYTES: usize = 3 * CHUNK;
const HOT_BYTES: usize = SLOTS * CHUNK;
const COLD_START: u64 = (HEADER_BYTES + HOT_BYTES) as u64;
const SMALLEST_FILE: u64 = COLD_START + HOT_BYTES as u64;
/// From this size on, a system call for one piece costs less than mapping its cold chunk.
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

/// The cold chunk that this process last wrote, or read.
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
    cold_chunks: u64,
}

impl Storage {
    pub(super) fn map(segment: &Segment) -> Result<Self> {
        let size = segment.len() as u64;
        if size < SMALLEST_FILE {
            return Err(Error::Protocol(format!("the queue's segment is short: {size} bytes")));
        }
        Ok(Self {
            hot: Window::new(segment.as_fd(), HEADER_BYTES as u64, HOT_BYTES)?,
            cold: [PerProcess::new(), PerProcess::new()],
            cold_chunks: (size - COLD_START) / CHUNK as u64,
        })
    }
}

/// The stream. The caller holds the lock of the side that it uses.
#[derive(Clone, Copy)]
pub(super) struct Stream<'a> {
    pub(super) storage: &'a Storage,
    pub(super) chunks: &'a Chunks<SLOTS>,
    pub(super) file: &'a CheckedFd,
}

impl Stream<'_> {
    /// The end of `len` bytes from `start`, if the file can hold them beside all that is still unread.
    #[inline]
    pub(super) fn end_of(&self, start: u64, len: u64) -> Option<u64> {
        let limit = self.chunks.released().saturating_add(self.storage.cold_chunks);
        start.checked_add(len).filter(|end| end / (CHUNK as u64) < limit)
    }

    pub(super) fn capacity(&self) -> u64 {
        self.storage.cold_chunks * CHUNK as u64
    }

    /// Whether the file has `len` bytes of memory, as it must if they were really written.
    #[inline]
    pub(super) fn could_hold(&self, len: u64) -> Result<bool> {
        Ok(len <= HOT_BYTES as u64 || len <= sparse::allocated(self.file.get()?)?)
    }

    /// Writes at `position`, and moves it on. It must stay within [`Stream::end_of`].
    #[inline]
    pub(super) fn write(&self, position: &mut u64, mut from: &[u8]) -> Result<()> {
        while !from.is_empty() {
            let (chunk, offset, len) = next_piece(position, from.len());
            let piece;
            (piece, from) = from.split_at(len);
            if offset == 0 {
                self.chunks.begin(chunk);
            }
            match self.chunks.slot(chunk) {
                Some(slot) => self.hot()?.write(slot * CHUNK + offset, piece),
                // Past this process's limit on file sizes the system call would raise SIGXFSZ.
                None if len >= LARGE_PIECE && self.cold(chunk) + CHUNK as u64 <= largest_file() => {
                    sparse::write(self.file.get()?, self.cold(chunk) + offset as u64, piece)?
                }
                None => self.in_window(Side::Producer, chunk, |window| window.write(offset, piece))?,
            }
        }
        Ok(())
    }

    /// Appends the bytes at `position` to `into`, and moves it on. It must stay within [`Stream::end_of`].
    #[inline]
    pub(super) fn read(&self, position: &mut u64, mut left: usize, into: &mut Vec<u8>) -> Result<()> {
        while left > 0 {
            let (chunk, offset, len) = next_piece(position, left);
            left -= len;
            match self.chunks.slot(chunk) {
                Some(slot) => self.hot()?.append_to(slot * CHUNK + offset, len, into),
                None if len >= LARGE_PIECE => {
                    sparse::read(self.file.get()?, self.cold(chunk) + offset as u64, len, into)?
                }
                None => {
                    self.in_window(Side::Consumer, chunk, |window| window.append_to(offset, len, into))?
                }
            }
        }
        Ok(())
    }

    /// Gives back the chunks that lie wholly below `end`.
    #[inline]
    pub(super) fn release(&self, end: u64) {
        self.chunks.release(end / CHUNK as u64, |passed| self.discard(passed));
    }

    /// Gives back the chunks that lie wholly past the tail.
    pub(super) fn abandon(&self, tail: u64) {
        self.discard(
            tail.div_ceil(CHUNK as u64)..self.chunks.released().saturating_add(self.storage.cold_chunks),
        );
    }

    #[cold]
    fn discard(&self, chunks: Range<u64>) {
        let Ok(file) = self.file.get() else { return };
        let count = chunks.end.saturating_sub(chunks.start).min(self.storage.cold_chunks);
        let (start, file_end) = (self.cold(chunks.start), COLD_START + self.capacity());
        let end = start + count * CHUNK as u64;
        sparse::discard(file, start..end.min(file_end));
        if end > file_end {
            sparse::discard(file, COLD_START..end - self.capacity());
        }
    }

    /// The hot slots, which take no memory before their first use.
    #[inline]
    fn hot(&self) -> Result<&Window> {
        self.storage.hot.extend_to(HOT_BYTES).map(|()| &self.storage.hot)
    }

    /// Where in the file a cold chunk lies.
    fn cold(&self, chunk: u64) -> u64 {
        COLD_START + chunk % self.storage.cold_chunks * CHUNK as u64
    }

    fn in_window(&self, side: Side, chunk: u64, copy: impl FnOnce(&Window)) -> Result<()> {
        let mut last = self.storage.cold[side as usize].lock();
        let (_, window) = match &mut *last {
            Some(mapped) if mapped.0 == chunk => mapped,
            other => other.insert((chunk, Window::populated(self.file.get()?, self.cold(chunk), CHUNK)?)),
        };
        copy(window);
        Ok(())
    }
}

/// The chunk and offset of `position`, and how many of `len` bytes fit there. Moves `position` past them.
#[inline]
fn next_piece(position: &mut u64, len: usize) -> (u64, usize, usize) {
    let (chunk, offset) = (*position / CHUNK as u64, (*position % CHUNK as u64) as usize);
    let len = len.min(CHUNK - offset);
    *position += len as u64;
    (chunk, offset, len)
}
