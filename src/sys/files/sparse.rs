//! The sparse file that holds a queue's bytes: windows on it, and giving its memory back.

use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::sys::stat::fstat;
use nix::sys::uio::pwrite;

use crate::error::{During, Error, Result};
use crate::sys::memory::copy::snapshot;
use crate::sys::retry;

/// A mapped part of a file that others can write, so its bytes are copied and never borrowed.
pub(crate) struct Window {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a window is only an address range, which no reference points into.
unsafe impl Send for Window {}
// SAFETY: as above.
unsafe impl Sync for Window {}

impl Window {
    /// Maps a part whose pages appear as they are touched.
    pub(crate) fn lazy(file: BorrowedFd<'_>, offset: u64, len: NonZeroUsize) -> Result<Self> {
        Self::map(file, offset, len, MapFlags::MAP_SHARED)
    }

    /// Maps a part with all its pages, which costs far less than a fault for each.
    pub(crate) fn populated(file: BorrowedFd<'_>, offset: u64, len: NonZeroUsize) -> Result<Self> {
        Self::map(file, offset, len, MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE)
    }

    fn map(file: BorrowedFd<'_>, offset: u64, len: NonZeroUsize, flags: MapFlags) -> Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks an unused range, so no existing memory changes.
        let start = unsafe { mmap(None, len, access, flags, file, offset as libc::off_t) };
        Ok(Self { start: start.during("map a queue's memory")?.cast(), len: len.get() })
    }

    #[inline]
    fn span(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.as_ptr().wrapping_add(offset)
    }

    #[inline]
    pub(crate) fn write(&self, offset: usize, from: &[u8]) {
        // SAFETY: the span is mapped, and no reference points into it.
        unsafe { snapshot(from.as_ptr(), self.span(offset, from.len()), from.len()) };
    }

    /// Appends `len` bytes to `into`.
    #[inline]
    pub(crate) fn read(&self, offset: usize, len: usize, into: &mut Vec<u8>) {
        let spare = spare(into, len);
        // SAFETY: as in `write`; the copy initialises what `set_len` adds. A racing peer can change which
        // bytes arrive, and all are valid.
        unsafe {
            snapshot(self.span(offset, len), spare.as_mut_ptr().cast(), len);
            into.set_len(into.len() + len);
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: the range came from mmap, and nothing points into it.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

#[inline]
fn spare(bytes: &mut Vec<u8>, len: usize) -> &mut [MaybeUninit<u8>] {
    bytes.reserve(len);
    &mut bytes.spare_capacity_mut()[..len]
}

/// Writes without a mapping, which spares new pages from being zeroed first.
pub(crate) fn write(file: BorrowedFd<'_>, mut offset: u64, mut from: &[u8]) -> Result<()> {
    while !from.is_empty() {
        let written =
            retry(|| pwrite(file, from, offset as libc::off_t)).during("store an item in a queue")?;
        (offset, from) = (offset + written as u64, &from[written..]);
    }
    Ok(())
}

/// Appends `len` bytes to `into`, without a mapping.
pub(crate) fn read(file: BorrowedFd<'_>, mut offset: u64, mut len: usize, into: &mut Vec<u8>) -> Result<()> {
    while len > 0 {
        let spare = spare(into, len).as_mut_ptr().cast();
        // SAFETY: `spare` is valid for `len` bytes.
        let read = retry(|| Errno::result(unsafe { libc::pread(file.as_raw_fd(), spare, len, offset as _) }));
        let read @ 1.. = read.during("read an item from a queue")? as usize else {
            return Err(Error::Protocol("the queue's file was truncated".into()));
        };
        // SAFETY: the kernel has initialised that many bytes.
        unsafe { into.set_len(into.len() + read) };
        (offset, len) = (offset + read as u64, len - read);
    }
    Ok(())
}

/// Gives the memory of a range back to the system. It reads as zeros afterwards.
pub(crate) fn discard(file: BorrowedFd<'_>, range: Range<u64>) {
    // An unsealed file is in /dev/shm, which may be full, and raise SIGBUS, when the hole is next touched.
    let seals = fcntl(file, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_retain);
    if !range.is_empty() && seals.is_ok_and(|seals| seals.contains(SealFlag::F_SEAL_SHRINK)) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = retry(|| fallocate(file, punch, range.start as _, (range.end - range.start) as _));
    }
}

/// How many bytes of the file are not holes.
pub(crate) fn allocated(file: BorrowedFd<'_>) -> Result<u64> {
    fstat(file).map(|stat| (stat.st_blocks as u64).saturating_mul(512)).during("inspect a queue's memory")
}
