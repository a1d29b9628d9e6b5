//! System calls that tell whether the holder of a lock or queue lives.
//!
//! A process shows that it lives by locking one byte of a shared file, through an open file description
//! that nobody else has. The kernel drops that lock when the process ends, however it ends. No process
//! id is involved, so PID namespaces and the reuse of ids change nothing.

mod fork_local;
pub(crate) mod spool;

use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::stat::Mode;

pub(crate) use self::fork_local::ForkLocal;
use super::fork::PrivateFd;
use super::retry;
use crate::error::{During, Result};

/// This process's own description of a file. Its marks last until it is dropped, or the process ends.
#[derive(Debug)]
pub(crate) struct Presence(PrivateFd);

impl Presence {
    pub(crate) fn open(file: BorrowedFd<'_>) -> Result<Self> {
        // A duplicate would share its description, and so its locks, with every holder of `file`.
        let path = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
        PrivateFd::open(|| retry(|| open(path.as_str(), OFlag::O_RDWR | OFlag::O_CLOEXEC, Mode::empty())))
            .map(Self)
            .during("reopen shared memory through /proc, which locks and queues need mounted")
    }

    /// Marks `number` as this process's. False if another has it.
    pub(crate) fn mark(&self, number: u32) -> Result<bool> {
        match retry(|| fcntl(&self.0, FcntlArg::F_OFD_SETLK(&byte(number)))) {
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            result => result.map(|_| true).during("lock a byte of shared memory"),
        }
    }
}

/// Whether some [`Presence`] has marked `number`. In doubt it has: a lock is never taken from the living.
pub(crate) fn is_marked(file: BorrowedFd<'_>, number: u32) -> bool {
    let mut probe = byte(number);
    let answer = retry(|| fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)));
    answer.is_err() || probe.l_type != libc::F_UNLCK as libc::c_short
}

fn byte(number: u32) -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: number as libc::off_t,
        l_len: 1,
        l_pid: 0,
    }
}
