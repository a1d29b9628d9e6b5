//! Attachments in a queue, whose receiver is not known when they are sent.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::copy_out::copy_out_if_due;
use super::export::{Exported, Leases, drop_in_flight};
use super::import::{Source, import};
use super::wire::{self, Arrival, BufferEntry, Entry};
use crate::buffer::handles::attachment::Attachment;
use crate::buffer::holders::lock::lock_arenas;
use crate::buffer::holders::open_arena::Channel;
use crate::buffer::holders::open_arenas::OpenArenas;
use crate::buffer::holders::queue_descriptors::{QueueDescriptors, Stored};
use crate::error::{Error, Result};
use crate::sys::arena::fd_store::FdStore;
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::untrusted::UntrustedFd;

/// The store is locked for microseconds, so only a stopped process keeps it this long.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Both directions of a queue. It locks for itself, and works on in a forked child.
pub(crate) struct QueueChannel {
    descriptors: Arc<QueueDescriptors>,
    channel: Channel,
    /// Whether the open arenas list it. Relaxed: their lock orders the change.
    is_listed: AtomicBool,
}

impl QueueChannel {
    /// `file` is the queue's, whose first byte is the lock on the stored descriptors.
    pub(crate) fn new(file: Arc<CheckedFd>) -> Result<Self> {
        FdStore::new(file).map(Self::over)
    }

    /// What another process needs for [`QueueChannel::from_fds`].
    pub(crate) fn fds(&self) -> &[CheckedFd; 2] {
        self.descriptors.store.ends()
    }

    pub(crate) fn from_fds(fds: [OwnedFd; 2], file: Arc<CheckedFd>) -> Result<Self> {
        FdStore::adopt(fds, file).map(Self::over)
    }

    fn over(store: FdStore) -> Self {
        let channel = store.identity() | 1 << 62;
        Self { descriptors: Arc::new(QueueDescriptors::new(store)), channel, is_listed: false.into() }
    }

    /// Stores the descriptors, so that the result is bytes alone.
    /// It fails with `WouldBlock` while another process has the store.
    pub(crate) fn export(&self, attachments: &[Attachment]) -> Result<QueueExport<'_>> {
        self.try_export(attachments).or_else(|error| {
            let Error::Exhausted { .. } = error else { return Err(error) };
            // This process's other queues may have idle leases in flight.
            lock_arenas().tidy(0);
            self.try_export(attachments)
        })
    }

    fn try_export(&self, attachments: &[Attachment]) -> Result<QueueExport<'_>> {
        let exported = Exported::prepare(attachments, Leases::Of(self.channel))?;
        let mut export = QueueExport { exported, stored_in: None };
        let (exported, mut arenas) = (&mut export.exported, self.mark_use());
        exported.fill(&mut arenas, attachments)?;
        if !exported.fds.is_empty() {
            let locked = self.descriptors.store.lock()?;
            export.stored_in = Some(self);
            for (what, fd) in stored_with(&exported.list).zip(exported.fds.drain(..)) {
                self.descriptors.put(&locked, what, fd.as_fd())?;
            }
            exported.bind_leases(&arenas);
        }
        arenas.tidy_if_due();
        Ok(export)
    }

    /// Imports a list, once. After an error nothing was taken, and the call can be made again.
    /// It fails with `WouldBlock` while another process has the store.
    pub(crate) fn import(&self, list: &[u8]) -> Result<Vec<Attachment>> {
        let mut attachments = Vec::new();
        let mut arenas = self.mark_use();
        import(&mut arenas, list, self.channel, &mut &*self.descriptors, &mut attachments)?;
        drop_in_flight(&arenas, list);
        let orphans = arenas.orphans;
        drop(arenas);
        self.remove_plain_descriptors(list, true);
        copy_out_if_due(&mut attachments, orphans);
        Ok(attachments)
    }

    /// Lets go of what a list keeps in flight, in place of importing it.
    pub(crate) fn discard(&self, list: &[u8]) {
        let arenas = self.mark_use();
        drop_in_flight(&arenas, list);
        for entry in wire::buffer_entries(list).filter(|entry| !arenas.by_id.contains_key(&entry.arena)) {
            self.descriptors.drop_later(entry.arena, entry.lease, entry.block.index);
        }
        drop(arenas);
        self.remove_plain_descriptors(list, false);
    }

    fn remove_plain_descriptors(&self, list: &[u8], has_copies: bool) {
        let plain: Vec<_> = stored_with(list).filter(|what| matches!(what, Stored::Plain(_))).collect();
        if plain.is_empty() {
            return;
        }
        let attempt = || {
            let _arenas = lock_arenas();
            self.descriptors.remove(&plain, has_copies)
        };
        let start = Instant::now();
        loop {
            match attempt() {
                Ok(()) => return,
                Err(Error::WouldBlock) if start.elapsed() < LONGEST_WAIT => {
                    thread::sleep(Duration::from_micros(50) + start.elapsed() / 8);
                }
                Err(error) => return tracing::debug!(%error, "descriptors stay in their queue for now"),
            }
        }
    }

    fn mark_use(&self) -> MutexGuard<'static, OpenArenas> {
        let mut arenas = lock_arenas();
        if !self.is_listed.load(Relaxed) {
            self.is_listed.store(true, Relaxed);
            arenas.queues.push(Arc::downgrade(&self.descriptors));
        }
        self.descriptors.last_use.store(arenas.now, Relaxed);
        arenas
    }
}

impl Drop for QueueChannel {
    fn drop(&mut self) {
        if self.is_listed.load(Relaxed) {
            lock_arenas().forget_channel(self.channel);
        }
    }
}

/// The attachments of an item that is being put. Dropping it takes them back, unless it was sent.
pub(crate) struct QueueExport<'a> {
    exported: Exported,
    stored_in: Option<&'a QueueChannel>,
}

impl QueueExport<'_> {
    pub(crate) fn bytes(&self) -> &[u8] {
        self.exported.bytes()
    }

    /// The bytes are in the queue.
    pub(crate) fn sent(mut self) {
        self.stored_in = None;
        self.exported.list.clear();
    }
}

impl Drop for QueueExport<'_> {
    fn drop(&mut self) {
        self.stored_in.inspect(|channel| channel.remove_plain_descriptors(&self.exported.list, true));
    }
}

/// The descriptors that are stored when a list is exported, in order.
fn stored_with(list: &[u8]) -> impl Iterator<Item = Stored> {
    wire::entries(list).flatten().filter_map(|entry| match entry {
        Entry::Fd { key } | Entry::Frozen { key, .. } => Some(Stored::Plain(key)),
        Entry::Buffer(BufferEntry { arena, lease, arrival: Arrival::Kept, .. }) => {
            Some(Stored::Lease(arena, lease))
        }
        _ => None,
    })
}

impl Source for &QueueDescriptors {
    fn plain(&mut self, key: u128) -> Result<UntrustedFd> {
        self.get(Stored::Plain(key)).map(UntrustedFd::from)
    }

    fn join(&mut self, arenas: &mut OpenArenas, entry: &BufferEntry, channel: Channel) -> Result<()> {
        if !arenas.by_id.contains_key(&entry.arena) {
            arenas.join(entry.arena, self.get(Stored::Lease(entry.arena, entry.lease))?.as_fd(), channel)?;
        }
        Ok(())
    }
}
