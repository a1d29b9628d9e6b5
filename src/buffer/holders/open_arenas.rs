//! All the arenas that this process has open: joining them, and leaving them when they are idle.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::open_arena::{Channel, HeldBlock, OpenArena, TICKETS};
use super::queue_descriptors::QueueDescriptors;
use crate::buffer::arena::allocator::Allocator;
use crate::buffer::arena::file::{Arena, ArenaId, largest_capacity};
use crate::error::{Error, Result};

/// An arena that has not been used for this many milliseconds is idle.
const IDLE: u64 = 1000;
/// Dropping a buffer this long after its arena's last use checks whether the creator lives.
const QUIET: u64 = 100;
/// Even a busy arena is checked for dead holders this often.
const OVERDUE: u64 = 60_000;
/// Above this many arenas, a channel lets go of those that it has no present use for.
const MANY_ARENAS: usize = 64;
/// Keeps a hostile peer from using up this process's descriptors.
const MAX_ARENAS: usize = 512;
/// The same for its address space, unless two arenas can be larger.
const MAX_MAPPED: u64 = 1 << 40;

pub(in crate::buffer) struct OpenArenas {
    pub(in crate::buffer) by_id: BTreeMap<ArenaId, OpenArena>,
    /// The queues that have carried attachments to or from this process.
    pub(in crate::buffer) queues: Vec<Weak<QueueDescriptors>>,
    /// When the lock was taken, in milliseconds.
    pub(in crate::buffer) now: u64,
    last_tidy: u64,
    /// Whether a buffer or a channel was dropped since then.
    has_dropped: bool,
    /// Allocated from untouched memory since the last search for dead holders.
    pub(in crate::buffer) cold_bytes: usize,
    /// The arenas that stay open although their creators have gone, as last counted.
    pub(in crate::buffer) orphans: usize,
    /// How many more arenas may arrive before they are counted again.
    joins_until_check: usize,
}

impl OpenArenas {
    pub(super) const fn new() -> Self {
        Self {
            by_id: BTreeMap::new(),
            queues: Vec::new(),
            now: 0,
            last_tidy: 0,
            has_dropped: false,
            cold_bytes: 0,
            orphans: 0,
            joins_until_check: 0,
        }
    }

    /// An arena that is being used.
    #[inline]
    pub(in crate::buffer) fn get(&mut self, id: ArenaId) -> Result<&mut OpenArena> {
        let unknown = || Error::Protocol("a buffer is in an arena that was never sent".into());
        let open = self.by_id.get_mut(&id).ok_or_else(unknown)?;
        open.last_use = self.now;
        Ok(open)
    }

    /// Joins an arena that came over `channel`, unless this process is in it already.
    pub(in crate::buffer) fn join(
        &mut self,
        id: ArenaId,
        file: BorrowedFd<'_>,
        channel: Channel,
    ) -> Result<&mut OpenArena> {
        match self.by_id.get_mut(&id) {
            Some(open) if open.arena.is_file(file) => open.arena.restore_descriptor(file)?,
            Some(_) => return Err(Error::Protocol("two different files claim to be one arena".into())),
            None => {
                match self.joins_until_check.checked_sub(1) {
                    Some(left) => self.joins_until_check = left,
                    None => self.close_orphans(),
                }
                self.limit_arenas_of(channel)?;
                let join = |now| OpenArena::join(Arena::adopt(id, file)?, None, now);
                let mut open = join(self.now).or_else(|error| {
                    let Error::Exhausted { .. } = error else { return Err(error) };
                    self.close_orphans();
                    join(self.now)
                })?;
                open.channels.insert(channel, None);
                self.by_id.insert(id, open);
            }
        }
        self.get(id)
    }

    /// Closes the arenas of dead creators in which this process holds nothing, and counts the rest.
    fn close_orphans(&mut self) {
        for open in self.by_id.values_mut().filter(|open| open.allocator.is_none()) {
            open.arena.reap_creator();
            if open.arena.is_orphan() && open.holds_nothing() {
                open.forget_idle_channels(|_| true);
            }
        }
        self.leave_where(OpenArena::is_done);
        // A check costs system calls for every arena, so it is rare when there are many.
        self.joins_until_check = self.by_id.len() / 8;
    }

    fn limit_arenas_of(&mut self, channel: Channel) -> Result<()> {
        let is_spare = |open: &OpenArena| open.holds_nothing() && open.channels.contains_key(&channel);
        let is_over = |by_id: &BTreeMap<_, OpenArena>, arenas: usize| {
            let sizes = by_id.values().filter(|open| is_spare(open)).map(|open| open.arena.data.len());
            sizes.clone().count() >= arenas
                || sizes.sum::<usize>() as u64 > MAX_MAPPED.max(2 * largest_capacity())
        };
        if !is_over(&self.by_id, MANY_ARENAS) {
            return Ok(());
        }
        // Not those just used: the list that is being read may refer to them.
        let now = self.now;
        for open in self.by_id.values_mut().filter(|open| is_spare(open) && open.last_use != now) {
            open.forget_idle_channels(|other| other == channel);
        }
        self.leave_where(OpenArena::is_done);
        if is_over(&self.by_id, MAX_ARENAS) {
            return Err(Error::exhausted(format!(
                "the peer has buffers in flight from over {MAX_ARENAS} arenas, or from over 1 TiB of them"
            )));
        }
        Ok(())
    }

