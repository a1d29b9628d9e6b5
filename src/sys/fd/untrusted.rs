//! Closing descriptors that a peer chose.
//!
//! The last close of a socket can linger, and any close of a FUSE file waits for its server. So only what is
//! known to close at once is closed in place, and the rest on a thread that ends with the job.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::{mem, thread};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::socket::{setsockopt, sockopt};

/// Drops `fds` without waiting for anything.
pub(crate) fn close_all(fds: impl IntoIterator<Item = OwnedFd>) {
    let slow: Vec<OwnedFd> = fds.into_iter().filter(|fd| !closes_at_once(fd.as_fd())).collect();
    if slow.is_empty() {
        return;
    }
    for fd in &slow {
        // Then the thread is gone in a moment, unless the peer has hidden the socket in another.
        let _ = setsockopt(fd, sockopt::Linger, &libc::linger { l_onoff: 0, l_linger: 0 });
    }
    let closer = thread::Builder::new().name("shmpipe-close".into()).stack_size(64 << 10);
    if let Err(error) = closer.spawn(move || drop(slow)) {
        tracing::warn!(%error, "closed a peer's descriptors in place");
    }
}

fn closes_at_once(fd: BorrowedFd<'_>) -> bool {
    // Only files in memory have seals, and only pipes a pipe's size.
    fcntl(fd, FcntlArg::F_GET_SEALS).is_ok() || fcntl(fd, FcntlArg::F_GETPIPE_SZ).is_ok() || is_anonymous(fd)
}

/// Whether `fd` is in no file system, as an eventfd is. It asks no file system, since one could block.
pub(crate) fn is_anonymous(fd: BorrowedFd<'_>) -> bool {
    const AT_STATX_DONT_SYNC: libc::c_int = 0x4000;
    const STATX_TYPE: libc::c_uint = 1;
    const MODE: usize = 14;
    // A `struct statx`, which not every libc declares.
    let mut status = [0u16; 128];
    let flags = libc::AT_EMPTY_PATH | AT_STATX_DONT_SYNC;
    // SAFETY: the path is a C string, and `status` has the 256 bytes that the kernel writes.
    let result = unsafe {
        libc::syscall(libc::SYS_statx, fd.as_raw_fd(), c"".as_ptr(), flags, STATX_TYPE, &raw mut status)
    };
    let mode = match result {
        0 => Some(status[MODE].into()),
        // A sandbox forbids `statx`.
        _ => nix::sys::stat::fstat(fd).ok().map(|stat| stat.st_mode),
    };
    mode.is_some_and(|mode| mode & libc::S_IFMT == 0)
}

/// A descriptor from a peer that has not passed its checks. Dropping it never waits.
#[derive(Debug)]
pub(crate) struct UntrustedFd(ManuallyDrop<OwnedFd>);

impl UntrustedFd {
    /// Call it once the descriptor is known to close at once, or to be the user's to close.
    pub(crate) fn trust(mut self) -> OwnedFd {
        // SAFETY: taken once, since `self` is never dropped.
        let fd = unsafe { ManuallyDrop::take(&mut self.0) };
        mem::forget(self);
        fd
    }
}

impl From<OwnedFd> for UntrustedFd {
    fn from(fd: OwnedFd) -> Self {
        Self(ManuallyDrop::new(fd))
    }
}

impl AsFd for UntrustedFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for UntrustedFd {
    fn drop(&mut self) {
        // SAFETY: taken once, here.
        close_all([unsafe { ManuallyDrop::take(&mut self.0) }]);
    }
}
