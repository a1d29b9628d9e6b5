//! Listing attachments, and putting their references in flight.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::wire::{self, Arrival, BufferEntry, Entry, MAX_ATTACHMENTS};
use crate::buffer::arena::counts::Slot;
use crate::buffer::arena::file::ArenaId;
use crate::buffer::handles::attachment::Attachment;
use crate::buffer::handles::buffer::Buffer;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::Channel;
use crate::buffer::holders::open_arenas::OpenArenas;
use crate::error::{During, Error, Result};
use crate::sys::random;

/// Which leases a list's references travel on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Leases {
    /// New ones, for this list alone.
    Once,
    /// Those that the channel has, and new ones that it will keep.
    Of(Channel),
    /// New ones, which stay on a pair's socket.
    Standing,
}

/// Attachments in transit. Dropping it takes them back, unless [`Exported::sent`] was called.
#[derive(Debug)]
pub(crate) struct Exported {
    pub(super) list: Vec<u8>,
    /// What travels in place of a list that is too long.
    pub(super) spilled: Option<Vec<u8>>,
    pub(super) fds: Vec<OwnedFd>,
    leases: Leases,
    /// The leases that no receiver has yet.
    pub(super) new_leases: Vec<(ArenaId, Slot)>,
}

impl Exported {
    /// Also moves buffers that are on the heap into shared memory, which takes the lock on the open arenas.
    #[inline]
    pub(super) fn prepare(attachments: &[Attachment], leases: Leases) -> Result<Self> {
        if attachments.len() > MAX_ATTACHMENTS {
            return Err(Error::InvalidInput(format!(
                "a message carries at most {MAX_ATTACHMENTS} attachments, not {}",
                attachments.len()
            )));
        }
        for attachment in attachments {
            if let Attachment::Buffer(buffer) = attachment {
                buffer.share()?;
            }
        }
        let mut list = Vec::with_capacity(1 + attachments.len() * wire::MAX_ENTRY_LEN);
        list.push(wire::VERSION);
        Ok(Self { list, spilled: None, fds: Vec::new(), leases, new_leases: Vec::new() })
    }

    /// Lists the attachments that it was prepared for, and puts their references in flight.
    #[inline]
    pub(super) fn fill(&mut self, arenas: &mut OpenArenas, attachments: &[Attachment]) -> Result<()> {
        let key = || random::uuid().as_u128();
        for attachment in attachments {
            let entry = match attachment {
                Attachment::Buffer(buffer) => Entry::Buffer(self.add_buffer(arenas, buffer)?),
                Attachment::Fd(fd) => {
                    self.fds.push(fd.try_clone().during("copy a descriptor")?);
                    Entry::Fd { key: key() }
                }
                Attachment::Frozen(frozen) => {
                    let (fd, range) = frozen.to_parts()?;
                    self.fds.push(fd);
                    Entry::Frozen { key: key(), range }
                }
            };
            entry.write(&mut self.list);
        }
        Ok(())
    }

    #[inline]
    fn add_buffer(&mut self, arenas: &mut OpenArenas, buffer: &Buffer) -> Result<BufferEntry> {
        let (reference, range) = buffer.shared()?;
        let (arena, block) = (reference.arena, reference.block);
        let open = arenas.get(arena)?;
        let known = match self.new_leases.iter().find(|(id, _)| *id == arena) {
            Some(&(_, lease)) => open.arena.counts().add_in_flight(lease, block.index).then_some(lease),
            None => match self.leases {
                Leases::Of(channel) => open.send_on(channel, block.index),
                _ => None,
            },
        };
        if let Some(lease) = known {
            return Ok(BufferEntry { arena, lease, arrival: Arrival::Known, block, range });
        }
        let (lease, description) = open.send_on_new_lease(block.index)?;
        self.fds.push(description);
        self.new_leases.push((arena, lease));
        let arrival = if self.leases == Leases::Once { Arrival::Once } else { Arrival::Kept };
        Ok(BufferEntry { arena, lease, arrival, block, range })
    }

    /// Lets later lists use the new leases, now that they will reach the receiver.
    pub(super) fn bind_leases(&mut self, arenas: &OpenArenas) {
        for (arena, lease) in self.new_leases.drain(..) {
            if let (Some(open), Leases::Of(channel)) = (arenas.by_id.get(&arena), self.leases) {
                open.arena.counts().bind(lease, channel);
            }
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        self.spilled.as_ref().unwrap_or(&self.list)
    }

    /// At most as many as one message on a socket can carry.
    #[inline]
    pub(crate) fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.fds.iter().map(AsFd::as_fd).collect()
    }

    /// The receiver will import it, so its references now belong to the channel.
    #[inline]
    pub(crate) fn sent(mut self) {
        if !self.new_leases.is_empty() {
            self.bind_leases(&lock_arenas());
        }
        self.list.clear();
    }
}

impl Drop for Exported {
    #[inline]
    fn drop(&mut self) {
        if self.list.len() > 1 {
            drop_in_flight(&lock_arenas(), &self.list);
        }
    }
}

/// Drops a list's references in flight, and closes the leases that served it alone.
#[inline]
pub(super) fn drop_in_flight(arenas: &OpenArenas, list: &[u8]) {
    let counts_of = |entry: &BufferEntry| {
        let counts = arenas.by_id.get(&entry.arena)?.arena.counts();
        counts.has(entry.lease, entry.block.index).then_some(counts)
    };
    let mut has_own_leases = false;
    for entry in wire::buffer_entries(list) {
        counts_of(&entry).inspect(|counts| counts.drop_in_flight(entry.lease, entry.block.index));
        has_own_leases |= entry.arrival == Arrival::Once;
    }
    if has_own_leases {
        for entry in wire::buffer_entries(list).filter(|entry| entry.arrival == Arrival::Once) {
            counts_of(&entry).map(|counts| counts.close_if_idle(entry.lease));
        }
    }
}
