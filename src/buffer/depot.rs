//! The state of a channel whose receiver is not known: a queue.
//!
//! Each arena has one lease for the whole queue. Its description is parked on a shelf that all members
//! hold, so it outlives every producer, and a consumer that does not know the arena copies it from there.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::Attachment;
use super::arena::{Arena, ArenaId, CREATOR, SLOTS};
use super::counts::Slot;
use super::member::Channel;
use super::parcel::{Parcel, Source};
use super::registry::{self, Registry};
use super::wire::{self, Arrival, Entry, Loan};
use crate::error::{Error, Result};
use crate::sys::arena::shelf::{Label, LockedShelf, Shelf};
use crate::sys::lock;
use crate::sys::segment::Segment;

/// The shelf is locked for microseconds, so only a stopped process keeps it this long.
const PATIENCE: Duration = Duration::from_secs(10);
/// Parking looks for dead leases at every multiple of this many records.
const PURGE_EVERY: usize = 8;

/// What a parked descriptor is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Parked {
    Loose(u128),
    Lease(ArenaId, Slot),
}

impl Parked {
    fn of(entry: &Entry) -> Option<Self> {
        match *entry {
            Entry::Fd { key } | Entry::Frozen { key, .. } => Some(Self::Loose(key)),
            Entry::Buffer(Loan { arena, lease, arrival: Arrival::Kept, .. }) => {
                Some(Self::Lease(arena, lease))
            }
            _ => None,
        }
    }

    fn label(self) -> Label {
        let mut label = Label::default();
        let (Self::Loose(id) | Self::Lease(id, _)) = self;
        label[1..17].copy_from_slice(&id.to_le_bytes());
        if let Self::Lease(_, lease) = self {
            label[0] = 1;
            label[17..21].copy_from_slice(&lease.index.to_le_bytes());
            label[21..].copy_from_slice(&lease.generation.to_le_bytes());
        }
        label
    }

    fn lease_in(label: &Label) -> Option<(ArenaId, Slot)> {
        let from = &mut label.strip_prefix(&[1])?;
        let arena = u128::from_le_bytes(wire::take(from)?);
        let mut number = || wire::take(from).map(u32::from_le_bytes);
        Some((arena, Slot { index: number().filter(|&index| index < SLOTS)?, generation: number()? }))
    }
}

/// The channel state of a queue. It locks for itself, and works on in a forked child.
#[derive(Debug)]
pub(crate) struct Depot(Arc<Store>);

/// Relaxed throughout: the registry's lock orders the changes.
#[derive(Debug)]
pub(super) struct Store {
    shelf: Shelf,
    channel: Channel,
    is_registered: AtomicBool,
    last_use: AtomicU64,
    /// Plain descriptors that this process is done with. Locked only under the registry's lock.
    unwanted: Mutex<BTreeSet<Label>>,
}

impl Depot {
    /// `file` is the queue's, whose first byte the depot locks.
    pub(crate) fn new(file: Arc<Segment>) -> Result<Self> {
        Self::over(Shelf::new(file)?)
    }

    /// What another process needs for [`Depot::from_fds`].
    pub(crate) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        self.0.shelf.fds()
    }

    pub(crate) fn from_fds(fds: [OwnedFd; 2], file: Arc<Segment>) -> Result<Self> {
        Self::over(Shelf::adopt(fds, file)?)
    }

    fn over(shelf: Shelf) -> Result<Self> {
        let channel = shelf.identity()? | 1 << 62;
        Ok(Self(Arc::new(Store {
            shelf,
            channel,
            is_registered: false.into(),
            last_use: 0.into(),
            unwanted: Mutex::default(),
        })))
    }

    /// The parcel is bytes alone. Call [`Parcel::sent`] once they are in the queue.
    /// It fails with `WouldBlock` while another process has the shelf.
    pub(crate) fn export(&self, attachments: &[Attachment]) -> Result<Parcel> {
        let mut parcel = Parcel::prepare(attachments, Some(self.0.channel))?;
        let mut registry = self.enter();
        parcel.fill(&mut registry, attachments)?;
        if !parcel.fds.is_empty() {
            let shelf = self.0.shelf.lock()?;
            parcel.parked_in = Some(self.0.clone());
            let labels = wire::entries(&parcel.list).flatten().filter_map(|entry| Parked::of(&entry));
            for (parked, fd) in labels.zip(parcel.fds.drain(..)) {
                self.0.park(&shelf, parked, fd.as_fd())?;
            }
            parcel.bind_leases(&registry);
        }
        registry.tidy_if_due();
        Ok(parcel)
    }

    /// Imports a parcel, once. After an error nothing was taken, and the call can be made again.
    /// It fails with `WouldBlock` while another process has the shelf.
    pub(crate) fn import(&self, bytes: &[u8]) -> Result<Vec<Attachment>> {
        let mut attachments = Vec::new();
        self.enter().open(bytes, self.0.channel, &mut &*self.0, &mut attachments)?;
        self.discard(bytes);
        Ok(attachments)
    }

    /// Lets go of what a parcel keeps in flight.
    pub(crate) fn discard(&self, bytes: &[u8]) {
        registry::lock().settle(bytes);
        self.0.unpark(bytes);
    }

    fn enter(&self) -> MutexGuard<'static, Registry> {
        let mut registry = registry::lock();
        if !self.0.is_registered.load(Relaxed) {
            self.0.is_registered.store(true, Relaxed);
            registry.depots.push(Arc::downgrade(&self.0));
        }
        self.0.last_use.store(registry.now, Relaxed);
        registry
    }
}

