//! Handing a buffer over a channel that carries only bytes.

use std::os::fd::{AsFd, RawFd};

use super::export::drop_in_flight;
use super::import::{Source, import};
use super::wire::{self, Arrival, BufferEntry, Entry};
use crate::buffer::arena::file::name_of;
use crate::buffer::handles::buffer::Buffer;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::{Channel, OwnedSlot, TICKETS};
use crate::buffer::holders::open_arenas::OpenArenas;
use crate::error::{Error, Result};
use crate::sys::arena::file::open_in_process;
use crate::sys::fd::untrusted::UntrustedFd;

/// Where a ticket's arena can be opened. It comes first in the ticket, and a list of one buffer follows.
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
    /// not (another PID namespace, or a process that has changed its user), use [`pack`](crate::buffer::pack).
    ///
    /// ```
    /// use shmpipe::Buffer;
    ///
    /// let ticket = Buffer::copy_from_slice(b"hello")?.to_ticket()?;
    /// assert_eq!(Buffer::from_ticket(&ticket)?.to_vec(), b"hello");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn to_ticket(&self) -> Result<Vec<u8>> {
        let (reference, range) = self.shared()?;
        let (arena, block) = (reference.arena, reference.block);
        let mut arenas = lock_arenas();
        let open = arenas.get(arena)?;
        let fd = open.arena.descriptor()?.unwrap_or(-1);
        let kept = open.channels.get(&TICKETS).and_then(|own| Some(own.as_ref()?.slot));
        let lease = match kept.filter(|&lease| open.arena.counts().add_in_flight(lease, block.index)) {
            Some(lease) => lease,
            None => {
                let own = OwnedSlot::new(open.send_on_new_lease(block.index)?)?;
                let lease = own.slot;
                open.channels.insert(TICKETS, Some(own));
                lease
            }
        };
        let mut ticket =
            [&std::process::id().to_le_bytes()[..], &fd.to_le_bytes(), &[wire::VERSION]].concat();
        Entry::Buffer(BufferEntry { arena, lease, arrival: Arrival::Known, block, range }).write(&mut ticket);
        arenas.tidy_if_due();
        Ok(ticket)
    }

    /// Redeems a ticket, once. It fails with [`Error::NotFound`] if the buffer has gone with its issuer,
    /// and with [`Error::InvalidData`] for bytes that are no ticket.
    pub fn from_ticket(mut ticket: &[u8]) -> Result<Self> {
        let invalid =
            || Error::InvalidData("this is not a buffer's ticket, or is from another version".into());
        let pid = u32::from_le_bytes(wire::take(&mut ticket).ok_or_else(invalid)?);
        let fd = RawFd::from_le_bytes(wire::take(&mut ticket).ok_or_else(invalid)?);
        if ticket.len() != 1 + wire::MAX_ENTRY_LEN || wire::buffer_entries(ticket).next().is_none() {
            return Err(invalid());
        }
        let mut opened = Vec::new();
        let mut arenas = lock_arenas();
        match import(&mut arenas, ticket, TICKETS, &mut Issuer { pid, fd }, &mut opened) {
            Err(Error::Protocol(why)) => return Err(gone(pid, &why)),
            result => result?,
        }
        drop_in_flight(&arenas, ticket);
        drop(arenas);
        opened.pop().ok_or_else(invalid)?.try_into()
    }
}

impl Source for Issuer {
    fn plain(&mut self, _key: u128) -> Result<UntrustedFd> {
        Err(wire::damaged())
    }

    fn join(&mut self, arenas: &mut OpenArenas, entry: &BufferEntry, channel: Channel) -> Result<()> {
        if !arenas.by_id.contains_key(&entry.arena) {
            let file = match self.fd {
                ..0 => name_of(entry.arena).open()?,
                fd => open_in_process(self.pid, fd)?.ok_or_else(|| gone(self.pid, "its arena is closed"))?,
            };
            arenas.join(entry.arena, file.as_fd(), channel)?;
        }
        Ok(())
    }
}

fn gone(pid: u32, why: &str) -> Error {
    Error::NotFound(format!(
        "the ticket's buffer is gone ({why}): a ticket works once, and process {pid} must live until then"
    ))
}
