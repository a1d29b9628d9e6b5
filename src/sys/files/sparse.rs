//! Reading, writing and freeing parts of a queue's sparse file, without a mapping.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::stat::fstat;
use nix::sys::uio::pwrite;

use crate::error::{During, Error, Result};
use crate::sys::retry;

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
    into.reserve(len);
    while len > 0 {
        let spare = into.spare_capacity_mut().as_mut_ptr().cast();
        // nix reads only into bytes that are initialised.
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
