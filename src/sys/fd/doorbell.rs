//! Doorbells: eventfds that another process rings to wake an edge-triggered epoll.
//!
//! Everyone who holds an eventfd shares its counter and its `O_NONBLOCK`, so a peer could make a write
//! of 1 block for ever. A doorbell's counter therefore stays at 1, and ringing adds 0: no write of a
//! peer's can block that. It raises a new edge all the same, and leaves nothing to read back.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::untrusted::{UntrustedFd, is_anonymous};
use crate::error::{During, Error, Result};
use crate::sys::process::fork::LeakedInChild;
use crate::sys::retry;

#[derive(Debug)]
pub(crate) struct Doorbell(LeakedInChild<OwnedFd>);

impl Doorbell {
    pub(crate) fn new() -> Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        EventFd::from_value_and_flags(1, flags)
            .map(|fd| Self(LeakedInChild::new(fd.into())))
            .during("create an eventfd")
    }

    /// Checks a descriptor from a peer: a write to a pipe, socket or file could block or raise a signal.
    pub(crate) fn adopt(fd: OwnedFd) -> Result<Self> {
        let fd = UntrustedFd::from(fd);
        if is_anonymous(fd.as_fd()) {
            return Ok(Self(LeakedInChild::new(fd.trust())));
        }
        Err(Error::Protocol("the peer's doorbell is not an eventfd".into()))
    }

    /// For a thread that sleeps in `poll` on a doorbell which no peer has: it is readable only after
    /// [`Doorbell::ring_for_good`].
    pub(crate) fn silent() -> Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        EventFd::from_flags(flags).map(|fd| Self(LeakedInChild::new(fd.into()))).during("create an eventfd")
    }

    pub(crate) fn ring_for_good(&self) {
        let _ = retry(|| nix::unistd::write(self, &1u64.to_ne_bytes()));
    }

    pub(crate) fn ring(&self) {
        let _ = retry(|| nix::unistd::write(self, &0u64.to_ne_bytes()));
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
