//! Descriptors that the program may close behind this library's back.
//!
//! A process that daemonizes closes every descriptor, and its next files get the same numbers. Locking,
//! writing or closing such a number would harm the program's file, and miss ours.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::stat::fstat;

use crate::error::{During, Error, Result};

/// A descriptor that is used, and closed, only while its number still names the same file.
#[derive(Debug)]
pub(crate) struct CheckedFd {
    fd: ManuallyDrop<OwnedFd>,
    identity: (u64, u64),
    /// Relaxed: it guards no other data.
    is_lost: AtomicBool,
}

impl CheckedFd {
    /// `fd` is a file or a socket. Every eventfd, epoll and timer has the same identity.
    pub(crate) fn new(fd: OwnedFd) -> Result<Self> {
        let identity = identity(fd.as_fd()).during("inspect a descriptor")?;
        Ok(Self { fd: ManuallyDrop::new(fd), identity, is_lost: false.into() })
    }

    /// The descriptor, at the cost of a system call.
    pub(crate) fn get(&self) -> Result<BorrowedFd<'_>> {
        if self.is_known_lost() || identity(self.fd.as_fd()) != Ok(self.identity) {
            self.is_lost.store(true, Relaxed);
            return Err(Self::lost());
        }
        Ok(self.fd.as_fd())
    }

    /// For a public call that cannot fail, and whose result is checked where it arrives.
    pub(crate) fn unchecked(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub(crate) fn duplicate(&self) -> Result<OwnedFd> {
        self.get()?.try_clone_to_owned().during("copy a descriptor")
    }

    /// The file's device and inode.
    pub(crate) fn identity(&self) -> (u64, u64) {
        self.identity
    }

    /// Whether [`CheckedFd::get`] has failed.
    #[inline]
    pub(crate) fn is_known_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    pub(crate) fn lost() -> Error {
        let why = "this process has closed its descriptor, as one does that daemonizes; keep that open, or make or receive the object afterwards";
        Error::os("use a shared object", io::Error::other(why))
    }
}

impl Drop for CheckedFd {
    fn drop(&mut self) {
        if self.get().is_ok() {
            // SAFETY: dropped once, here.
            unsafe { ManuallyDrop::drop(&mut self.fd) };
        }
    }
}

fn identity(fd: BorrowedFd<'_>) -> nix::Result<(u64, u64)> {
    fstat(fd).map(|stat| (stat.st_dev, stat.st_ino))
}
