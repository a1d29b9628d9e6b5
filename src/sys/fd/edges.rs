//! An edge-triggered epoll over sockets, which this process can also make readable itself.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::OnceLock;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::doorbell::Doorbell;
use crate::error::{During, Result};
use crate::sys::process::fork::LeakedInChild;

const DOORBELL: u64 = u64::MAX;

/// Its descriptor is readable from an event until the next [`Edges::take`].
pub(crate) struct Edges {
    epoll: LeakedInChild<Epoll>,
    doorbell: OnceLock<Doorbell>,
}

impl Edges {
    pub(crate) fn new() -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).during("create an epoll descriptor")?;
        Ok(Self { epoll: LeakedInChild::new(epoll), doorbell: OnceLock::new() })
    }

    /// Reports each arrival on `socket`, and its hang-up, until the socket is closed.
    pub(crate) fn watch_arrivals(&self, socket: BorrowedFd<'_>, key: u64) -> Result<()> {
        self.add(socket, EpollFlags::EPOLLIN | EpollFlags::EPOLLRDHUP, key)
    }

    /// Reports only the hang-up of `socket`.
    pub(crate) fn watch_hang_up(&self, socket: BorrowedFd<'_>, key: u64) -> Result<()> {
        self.add(socket, EpollFlags::EPOLLRDHUP, key)
    }

    fn add(&self, fd: BorrowedFd<'_>, flags: EpollFlags, key: u64) -> Result<()> {
        self.epoll
            .add(fd, EpollEvent::new(flags | EpollFlags::EPOLLET, key))
            .during("add a descriptor to epoll")
    }

    /// Spends a descriptor so that [`Edges::raise`] works. That counts as an event.
    pub(crate) fn allow_raising(&self) -> Result<()> {
        if self.doorbell.get().is_none() {
            let doorbell = Doorbell::new()?;
            self.add(doorbell.as_fd(), EpollFlags::EPOLLIN, DOORBELL)?;
            let _ = self.doorbell.set(doorbell);
        }
        Ok(())
    }

    /// Makes an event, from any thread.
    pub(crate) fn raise(&self) {
        self.doorbell.get().inspect(|doorbell| doorbell.ring());
    }

    /// Takes the events so far, and calls `each` with the key of every socket that had one.
    pub(crate) fn take(&self, mut each: impl FnMut(u64)) {
        let mut events = [EpollEvent::empty(); 32];
        // Bounded, lest peers that keep sending keep this thread.
        for _ in 0..32 {
            let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
            events[..count].iter().map(EpollEvent::data).filter(|&key| key != DOORBELL).for_each(&mut each);
            if count < events.len() {
                break;
            }
        }
    }
}

impl AsFd for Edges {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