impl Drop for Depot {
    fn drop(&mut self) {
        if self.0.is_registered.load(Relaxed) {
            registry::lock().untie(self.0.channel);
        }
    }
}

// The registry's lock is held around the shelf's, so that no forked child inherits that.
impl Store {
    fn park(&self, shelf: &LockedShelf<'_>, parked: Parked, fd: BorrowedFd<'_>) -> Result<()> {
        if matches!(parked, Parked::Lease(..)) && self.shelf.len() % PURGE_EVERY == PURGE_EVERY - 1 {
            purge(shelf, false);
        }
        shelf.put(&parked.label(), fd).or_else(|_| {
            purge(shelf, true);
            shelf.put(&parked.label(), fd)
        })
    }

    /// Drops a parcel's plain and frozen descriptors.
    pub(super) fn unpark(&self, list: &[u8]) {
        let parked = wire::entries(list).flatten().filter_map(|entry| Parked::of(&entry));
        let labels = parked.filter(|parked| matches!(parked, Parked::Loose(_))).map(Parked::label);
        let labels: Vec<Label> = labels.collect();
        if labels.is_empty() {
            return;
        }
        let attempt = || {
            let _registry = registry::lock();
            lock(&self.unwanted).extend(&labels);
            self.drop_unwanted(&self.shelf.lock()?)
        };
        let start = Instant::now();
        loop {
            match attempt() {
                Ok(()) => return,
                Err(Error::WouldBlock) if start.elapsed() < PATIENCE => {
                    thread::sleep(Duration::from_micros(50) + start.elapsed() / 8);
                }
                Err(error) => return tracing::debug!(%error, "descriptors stay in their queue for now"),
            }
        }
    }

    fn drop_unwanted(&self, shelf: &LockedShelf<'_>) -> Result<()> {
        let mut unwanted = lock(&self.unwanted);
        shelf.retain(unwanted.len(), |label, _| !unwanted.remove(label))?;
        unwanted.clear();
        Ok(())
    }

    /// Drops the leases that will not be needed again, if the queue has been unused for `idle` milliseconds.
    pub(super) fn tidy(&self, now: u64, idle: u64) {
        if now < self.last_use.load(Relaxed) + idle || self.shelf.len() == 0 {
            return;
        }
        if let Ok(shelf) = self.shelf.lock() {
            let _ = self.drop_unwanted(&shelf);
            purge(&shelf, false);
        }
    }

    fn fetch(&self, parked: Parked) -> Result<OwnedFd> {
        let fd = self.shelf.lock()?.get(&parked.label())?;
        fd.ok_or_else(|| Error::Protocol("an item's descriptor is not in its queue".into()))
    }
}

impl Source for &Store {
    fn loose(&mut self, key: u128) -> Result<OwnedFd> {
        self.fetch(Parked::Loose(key))
    }

    fn join(&mut self, registry: &mut Registry, loan: &Loan, channel: Channel) -> Result<()> {
        if !registry.members.contains_key(&loan.arena) {
            registry.join(loan.arena, self.fetch(Parked::Lease(loan.arena, loan.lease))?.as_fd(), channel)?;
        }
        Ok(())
    }
}

/// Drops the leases with nothing in flight: all of them, or only those whose arena's creator has gone.
fn purge(shelf: &LockedShelf<'_>, all: bool) {
    let _ = shelf.retain(usize::MAX, |label, description| {
        let Some((id, lease)) = Parked::lease_in(label) else { return true };
        let Ok(arena) = Arena::adopt(id, description.as_fd()) else { return true };
        let counts = arena.counts();
        arena.reap(counts.slots().take(1).filter(|&slot| slot == CREATOR));
        if all || arena.is_orphan() { !counts.close_if_idle(lease) } else { counts.is_open(lease) }
    });
}
