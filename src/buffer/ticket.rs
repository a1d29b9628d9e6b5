//! Handing a buffer over a channel that carries only bytes.

use std::os::fd::{AsFd, OwnedFd, RawFd};

use super::Buffer;
use super::arena::name_of;
use super::member::{Channel, Seat, TICKETS};
use super::parcel::Source;
use super::reference::Reference;
use super::registry::{self, Registry};
use super::wire::{self, Arrival, Entry, Loan};
use crate::error::{Error, Result};
use crate::sys::arena::file::open_in_process;

/// Where a ticket's arena can be opened. It comes first in the ticket, and a parcel of one buffer follows.
struct Issuer {
    pid: u32,
    /// Negative for a named file.
    fd: RawFd,
}

impl Buffer {
    /// Bytes with which another process of this user gets a handle, by [`from_ticket`](Self::from_ticket).
    /// They can go through a pipe, a command line or a pickle.
    ///
    /// This process keeps the buffer alive until the ticket is redeemed, and must live until then. The
    /// other one opens the arena by its name, or through this one's directory in `/proc`. Where it may
    /// not (another PID namespace, or a process that has changed its user), use [`pack`](super::pack).
    ///
    /// ```
    /// use shmpipe::Buffer;
    ///
    /// let ticket = Buffer::copy_from_slice(b"hello")?.to_ticket()?;
    /// assert_eq!(Buffer::from_ticket(&ticket)?.to_vec(), b"hello");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn to_ticket(&self) -> Result<Vec<u8>> {
        let (&Reference { arena, block, .. }, range) = self.shared()?;
        let mut registry = registry::lock();
        let member = registry.member(arena)?;
        let kept = member.ties.get(&TICKETS).and_then(|seat| Some(seat.as_ref()?.slot));
        let lease = match kept.filter(|&lease| member.arena.counts().lend(lease, block.index)) {
            Some(lease) => lease,
            None => {
                let seat = Seat::new(member.lend_anew(block.index)?)?;
                let lease = seat.slot;
                member.ties.insert(TICKETS, Some(seat));
                lease
            }
        };
        let fd = member.arena.descriptor().unwrap_or(-1);
        let mut ticket =
            [&std::process::id().to_le_bytes()[..], &fd.to_le_bytes(), &[wire::VERSION]].concat();
        Entry::Buffer(Loan { arena, lease, arrival: Arrival::Known, block, range }).write(&mut ticket);
        registry.tidy_if_due();
        Ok(ticket)
    }

    /// Redeems a ticket, once. It fails with [`Error::NotFound`] if the buffer has gone with its issuer,
    /// and with [`Error::InvalidData`] for bytes that are no ticket.
    pub fn from_ticket(mut ticket: &[u8]) -> Result<Self> {
        let invalid =
            || Error::InvalidData("this is not a buffer's ticket, or is from another version".into());
        let pid = u32::from_le_bytes(wire::take(&mut ticket).ok_or_else(invalid)?);
        let fd = RawFd::from_le_bytes(wire::take(&mut ticket).ok_or_else(invalid)?);
        if ticket.len() != 1 + wire::MAX_ENTRY_LEN || wire::loans(ticket).next().is_none() {
            return Err(invalid());
        }
        let mut opened = Vec::new();
        let mut registry = registry::lock();
        match registry.open(ticket, TICKETS, &mut Issuer { pid, fd }, &mut opened) {
            Err(Error::Protocol(why)) => return Err(gone(pid, &why)),
            result => result?,
        }
        registry.settle(ticket);
        drop(registry);
        opened.pop().ok_or_else(invalid)?.try_into()
    }
}

impl Source for Issuer {
    fn loose(&mut self, _key: u128) -> Result<OwnedFd> {
        Err(wire::damaged())
    }

    fn join(&mut self, registry: &mut Registry, loan: &Loan, channel: Channel) -> Result<()> {
        if !registry.members.contains_key(&loan.arena) {
            let file = match self.fd {
                ..0 => name_of(loan.arena).open()?,
                fd => open_in_process(self.pid, fd)?.ok_or_else(|| gone(self.pid, "its arena is closed"))?,
            };
            registry.join(loan.arena, file.as_fd(), channel)?;
        }
        Ok(())
    }
}

fn gone(pid: u32, why: &str) -> Error {
    Error::NotFound(format!(
        "the ticket's buffer is gone ({why}): a ticket works once, and process {pid} must live until then"
    ))
}
