//! The descriptors that wait in a queue, where every producer and consumer can reach them.
//!
//! Each arena has one lease for the whole queue. Its description is stored here, so it outlives every
//! producer, and a consumer that does not know the arena copies it from here.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::buffer::arena::counts::Slot;
use crate::buffer::arena::file::{Arena, ArenaId, CREATOR, SLOTS};
use crate::error::{Error, Result};
use crate::sys::arena::fd_store::{FdStore, Label, LockedFdStore};
use crate::sys::lock;

/// Storing a lease looks for dead ones at every multiple of this many descriptors.
const PURGE_EVERY: usize = 8;

/// What a stored descriptor is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::buffer) enum Stored {
    /// A plain descriptor or a frozen buffer, with its random key.
    Plain(u128),
    Lease(ArenaId, Slot),
}

impl Stored {
    fn label(self) -> Label {
        let mut label = Label::default();
        let (Self::Plain(id) | Self::Lease(id, _)) = self;
        label[1..17].copy_from_slice(&id.to_le_bytes());
        if let Self::Lease(_, lease) = self {
            label[0] = 1;
            label[17..21].copy_from_slice(&lease.index.to_le_bytes());
            label[21..].copy_from_slice(&lease.generation.to_le_bytes());
        }
        label
    }

    fn lease_in(label: &Label) -> Option<(ArenaId, Slot)> {
        let (arena, slot) = label.strip_prefix(&[1])?.split_first_chunk()?;
        let (index, generation) = (*slot.first_chunk()?, *slot.last_chunk()?);
        let lease = Slot { index: u32::from_le_bytes(index), generation: u32::from_le_bytes(generation) };
        (lease.index < SLOTS).then_some((u128::from_le_bytes(*arena), lease))
    }
}

/// Every method is called under the lock on the open arenas, so that no forked child inherits the lock on
/// the store. All but `tidy` fail with `WouldBlock` while another process has that.
#[derive(Debug)]
pub(in crate::buffer) struct QueueDescriptors {
    pub(in crate::buffer) store: FdStore,
    /// In milliseconds. Relaxed: the lock on the open arenas orders it.
    pub(in crate::buffer) last_use: AtomicU64,
    /// Plain descriptors that this process is done with, and has not been able to remove yet.
    unwanted: Mutex<BTreeSet<Label>>,
}

impl QueueDescriptors {
    pub(in crate::buffer) fn new(store: FdStore) -> Self {
        Self { store, last_use: 0.into(), unwanted: Mutex::default() }
    }

    pub(in crate::buffer) fn put(
        &self,
        locked: &LockedFdStore<'_>,
        what: Stored,
        fd: BorrowedFd<'_>,
    ) -> Result<()> {
        if matches!(what, Stored::Lease(..)) && self.store.len() % PURGE_EVERY == PURGE_EVERY - 1 {
            purge(locked, false);
        }
        locked.put(&what.label(), fd).or_else(|_| {
            purge(locked, true);
            locked.put(&what.label(), fd)
        })
    }

    /// A copy of a stored descriptor.
    pub(in crate::buffer) fn get(&self, what: Stored) -> Result<OwnedFd> {
        let fd = self.store.lock()?.get(&what.label())?;
        fd.ok_or_else(|| Error::Protocol("an item's descriptor is not in its queue".into()))
    }

    /// After an error they go with the next call, or the next `tidy`.
    pub(in crate::buffer) fn remove(&self, plain: &[Stored]) -> Result<()> {
        lock(&self.unwanted).extend(plain.iter().map(|what| what.label()));
        self.remove_unwanted(&self.store.lock()?)
    }

    fn remove_unwanted(&self, locked: &LockedFdStore<'_>) -> Result<()> {
        let mut unwanted = lock(&self.unwanted);
        locked.retain(unwanted.len(), |label, _| !unwanted.remove(label))?;
        unwanted.clear();
        Ok(())
    }

    /// Drops the leases that will not be needed again, if the queue has been unused for `idle` milliseconds.
    pub(super) fn tidy(&self, now: u64, idle: u64) {
        if now < self.last_use.load(Relaxed) + idle || self.store.len() == 0 {
            return;
        }
        if let Ok(locked) = self.store.lock() {
            let _ = self.remove_unwanted(&locked);
            purge(&locked, false);
        }
    }
}

/// Drops the leases with nothing in flight: all of them, or only those whose arena's creator has gone.
fn purge(locked: &LockedFdStore<'_>, all: bool) {
    let _ = locked.retain(usize::MAX, |label, description| {
        let Some((id, lease)) = Stored::lease_in(label) else { return true };
        let Ok(arena) = Arena::adopt(id, description.as_fd()) else { return true };
        let counts = arena.counts();
        arena.reap(counts.slots().take(1).filter(|&slot| slot == CREATOR));
        if all || arena.is_orphan() { !counts.close_if_idle(lease) } else { counts.is_open(lease) }
    });
}
