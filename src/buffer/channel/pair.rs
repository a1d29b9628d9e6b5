//! Standing leases, which serve many messages on a pair, whose reader can be another process for each.
//!
//! An ordinary receiver keeps a lease that it was sent, but the next reader of a pair would lack it. So these
//! stay where every reader finds them: their record is not taken off the socket. Messages refer to the last
//! such record, until a later one replaces it or the reader closes its leases.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::connection::{Importer, MAX_LIST_BYTES};
use super::export::{Exported, Leases};
use super::import::Source;
use super::wire::{self, Arrival, BufferEntry, Entry};
use crate::buffer::arena::counts::Slot;
use crate::buffer::arena::file::{Arena, ArenaId, id_in};
use crate::buffer::handles::attachment::Attachment;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::Channel;
use crate::buffer::holders::open_arenas::OpenArenas;
use crate::error::Result;
use crate::sys::fd::untrusted::UntrustedFd;
use crate::sys::files::{is_byte_locked, reopen};

/// What every standing lease is bound to, so that a reader finds it quickly.
const STANDING: Channel = u64::MAX - 1;
/// A record is filled up to this many leases with the arenas of the last, which may well be used again.
const MOST_LEASES: usize = 4;

/// The leases in one record.
#[derive(Debug, Default)]
pub(crate) struct StandingLeases(Vec<(ArenaId, Slot)>);

impl StandingLeases {
    /// Whether standing leases can serve these: other descriptors must not stay on the socket.
    #[inline]
    pub(crate) fn suit(attachments: &[Attachment]) -> bool {
        attachments.len() * wire::MAX_ENTRY_LEN < MAX_LIST_BYTES
            && attachments.iter().all(|attachment| matches!(attachment, Attachment::Buffer(_)))
    }

    /// Exports with new leases. Spare ones are added for the arenas of `earlier`, which release 0.1.0 refuses.
    pub(crate) fn new(attachments: &[Attachment], earlier: Option<&Self>) -> Result<(Self, Exported)> {
        let mut exported = Exported::prepare(attachments, Leases::Standing)?;
        let mut arenas = lock_arenas();
        exported.fill(&mut arenas, attachments)?;
        let mut leases = std::mem::take(&mut exported.new_leases);
        for (id, _) in earlier.iter().flat_map(|earlier| &earlier.0) {
            let is_wanted = leases.len() < MOST_LEASES && leases.iter().all(|(other, _)| other != id);
            if let Some(Ok((lease, description))) =
                arenas.by_id.get(id).filter(|_| is_wanted).map(|open| open.arena.take_slot())
            {
                leases.push((*id, lease));
                exported.fds.push(description);
            }
        }
        leases.iter().for_each(|(id, lease)| arenas.by_id[id].arena.counts().bind(*lease, STANDING));
        drop(arenas);
        Ok((Self(leases), exported))
    }

    /// Exports with no descriptor. `None` if a buffer's arena has no lease here, or that was closed.
    #[inline]
    pub(crate) fn reuse(&self, attachments: &[Attachment]) -> Result<Option<Exported>> {
        let mut exported = Exported::prepare(attachments, Leases::Standing)?;
        let mut arenas = lock_arenas();
        for attachment in attachments {
            let Attachment::Buffer(buffer) = attachment else { return Ok(None) };
            let (reference, range) = buffer.shared()?;
            let (arena, block) = (reference.arena, reference.block);
            let Some(&(_, lease)) = self.0.iter().find(|(id, _)| *id == arena) else { return Ok(None) };
            let counts = arenas.get(arena)?.arena.counts();
            if !(counts.has(lease, block.index) && counts.add_in_flight(lease, block.index)) {
                return Ok(None);
            }
            Entry::Buffer(BufferEntry { arena, lease, arrival: Arrival::Known, block, range })
                .write(&mut exported.list);
        }
        arenas.tidy_if_due();
        drop(arenas);
        Ok(Some(exported))
    }

    /// Whether a list that came on a pair with descriptors brings standing leases.
    pub(crate) fn come_with(list: &[u8]) -> bool {
        wire::buffer_entries(list).any(|entry| entry.arrival == Arrival::Kept)
    }

    /// Closes the leases among `fds`, unless a message still refers to one. Then the record must stay.
    pub(crate) fn close(fds: &[UntrustedFd]) -> bool {
        let arenas = lock_arenas();
        with_ids(fds).all(|(id, description)| match arenas.by_id.get(&id) {
            Some(open) => close_lease(&open.arena, description),
            None => Arena::adopt(id, description).is_ok_and(|arena| close_lease(&arena, description)),
        })
    }
}

/// The lease is the one whose lock stops another description, but not its own.
fn close_lease(arena: &Arena, description: BorrowedFd<'_>) -> bool {
    let (Ok(other), counts) = (reopen(description), arena.counts()) else { return false };
    let is_its = |lease: &Slot| {
        is_byte_locked(description, lease.index) == Ok(false)
            && is_byte_locked(&other, lease.index) == Ok(true)
    };
    counts.slots_used().is_some()
        && counts.leases_of(STANDING).find(is_its).is_none_or(|lease| counts.close_if_idle(lease))
}

impl Importer {
    /// Imports a list that brings standing leases or refers to them, with copies of their descriptors.
    pub(crate) fn import_standing(&mut self, list: &[u8], fds: Vec<OwnedFd>) -> Result<Vec<Attachment>> {
        self.import_from(list, &mut StandingFds(fds.into_iter().map(UntrustedFd::from).collect()))
    }
}

struct StandingFds(Vec<UntrustedFd>);

fn with_ids(fds: &[UntrustedFd]) -> impl Iterator<Item = (ArenaId, BorrowedFd<'_>)> {
    fds.iter().filter_map(|fd| Some((id_in(fd.as_fd())?, fd.as_fd())))
}

impl Source for StandingFds {
    fn plain(&mut self, _key: u128) -> Result<UntrustedFd> {
        Err(wire::damaged())
    }

    fn join(&mut self, arenas: &mut OpenArenas, entry: &BufferEntry, channel: Channel) -> Result<()> {
        if entry.arrival == Arrival::Known && arenas.by_id.contains_key(&entry.arena) {
            return Ok(());
        }
        let (id, file) = with_ids(&self.0).find(|&(id, _)| id == entry.arena).ok_or_else(wire::damaged)?;
        arenas.join(id, file, channel).map(drop)
    }
}
