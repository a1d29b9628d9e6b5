//! A listening socket, which forked children share as they would a plain one.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::socket_file::{self, SocketFile};
use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::socket;
use crate::sys::process::fork::{Process, last_fork};
use crate::transport::Address;
use crate::transport::socket::record::Record;

/// Milliseconds after a fork in which the child may still be about to run another program, and so let go.
const TIME_TO_EXEC: u64 = 100;

pub(super) struct ListeningSocket {
    socket: CheckedFd,
    file: Option<SocketFile>,
    binder: Process,
    bound_at: u64,
    /// One end of a socket pair, which each process holds for as long as it holds `socket`.
    membership: CheckedFd,
    /// The other end. It hangs up with the last holder, and is readable once a child has accepted.
    members: CheckedFd,
    /// Relaxed: changed under the listener's lock. It is outside that lock so that a child inherits it.
    is_closed: AtomicBool,
}

impl ListeningSocket {
    pub(super) fn bind(address: &Address) -> Result<Self> {
        let (binder, bound_at) = (Process::current(), coarse_millis());
        let (membership, members) = socket::pair()?;
        let (membership, members) = (CheckedFd::new(membership), CheckedFd::new(members));
        let (socket, file) = socket_file::bind(address)?;
        Ok(Self { socket, file, binder, bound_at, membership, members, is_closed: AtomicBool::new(false) })
    }

    /// Makes this process one that accepts.
    pub(super) fn join(&self) -> Result<()> {
        self.check_open()?;
        self.socket.get()?;
        if !self.binder.is_current() && !self.is_shared() {
            let _ = socket::send(self.membership.get()?, &[0], &[]);
        }
        Ok(())
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Relaxed) { Err(Error::Closed) } else { Ok(()) }
    }

    /// False if the program has closed the descriptors.
    pub(super) fn is_usable(&self) -> bool {
        self.members.get().is_ok()
    }

    /// Whether several processes may be accepting.
    pub(super) fn is_shared(&self) -> bool {
        socket::status(self.members.as_fd()).readable
    }

    /// Closes this process's copy. The last holder turns the backlog away and removes the socket's file, as does
    /// the process that made the file if it `frees_address`.
    pub(super) fn close(&self, frees_address: bool) {
        if self.is_closed.swap(true, Relaxed) {
            return;
        }
        let (Ok(listening), Ok(members)) = (self.socket.get(), self.members.get()) else { return };
        self.membership.replace_with(members);
        let is_binder = self.binder.is_current();
        let forked_at = Some(last_fork()).filter(|&time| is_binder && time >= self.bound_at);
        let wait = forked_at.map_or(0, |time| (time + TIME_TO_EXEC).saturating_sub(coarse_millis()));
        let is_last = is_binder && forked_at.is_none()
            || socket::wait_for_hang_up(members, Duration::from_millis(wait));
        if is_last || is_binder && frees_address {
            self.file.iter().for_each(SocketFile::remove);
        }
        if is_last {
            socket::shutdown(listening);
            while let Ok(Some(client)) = socket::accept(listening) {
                refuse_as_closed(client.as_fd());
            }
        }
        self.socket.replace_with(members);
    }
}

/// Tells a client that still waits that the listener has closed, lest it take it for dead.
pub(super) fn refuse_as_closed(client: BorrowedFd<'_>) {
    Record::refuse(client, &Error::Refused("the listener closed before it accepted".into()));
}

impl AsFd for ListeningSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
