//! Descriptors that a daemonizing program may close behind our back, and then use the number again.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use nix::sys::stat::fstat;

use crate::error::{During, Error, Result};

/// The device and the inode. All eventfds, epolls and timerfds have the same.
pub(crate) type FileId = (u64, u64);

pub(crate) fn file_id(fd: BorrowedFd<'_>) -> Option<FileId> {
    fstat(fd).ok().map(|stat| (stat.st_dev, stat.st_ino))
}

/// A descriptor that knows its file. Dropping it closes the number only if that still names the file.
#[derive(Debug)]
pub(crate) struct CheckedFd {
    fd: ManuallyDrop<OwnedFd>,
    file: Option<FileId>,
    /// Relaxed: a value on its own.
    is_lost: AtomicBool,
    /// The inode of the socket that has replaced the file, or zero. Relaxed: a value on its own.
    replacement: AtomicU64,
}

impl CheckedFd {
    pub(crate) fn new(fd: OwnedFd) -> Self {
        Self {
            file: file_id(fd.as_fd()),
            fd: ManuallyDrop::new(fd),
            is_lost: false.into(),
            replacement: AtomicU64::new(0),
        }
    }

    pub(crate) fn file(&self) -> Option<FileId> {
        self.file
    }

    /// The descriptor, unless the program has closed it. That takes a system call, which `as_fd` does not.
    pub(crate) fn get(&self) -> Result<BorrowedFd<'_>> {
        if self.is_known_lost() || file_id(self.fd.as_fd()) != self.file {
            self.is_lost.store(true, Relaxed);
            return Err(closed_by_the_program());
        }
        Ok(self.fd.as_fd())
    }

    /// Whether [`CheckedFd::get`] has failed.
    #[inline]
    pub(crate) fn is_known_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    pub(crate) fn duplicate(&self) -> Result<OwnedFd> {
        self.get()?.try_clone_to_owned().during("copy a descriptor")
    }

    /// Lets go of a socket while other threads may still use its number, which names `other` from now on.
    pub(crate) fn replace_with(&self, other: BorrowedFd<'_>) {
        if let (Ok(fd), Some((_, inode))) = (self.get(), file_id(other)) {
            self.replacement.store(inode, Relaxed);
            // SAFETY: the number is this value's, and stays open.
            unsafe { libc::dup3(other.as_raw_fd(), fd.as_raw_fd(), libc::O_CLOEXEC) };
        }
    }
}

pub(crate) fn closed_by_the_program() -> Error {
    let why = "the program has closed it, as one does that daemonizes; make this object afterwards";
    Error::os("use a descriptor", std::io::Error::other(why))
}

impl AsFd for CheckedFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl From<CheckedFd> for OwnedFd {
    fn from(checked: CheckedFd) -> Self {
        // SAFETY: taken once, since `checked` is never dropped.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(checked).fd) }
    }
}

impl Drop for CheckedFd {
    fn drop(&mut self) {
        let replaced = self.file.map(|(device, _)| (device, *self.replacement.get_mut()));
        if [self.file, replaced].contains(&file_id(self.fd.as_fd())) {
            // SAFETY: dropped once, here.
            unsafe { ManuallyDrop::drop(&mut self.fd) };
        }
    }
}
