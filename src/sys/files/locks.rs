//! Locks that last as long as an open file description.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::stat::Mode;

use crate::error::{During, Result};
use crate::sys::retry;

/// Far from the bytes that an arena's holders lock for their own purposes.
const SHARED_BYTE: libc::off_t = libc::off_t::MAX - 1;

/// A new open file description of the same file, with locks of its own.
pub(crate) fn reopen(fd: BorrowedFd<'_>) -> Result<OwnedFd> {
    let path = format!("/proc/thread-self/fd/{}", fd.as_raw_fd());
    retry(|| open(path.as_str(), OFlag::O_RDWR | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK, Mode::empty()))
        .during("open shared memory through /proc")
}

/// A `len` of 0 reaches to the end of every possible file.
fn range(kind: libc::c_int, start: libc::off_t, len: libc::off_t) -> libc::flock {
    // SAFETY: `flock` holds only integers.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    (range.l_type, range.l_start, range.l_len) = (kind as libc::c_short, start, len);
    range
}

fn try_lock(file: impl AsFd, range: libc::flock) -> nix::Result<bool> {
    match retry(|| fcntl(&file, FcntlArg::F_OFD_SETLK(&range))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => result.map(|_| true),
    }
}

/// Locks one byte until the description goes. False if another description has it.
pub(crate) fn lock_byte(file: impl AsFd, byte: u32) -> Result<bool> {
    try_lock(file, range(libc::F_WRLCK, byte as libc::off_t, 1)).during("lock a byte of shared memory")
}

pub(crate) fn unlock_byte(file: impl AsFd, byte: u32) {
    let _ = try_lock(file, range(libc::F_UNLCK, byte as libc::off_t, 1));
}

/// Whether another description has the byte.
pub(crate) fn is_byte_locked(file: impl AsFd, byte: u32) -> nix::Result<bool> {
    conflicts(file, range(libc::F_WRLCK, byte as libc::off_t, 1))
}

/// Marks a file as in use. False if someone has it alone.
pub(crate) fn lock_shared(file: impl AsFd) -> nix::Result<bool> {
    try_lock(file, range(libc::F_RDLCK, SHARED_BYTE, 1))
}

/// Locks the whole file. False if another description has a lock on any byte.
pub(crate) fn lock_alone(file: impl AsFd) -> nix::Result<bool> {
    try_lock(file, range(libc::F_WRLCK, 0, 0))
}

pub(crate) fn unlock(file: impl AsFd) -> nix::Result<()> {
    try_lock(file, range(libc::F_UNLCK, 0, 0)).map(drop)
}

/// Whether another description has a lock on any byte.
pub(crate) fn is_locked(file: impl AsFd) -> nix::Result<bool> {
    conflicts(file, range(libc::F_WRLCK, 0, 0))
}

/// Whether another description has the whole file, from [`lock_alone`].
pub(crate) fn is_locked_alone(file: impl AsFd) -> nix::Result<bool> {
    conflicts(file, range(libc::F_RDLCK, SHARED_BYTE, 1))
}

fn conflicts(file: impl AsFd, mut range: libc::flock) -> nix::Result<bool> {
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut range))?;
    Ok(range.l_type != libc::F_UNLCK as libc::c_short)
}
