//! An arena's file: its open file descriptions, their locks, and its space.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, SealFlag, fallocate, fcntl, open};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{Mode, fstat};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::sys::uio::pread;
use nix::unistd::ftruncate;

use crate::error::{During, Error, Result};
use crate::sys::files::{range, try_lock};
use crate::sys::retry;
use crate::sys::segment::human_size;

/// What is known of a regular file in shared memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub(crate) identity: (u64, u64),
    pub(crate) len: usize,
    pub(crate) seals: SealFlag,
}

impl Facts {
    /// `None` for any other kind of descriptor.
    pub(crate) fn of(fd: BorrowedFd<'_>) -> Option<Self> {
        // Seals come before the size: a size read first could shrink before the seal is added.
        let seals = SealFlag::from_bits_retain(fcntl(fd, FcntlArg::F_GET_SEALS).ok()?);
        let stat = fstat(fd).ok().filter(|_| is_in_memory(fd))?;
        Some(Self { identity: (stat.st_dev, stat.st_ino), len: stat.st_size.try_into().ok()?, seals })
    }

    pub(crate) fn can_shrink(&self) -> bool {
        !self.seals.contains(SealFlag::F_SEAL_SHRINK)
    }
}

fn is_in_memory(fd: BorrowedFd<'_>) -> bool {
    fstatfs(fd).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC)
}

/// A new open file description of the same file, with locks of its own.
pub(crate) fn reopen(fd: BorrowedFd<'_>) -> Result<OwnedFd> {
    let path = format!("/proc/thread-self/fd/{}", fd.as_raw_fd());
    retry(|| open(path.as_str(), OFlag::O_RDWR | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK, Mode::empty()))
        .during("open an arena through /proc")
}

/// A new description of a file in shared memory that another process has open, if it still has.
pub(crate) fn open_in_process(pid: u32, fd: RawFd) -> Result<Option<OwnedFd>> {
    // O_PATH: the number may by now be a pipe or a device, which must not be opened.
    let path = format!("/proc/{pid}/fd/{fd}");
    let found = match open(path.as_str(), OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()) {
        Err(Errno::ENOENT | Errno::ESRCH) => return Ok(None),
        found => found.during(&format!("open the sender's arena at {path}"))?,
    };
    let is_regular = fstat(&found).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFREG);
    (is_regular && is_in_memory(found.as_fd())).then(|| reopen(found.as_fd())).transpose()
}

/// Locks one byte until the description goes. False if another description has it.
pub(crate) fn lock_byte(fd: BorrowedFd<'_>, byte: u32) -> Result<bool> {
    try_lock(fd, range(libc::F_WRLCK, byte as libc::off_t, 1)).during("lock a slot of an arena")
}

pub(crate) fn unlock_byte(fd: BorrowedFd<'_>, byte: u32) {
    let _ = try_lock(fd, range(libc::F_UNLCK, byte as libc::off_t, 1));
}

pub(crate) fn read_start<const N: usize>(fd: BorrowedFd<'_>) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (retry(|| pread(fd, &mut bytes, 0)) == Ok(N)).then_some(bytes)
}

/// Refuses a length at which the kernel would raise `SIGXFSZ`.
pub(crate) fn check_len(len: usize) -> Result<()> {
    match getrlimit(Resource::RLIMIT_FSIZE) {
        Ok((limit, _)) if len as u64 > limit => {
            Err(Error::too_large("the file behind the buffer (see ulimit -f)", len as u64, limit))
        }
        _ => Ok(()),
    }
}

/// Lengthens a file with a hole.
pub(crate) fn extend(fd: BorrowedFd<'_>, len: usize) -> Result<()> {
    retry(|| ftruncate(fd, len as libc::off_t)).during("size an arena")
}

/// The size of the file system and its free space, if it has a limit.
pub(crate) fn room(fd: BorrowedFd<'_>) -> Option<(u64, u64)> {
    let fs = fstatvfs(fd).ok().filter(|fs| fs.blocks() > 0)?;
    let bytes = |blocks: libc::fsblkcnt_t| blocks.saturating_mul(fs.fragment_size());
    Some((bytes(fs.blocks()), bytes(fs.blocks_available())))
}

/// Allocates a range of a named file, so that touching it cannot raise `SIGBUS`.
pub(crate) fn reserve(fd: BorrowedFd<'_>, range: Range<usize>) -> Result<()> {
    // In steps, as older kernels undo a whole call when a signal arrives.
    const STEP: usize = 8 << 20;
    let room = room(fd);
    let full = || {
        Error::Exhausted(format!(
            "cannot allocate {} in /dev/shm ({} free); enlarge it (docker run --shm-size) or use the default strategy, descriptors",
            human_size(range.len() as u64),
            human_size(room.map_or(0, |(_, free)| free)),
        ))
    };
    // Asking first spares others a file system filled to the brim by a request that cannot fit.
    let allocated = fstat(fd).map_or(0, |stat| stat.st_blocks as u64 * 512);
    if room.is_some_and(|(_, free)| free.saturating_add(allocated) < range.len() as u64) {
        return Err(full());
    }
    for start in range.clone().step_by(STEP) {
        let len = STEP.min(range.end - start) as libc::off_t;
        match retry(|| fallocate(fd, FallocateFlags::FALLOC_FL_KEEP_SIZE, start as libc::off_t, len)) {
            Err(Errno::ENOSPC | Errno::EDQUOT) => return Err(full()),
            result => result.during("reserve space for a buffer")?,
        }
    }
    Ok(())
}
