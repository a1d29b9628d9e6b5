//! An arena's file: finding it, checking it and sizing it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SealFlag, fcntl, open};
use nix::sys::signal::kill;
use nix::sys::stat::{Mode, fstat};
use nix::sys::uio::pread;
use nix::unistd::{Pid, ftruncate};

use crate::error::{During, Error, Result};
use crate::sys::files::{is_in_memory, reopen};
use crate::sys::retry;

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
        // Seals come first: a size could shrink before the seal is added, and `fstat` can block on a FUSE
        // file. The memfd crate reads them only from a descriptor that it owns.
        let seals = SealFlag::from_bits_retain(fcntl(fd, FcntlArg::F_GET_SEALS).ok()?);
        let stat = fstat(fd).ok().filter(|_| is_in_memory(fd))?;
        Some(Self { identity: (stat.st_dev, stat.st_ino), len: stat.st_size.try_into().ok()?, seals })
    }

    pub(crate) fn can_shrink(&self) -> bool {
        !self.seals.contains(SealFlag::F_SEAL_SHRINK)
    }
}

/// A new description of a file in shared memory that another process has open, if it still has.
pub(crate) fn open_in_process(pid: u32, fd: RawFd) -> Result<Option<OwnedFd>> {
    // O_PATH: the number may by now be a pipe or a device, which must not be opened.
    let path = format!("/proc/{pid}/fd/{fd}");
    let forbidden = || {
        let why = format!(
            "process {pid} lives, but its descriptors are closed to this one, as they are once either has changed its user; send the buffer over a connection or a queue"
        );
        Error::os("open the sender's arena", io::Error::new(io::ErrorKind::PermissionDenied, why))
    };
    let found = match open(path.as_str(), OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()) {
        Err(Errno::EACCES | Errno::EPERM) => return Err(forbidden()),
        // A /proc that is mounted with hidepid denies that another user's process exists.
        Err(Errno::ENOENT) if is_another_users(pid) => return Err(forbidden()),
        Err(Errno::ENOENT | Errno::ESRCH) => return Ok(None),
        found => found.during(&format!("open the sender's arena at {path}"))?,
    };
    let is_regular = fstat(&found).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFREG);
    (is_regular && is_in_memory(found.as_fd())).then(|| reopen(found.as_fd())).transpose()
}

fn is_another_users(pid: u32) -> bool {
    i32::try_from(pid).is_ok_and(|pid| pid > 0 && kill(Pid::from_raw(pid), None) == Err(Errno::EPERM))
}

pub(crate) fn read_start<const N: usize>(fd: BorrowedFd<'_>) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (retry(|| pread(fd, &mut bytes, 0)) == Ok(N)).then_some(bytes)
}

/// Lengthens a file with a hole.
pub(crate) fn extend(fd: BorrowedFd<'_>, len: usize) -> Result<()> {
    retry(|| ftruncate(fd, len as libc::off_t)).during("size an arena")
}
