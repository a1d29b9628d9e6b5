//! The descriptors that wait in a queue, where every producer and consumer can reach them.
//!
//! Each arena has one lease for the whole queue. Its description is stored here, so it outlives every
//! producer, and a consumer that does not know the arena copies it from here.

use std::collections::BTreeSet;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::buffer::arena::counts::Slot;
use crate::buffer::arena::file::{Arena, ArenaId, SLOTS};
use crate::error::{Error, Result};
use crate::sys::arena::fd_store::{FdStore, Label, LockedFdStore};
use crate::sys::fd::untrusted::close_all;
use crate::sys::lock;
use crate::sys::process::per_process::PerProcess;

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
pub(in crate::buffer) struct QueueDescriptors {
    pub(in crate::buffer) store: FdStore,
    /// In milliseconds. Relaxed: the lock on the open arenas orders it.
    pub(in crate::buffer) last_use: AtomicU64,
    /// Plain descriptors that this process is done with, and has not been able to remove yet.
    unwanted: Mutex<BTreeSet<Label>>,
    /// See [`QueueDescriptors::drop_later`]. A child must not drop them a second time.
    undropped: PerProcess<Vec<(ArenaId, Slot, u32)>>,
}

impl QueueDescriptors {
    pub(in crate::buffer) fn new(store: FdStore) -> Self {
        Self { store, last_use: 0.into(), unwanted: Mutex::default(), undropped: PerProcess::new() }
    }

    pub(in crate::buffer) fn put(
        &self,
        locked: &LockedFdStore<'_>,
        what: Stored,
        fd: BorrowedFd<'_>,
    ) -> Result<()> {
        if matches!(what, Stored::Lease(..)) && locked.len() % PURGE_EVERY == PURGE_EVERY - 1 {
            self.purge(locked, false);
        }
        locked.put(&what.label(), fd).or_else(|_| {
            self.purge(locked, true);
            locked.put(&what.label(), fd)
        })
    }

    /// A copy of a stored descriptor.
    pub(in crate::buffer) fn get(&self, what: Stored) -> Result<OwnedFd> {
        let fd = self.store.lock()?.get(&what.label())?;
        fd.ok_or_else(|| Error::Protocol("an item's descriptor is not in its queue".into()))
    }

    /// After an error they go with the next call, or the next `tidy`. `has_copies` says that the caller has
    /// them open too, so that closing these cannot linger.
    pub(in crate::buffer) fn remove(&self, plain: &[Stored], has_copies: bool) -> Result<()> {
        lock(&self.unwanted).extend(plain.iter().map(|what| what.label()));
        self.remove_unwanted(&self.store.lock()?, if has_copies { plain } else { &[] })
    }

    fn remove_unwanted(&self, locked: &LockedFdStore<'_>, copied: &[Stored]) -> Result<()> {
        let close = |label: &Label, fd| {
            if !copied.iter().any(|what| what.label() == *label) {
                close_all([fd]);
            }
        };
        let mut unwanted = lock(&self.unwanted);
        locked.retain(unwanted.len(), |label, _| !unwanted.remove(label), close)?;
        unwanted.clear();
        Ok(())
    }

    /// Notes a reference in flight that could not be dropped, because its arena is not open here.
    pub(in crate::buffer) fn drop_later(&self, arena: ArenaId, lease: Slot, block: u32) {
        self.undropped.lock().push((arena, lease, block));
    }

    /// Catches up on removals. If the queue has been unused for `idle` milliseconds, it also drops the idle
    /// leases, which count against this user's limit on descriptors in flight.
    pub(super) fn tidy(&self, now: u64, idle: u64) {
        let is_idle = now >= self.last_use.load(Relaxed) + idle;
        let is_behind = !lock(&self.unwanted).is_empty() || !self.undropped.lock().is_empty();
        if !(is_idle || is_behind) || self.store.len() == 0 {
            return;
        }
        if let Ok(locked) = self.store.lock() {
            let _ = self.remove_unwanted(&locked, &[]);
            self.purge(&locked, is_idle);
        }
    }

    /// Drops the leases with nothing in flight: all of them, or only those whose arena's creator has gone.
    fn purge(&self, locked: &LockedFdStore<'_>, all: bool) {
        let (mut undropped, mut still_undropped) = (self.undropped.lock(), Vec::new());
        let keep = |label: &Label, description: BorrowedFd<'_>| {
            let Some((id, lease)) = Stored::lease_in(label) else { return true };
            let arena = Arena::adopt(id, description);
            undropped.retain(|&reference @ (in_arena, on_lease, block)| {
                let is_here = (in_arena, on_lease) == (id, lease);
                match &arena {
                    Ok(arena) if is_here && arena.counts().has(lease, block) => {
                        arena.counts().drop_in_flight(lease, block)
                    }
                    Err(Error::Exhausted { .. }) if is_here => still_undropped.push(reference),
                    _ => {}
                }
                !is_here
            });
            let Ok(arena) = arena else { return true };
            let counts = arena.counts();
            arena.reap_creator();
            counts.has(lease, 0)
                && if all || arena.is_orphan() { !counts.close_if_idle(lease) } else { counts.is_open(lease) }
        };
        let purged = locked.retain(usize::MAX, keep, |_, fd| close_all([fd]));
        // After a whole pass, the rest name leases that the queue does not have.
        undropped.retain(|_| purged.is_err());
        undropped.append(&mut still_undropped);
    }
}
