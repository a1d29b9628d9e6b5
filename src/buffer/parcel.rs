//! Turning attachments into a parcel and back, for every kind of channel.
//!
//! A reference in flight is counted on a *lease*: a slot whose lock travels with a descriptor, so that it
//! outlives the sender and goes with the channel. A receiver takes its own reference before it drops the
//! lease's.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::arena::ArenaId;
use super::counts::Slot;
use super::depot::Store;
use super::member::{Channel, Seat};
use super::reference::Reference;
use super::registry::{self, Registry};
use super::wire::{self, Arrival, Entry, Loan};
use super::{Attachment, Buffer, FrozenBuffer, MAX_ATTACHMENTS};
use crate::error::{During, Error, Result};
use crate::sys::random;

/// Attachments in transit. Dropping it takes them back, unless [`Parcel::sent`] was called.
#[derive(Debug)]
pub(crate) struct Parcel {
    pub(super) list: Vec<u8>,
    /// What travels in place of a list that is too long.
    pub(super) stand_in: Option<Vec<u8>>,
    pub(super) fds: Vec<OwnedFd>,
    /// `None` if the parcel stands alone.
    channel: Option<Channel>,
    /// The leases that no receiver has yet.
    pub(super) new_leases: Vec<(ArenaId, Slot)>,
    /// Where its plain descriptors wait.
    pub(super) parked_in: Option<Arc<Store>>,
}

impl Parcel {
    /// Also moves buffers that are on the heap into shared memory, which needs the registry unlocked.
    #[inline]
    pub(super) fn prepare(attachments: &[Attachment], channel: Option<Channel>) -> Result<Self> {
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
        Ok(Self { list, stand_in: None, fds: Vec::new(), channel, new_leases: Vec::new(), parked_in: None })
    }

    /// Lists the attachments that it was prepared for, and puts their references in flight.
    #[inline]
    pub(super) fn fill(&mut self, registry: &mut Registry, attachments: &[Attachment]) -> Result<()> {
        let key = || random::uuid().as_u128();
        for attachment in attachments {
            let entry = match attachment {
                Attachment::Buffer(buffer) => Entry::Buffer(self.lend(registry, buffer)?),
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
    fn lend(&mut self, registry: &mut Registry, buffer: &Buffer) -> Result<Loan> {
        let (&Reference { arena, block, .. }, range) = buffer.shared()?;
        let member = registry.member(arena)?;
        let known = match self.new_leases.iter().find(|(id, _)| *id == arena) {
            Some(&(_, lease)) => member.arena.counts().lend(lease, block.index).then_some(lease),
            None => self.channel.and_then(|channel| member.lend(channel, block.index)),
        };
        if let Some(lease) = known {
            return Ok(Loan { arena, lease, arrival: Arrival::Known, block, range });
        }
        let (lease, description) = member.lend_anew(block.index)?;
        self.fds.push(description);
        self.new_leases.push((arena, lease));
        let arrival = if self.channel.is_some() { Arrival::Kept } else { Arrival::Once };
        Ok(Loan { arena, lease, arrival, block, range })
    }

    /// Lets later parcels use the new leases, now that they will reach the receiver.
    pub(super) fn bind_leases(&mut self, registry: &Registry) {
        for (arena, lease) in self.new_leases.drain(..) {
            if let (Some(member), Some(channel)) = (registry.members.get(&arena), self.channel) {
                member.arena.counts().bind(lease, channel);
            }
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        self.stand_in.as_ref().unwrap_or(&self.list)
    }

    /// None from a depot, and otherwise as many as one message on a socket can carry.
    #[inline]
    pub(crate) fn fds(&self) -> Vec<BorrowedFd<'_>> {
        self.fds.iter().map(AsFd::as_fd).collect()
    }

    /// The receiver will import it, so its references now belong to the channel.
    #[inline]
    pub(crate) fn sent(mut self) {
        if !self.new_leases.is_empty() {
            self.bind_leases(&registry::lock());
        }
        self.list.clear();
    }
}

impl Drop for Parcel {
    #[inline]
    fn drop(&mut self) {
        if self.list.len() > 1 {
            registry::lock().settle(&self.list);
            if let Some(store) = &self.parked_in {
                store.unpark(&self.list);
            }
        }
    }
}

/// Where a parcel's descriptors come from.
pub(super) trait Source {
    /// The descriptor of a plain or frozen entry.
    fn loose(&mut self, key: u128) -> Result<OwnedFd>;

    /// Makes sure that this process is in the loan's arena.
    fn join(&mut self, registry: &mut Registry, loan: &Loan, channel: Channel) -> Result<()>;
}

/// The descriptors that came with a parcel.
pub(super) struct Arrived {
    pub(super) unused: std::vec::IntoIter<OwnedFd>,
    /// Leases for this parcel alone. Closing one drops its references, so they stay until it is open.
    leases: Vec<OwnedFd>,
}

impl Arrived {
    #[inline]
    pub(super) fn new(fds: Vec<OwnedFd>) -> Self {
        Self { unused: fds.into_iter(), leases: Vec::new() }
    }
}

impl Source for Arrived {
    fn loose(&mut self, _key: u128) -> Result<OwnedFd> {
        self.unused.next().ok_or_else(|| Error::Protocol("attachments came with too few descriptors".into()))
    }

    #[inline]
    fn join(&mut self, registry: &mut Registry, loan: &Loan, channel: Channel) -> Result<()> {
        if loan.arrival != Arrival::Known {
            let description = self.loose(0)?;
            let member = registry.join(loan.arena, description.as_fd(), channel)?;
            if loan.arrival == Arrival::Kept {
                member.ties.insert(channel, Some(Seat::new((loan.lease, description))?));
            } else {
                self.leases.push(description);
            }
        }
        Ok(())
    }
}

impl Registry {
    /// Adds a parcel's attachments to `into`, which the caller drops after unlocking. The references in
    /// flight stay, so that after an error the parcel can be opened again.
    #[inline]
    pub(super) fn open(
        &mut self,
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
                Entry::Fd { key } => into.push(source.loose(key)?.into()),
                Entry::Frozen { key, range } => {
                    into.push(FrozenBuffer::adopt(source.loose(key)?, range)?.into())
                }
                Entry::Spilled { .. } => return Err(wire::damaged()),
                Entry::Buffer(loan) => {
                    source.join(self, &loan, channel)?;
                    let member = self.member(loan.arena)?;
                    member.ties.entry(channel).or_default();
                    let reference = member.acquire(loan.block)?;
                    let fits = loan.range.end <= reference.range.len();
                    into.push(Buffer::over(reference, loan.range).into());
                    if !fits {
                        return Err(Error::Protocol("a slice lies outside its buffer".into()));
                    }
                }
            }
        }
        Ok(())
    }

    /// Drops a parcel's references in flight.
    #[inline]
    pub(super) fn settle(&mut self, list: &[u8]) {
        let mut has_own_leases = false;
        for Loan { arena, lease, block, arrival, .. } in wire::loans(list) {
            let Some(counts) = self.members.get(&arena).map(|member| member.arena.counts()) else { continue };
            // A lease beyond those in use is a lie, and its row may have no pages.
            if counts.slots_used().is_some_and(|used| lease.index < used) && block.index < counts.shape.blocks
            {
                counts.settle(lease, block.index);
                has_own_leases |= arrival == Arrival::Once;
            }
        }
        if has_own_leases {
            for loan in wire::loans(list).filter(|loan| loan.arrival == Arrival::Once) {
                self.members.get(&loan.arena).map(|member| member.arena.counts().close_if_idle(loan.lease));
            }
        }
    }
}