    /// The channel will bring no more buffers.
    pub(in crate::buffer) fn forget_channel(&mut self, channel: Channel) {
        self.has_dropped |= !self.by_id.is_empty();
        for open in self.by_id.values_mut() {
            if open.channels.remove(&channel).is_some() && !open.is_done() {
                open.free_unheld(self.now);
            }
        }
        self.leave_where(OpenArena::is_done);
        self.keep_to_budget();
    }

    #[inline]
    pub(in crate::buffer) fn release(&mut self, id: ArenaId, block: u32, range: Range<usize>) {
        let Some(open) = self.by_id.get_mut(&id) else { return };
        open.release(block, range);
        self.has_dropped = true;
        if open.allocator.is_some() {
            self.keep_to_budget();
        } else if open.is_done() {
            self.leave_where(OpenArena::is_done);
        } else if self.now > open.last_use.max(open.last_search) + QUIET {
            open.free_unheld(self.now);
        }
        self.tidy_if_due();
    }

    /// A reference to the block that holds `len` bytes at `address`, and where in its arena they start.
    pub(in crate::buffer) fn find(&mut self, address: usize, len: usize) -> Option<(HeldBlock, usize)> {
        self.by_id.values_mut().find_map(|open| {
            let offset = open.arena.data.offset_of(address)?;
            Some((open.find(offset..offset.checked_add(len)?)?, offset))
        })
    }

    #[inline]
    pub(in crate::buffer) fn tidy_if_due(&mut self) {
        if self.now >= self.last_tidy + IDLE {
            self.tidy(IDLE);
        }
    }

    /// How soon tidying could give back more, if at all.
    pub(super) fn next_tidy(&self) -> Option<Duration> {
        let queues = self.queues.iter().filter_map(|queue| Some(queue.upgrade()?.last_use.load(Relaxed)));
        let mut last_uses = self.by_id.values().map(|open| open.last_use).chain(queues);
        if self.has_dropped || last_uses.any(|last_use| self.last_tidy < last_use + IDLE) {
            return Some(Duration::from_millis(IDLE));
        }
        // Only another process's drop or death can free more.
        self.by_id.values().any(OpenArena::waits_for_others).then_some(Duration::from_millis(10 * IDLE))
    }

    /// Gives back all that can be spared in the arenas that have been unused for `idle` milliseconds.
    #[cold]
    pub(in crate::buffer) fn tidy(&mut self, idle: u64) {
        let now = self.now;
        (self.last_tidy, self.has_dropped) = (now, false);
        let is_idle = |open: &OpenArena| now >= open.last_use + idle;
        for open in self.by_id.values_mut() {
            if is_idle(open) || now >= open.last_search + OVERDUE {
                open.free_unheld(now);
            }
            if is_idle(open) {
                match &mut open.allocator {
                    Some(allocator) => allocator.release_warm(&open.arena, usize::MAX),
                    None => open.evict_all(),
                }
                // A named file may have lost its name, and then could not be sent again.
                let is_spare = open.arena.is_orphan() || open.holds_nothing() && !open.arena.is_named();
                open.forget_idle_channels(|channel| is_spare || channel == TICKETS);
            }
        }
        let is_empty = |open: &OpenArena| {
            open.allocator.as_ref().is_some_and(|allocator| allocator.blocks_in_use() == 0)
        };
        self.leave_where(|open| open.is_done() || is_idle(open) && is_empty(open));
        self.queues.retain(|queue| queue.upgrade().inspect(|queue| queue.tidy(now, idle)).is_some());
        self.keep_to_budget();
    }

    pub(super) fn allocators(&mut self) -> impl Iterator<Item = (&Arena, &mut Allocator)> {
        self.by_id.values_mut().filter_map(|open| Some((&open.arena, open.allocator.as_mut()?)))
    }

    /// Gives warm memory back to the system once there is too much of it.
    #[inline]
    pub(super) fn keep_to_budget(&mut self) {
        let mut warm: usize = self.allocators().map(|(_, allocator)| allocator.warm_bytes()).sum();
        for (arena, allocator) in self.allocators() {
            if warm > allocator.budget {
                let before = allocator.warm_bytes();
                // Down to half, so that not every drop makes a system call.
                allocator.release_warm(arena, warm - allocator.budget / 2);
                warm -= before - allocator.warm_bytes();
            }
        }
    }

    fn leave_where(&mut self, pick: impl Fn(&OpenArena) -> bool) {
        let leaving: Vec<_> = self.by_id.iter().filter(|(_, open)| pick(open)).map(|(&id, _)| id).collect();
        leaving.iter().filter_map(|id| self.by_id.remove(id)).for_each(OpenArena::leave);
        self.orphans = self.by_id.values().filter(|open| open.arena.is_orphan()).count();
    }
}
