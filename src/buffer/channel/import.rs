//! Turning a list and its descriptors back into attachments.

use std::os::fd::{AsFd, OwnedFd};

use super::wire::{self, Arrival, BufferEntry, Entry, MAX_ATTACHMENTS};
use crate::buffer::handles::attachment::Attachment;
use crate::buffer::handles::buffer::Buffer;
use crate::buffer::handles::frozen::FrozenBuffer;
use crate::buffer::holders::open_arena::{Channel, OwnedSlot};
use crate::buffer::holders::open_arenas::OpenArenas;
use crate::buffer::holders::reference::Reference;
use crate::error::{Error, Result};
use crate::sys::fd::untrusted::UntrustedFd;

/// Where a list's descriptors come from.
pub(super) trait Source {
    /// The descriptor of a plain or frozen entry.
    fn plain(&mut self, key: u128) -> Result<UntrustedFd>;

    /// Makes sure that this process is in the entry's arena.
    fn join(&mut self, arenas: &mut OpenArenas, entry: &BufferEntry, channel: Channel) -> Result<()>;

    /// Checks that the list has left nothing over.
    fn finish(&self) -> Result<()> {
        Ok(())
    }
}

/// The descriptors that came with a list.
pub(super) struct Arrived {
    pub(super) unused: std::vec::IntoIter<UntrustedFd>,
    /// Leases for this list alone. Closing one drops its references, so they stay until it is imported.
    leases: Vec<UntrustedFd>,
}

impl Arrived {
    #[inline]
    pub(super) fn new(fds: Vec<OwnedFd>) -> Self {
        Self {
            unused: Vec::from_iter(fds.into_iter().map(UntrustedFd::from)).into_iter(),
            leases: Vec::new(),
        }
    }
}

impl Source for Arrived {
    #[inline]
    fn finish(&self) -> Result<()> {
        match self.unused.len() {
            0 => Ok(()),
            _ => Err(Error::Protocol("attachments came with too many descriptors".into())),
        }
    }

    fn plain(&mut self, _key: u128) -> Result<UntrustedFd> {
        self.unused.next().ok_or_else(|| Error::Protocol("attachments came with too few descriptors".into()))
    }

    #[inline]
    fn join(&mut self, arenas: &mut OpenArenas, entry: &BufferEntry, channel: Channel) -> Result<()> {
        if entry.arrival != Arrival::Known {
            let description = self.plain(0)?;
            let open = arenas.join(entry.arena, description.as_fd(), channel)?;
            if !open.arena.counts().has(entry.lease, 0) {
                return Err(wire::damaged());
            }
            if entry.arrival == Arrival::Kept {
                open.channels.insert(channel, Some(OwnedSlot::new((entry.lease, description.trust()))?));
            } else {
                self.leases.push(description);
            }
        }
        Ok(())
    }
}

/// Adds a list's attachments to `into`, which the caller drops after unlocking. The references in
/// flight stay, so that after an error the list can be imported again.
#[inline]
pub(super) fn import(
    arenas: &mut OpenArenas,
    list: &[u8],
    channel: Channel,
    source: &mut impl Source,
    into: &mut Vec<Attachment>,
) -> Result<()> {
    if list.len() > 1 + MAX_ATTACHMENTS * wire::MAX_ENTRY_LEN {
        return Err(wire::damaged());
    }
    for entry in wire::entries(list) {
        match entry? {
            Entry::Fd { key } => into.push(source.plain(key)?.trust().into()),
            Entry::Frozen { key, range } => into.push(FrozenBuffer::adopt(source.plain(key)?, range)?.into()),
            Entry::Spilled { .. } => return Err(wire::damaged()),
            Entry::Buffer(entry) => {
                source.join(arenas, &entry, channel)?;
                let open = arenas.get(entry.arena)?;
                open.channels.entry(channel).or_default();
                let reference = Reference::new(open.acquire(entry.block)?);
                let fits = entry.range.end <= reference.range.len();
                into.push(Buffer::over(reference, entry.range).into());
                if !fits {
                    return Err(Error::Protocol("a slice lies outside its buffer".into()));
                }
            }
        }
    }
    source.finish()
}
