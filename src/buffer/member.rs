//! This process's part in one arena: its slot, the blocks it holds, and the channels that keep it here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};

use super::arena::{Arena, CREATOR, anchor};
use super::counts::{Block, Slot};
use super::pool::{MAX_WARM, Pool};
use super::reference::Reference;
use crate::error::{Error, Result};
use crate::sys::mapping::Mapping;

/// Names a direction of a connection, a queue, or [`TICKETS`]. Never zero.
pub(super) type Channel = u64;

/// Stands for all tickets that this process has issued or redeemed.
pub(super) const TICKETS: Channel = u64::MAX;

/// A slot that this process keeps alive.
#[derive(Debug)]
pub(super) struct Seat {
    pub(super) slot: Slot,
    _anchor: Mapping,
}

impl Seat {
    pub(super) fn new((slot, description): (Slot, OwnedFd)) -> Result<Self> {
        Ok(Self { slot, _anchor: anchor(description.as_fd())? })
    }
}

#[derive(Debug)]
struct Held {
    generation: u32,
    end: usize,
    /// All of them together count once in the table.
    references: usize,
}

#[derive(Debug)]
pub(super) struct Member {
    pub(super) arena: Arena,
    seat: Seat,
    /// The slot that a child which is being forked will have.
    heir: Option<Seat>,
    /// Only the creator has one.
    pub(super) pool: Option<Pool>,
    /// By offset and index.
    held: BTreeMap<(usize, u32), Held>,
    /// The channels that may bring more of its buffers, each with the lease that this process keeps for it.
    pub(super) ties: BTreeMap<Channel, Option<Seat>>,
    /// The leases that this process last sent on.
    routes: BTreeMap<Channel, Slot>,
    /// When a buffer was last allocated, sent or received, in milliseconds.
    pub(super) last_use: u64,
    pub(super) last_survey: u64,
}

impl Member {
    pub(super) fn join(arena: Arena, pool: Option<Pool>, now: u64) -> Result<Self> {
        if pool.is_none() {
            arena.reap(arena.counts().slots().filter(|&slot| slot == CREATOR));
        }
        Ok(Self {
            seat: Seat::new(arena.take_slot()?)?,
            heir: None,
            pool,
            arena,
            held: BTreeMap::new(),
            ties: BTreeMap::new(),
            routes: BTreeMap::new(),
            last_use: now,
            last_survey: now,
        })
    }

    /// Adds a local reference to a block that this process's slot counts.
    #[inline]
    pub(super) fn hold(&mut self, block: Block, range: Range<usize>) -> Reference {
        let fresh = Held { generation: block.generation, end: range.end, references: 0 };
        self.held.entry((range.start, block.index)).or_insert(fresh).references += 1;
        Reference::new(&self.arena, block, range)
    }

    /// Takes a reference to a block that a peer has named.
    #[inline]
    pub(super) fn acquire(&mut self, block: Block) -> Result<Reference> {
        let (counts, slot) = (self.arena.counts(), self.seat.slot);
        if block.index >= self.arena.shape.blocks || !counts.acquire(slot, block) {
            return Err(Error::Protocol("a buffer was freed before it arrived, or never existed".into()));
        }
        let Some(range) = self.arena.extent(block.index) else {
            counts.release(slot, block.index);
            return Err(Error::Protocol("a buffer lies outside its arena".into()));
        };
        if let Some(held) = self.held.get(&(range.start, block.index)) {
            counts.release(slot, block.index);
            return Ok(self.hold(block, range.start..held.end));
        }
        // The creator's own record must not take a peer's word for where a block lies.
        match self.pool.as_mut().map(|pool| pool.recall(block.index)) {
            None => Ok(self.hold(block, range)),
            Some(Some(range)) => Ok(self.hold(block, range)),
            Some(None) => {
                counts.release(slot, block.index);
                Err(Error::Protocol("a buffer is not where its creator put it".into()))
            }
        }
    }

    /// A reference to the block that holds all of `bytes`, if this process has one already.
    pub(super) fn find(&mut self, bytes: Range<usize>) -> Option<Reference> {
        let (&(start, index), held) = self.held.range(..=(bytes.start, u32::MAX)).next_back()?;
        let (block, range) = (Block { index, generation: held.generation }, start..held.end);
        (bytes.end <= range.end).then(|| self.hold(block, range))
    }

    #[inline]
    pub(super) fn release(&mut self, index: u32, range: Range<usize>) {
        let Some(held) = self.held.get_mut(&(range.start, index)) else { return };
        held.references -= 1;
        if held.references > 0 {
            return;
        }
        self.held.remove(&(range.start, index));
        self.arena.counts().release(self.seat.slot, index);
        match &mut self.pool {
            Some(pool) => pool.give_back(&self.arena, index),
            // Otherwise the creator will want the pages for its next buffer.
            None if range.len() > MAX_WARM || self.arena.is_orphan() => {
                self.arena.evict(self.seat.slot, index)
            }
            None => {}
        }
    }

    /// Puts a reference in flight on the lease that a channel has, if it has one.
    #[inline]
    pub(super) fn lend(&mut self, channel: Channel, block: u32) -> Option<Slot> {
        let counts = self.arena.counts();
        if let Some(&lease) = self.routes.get(&channel).filter(|&&lease| counts.lend(lease, block)) {
            return Some(lease);
        }
        self.routes.retain(|_, &mut lease| counts.is_open(lease));
        let lease = counts.lease_of(channel).filter(|&lease| counts.lend(lease, block))?;
        self.routes.insert(channel, lease);
        Some(lease)
    }

    /// Puts a reference in flight on a new lease, which lasts as long as the returned description.
    pub(super) fn lend_anew(&self, block: u32) -> Result<(Slot, OwnedFd)> {
        // Another holder may close the lease while it is still idle.
        for _ in 0..8 {
            let (lease, description) = self.arena.take_slot()?;
            if self.arena.counts().lend(lease, block) {
                return Ok((lease, description));
            }
        }
        Err(Error::Protocol("an arena's table is damaged".into()))
    }

    /// Drops what the dead held, and frees the blocks that nobody holds.
    pub(super) fn survey(&mut self, now: u64) {
        self.last_survey = now;
        let (arena, own) = (&self.arena, self.seat.slot);
        let others = || arena.counts().slots().filter(|&slot| slot != own);
        if let Some(pool) = &mut self.pool {
            pool.collect(arena, usize::MAX);
            if pool.lent_blocks() > 0 {
                arena.reap(others());
                pool.collect(arena, usize::MAX);
            }
            return;
        }
        // While the creator lives, looking after the others is its job.
        arena.reap(others().filter(|&slot| slot == CREATOR));
        if arena.is_orphan() {
            arena.reap(others());
            self.evict_all();
        }
    }

    /// Gives back the pages of every block that nobody holds, which an idle creator would keep.
    pub(super) fn evict_all(&self) {
        (0..self.arena.counts().blocks_used()).for_each(|block| self.arena.evict(self.seat.slot, block));
    }

    /// Lets go of the channels that `pick` chooses, unless a reference is in flight on their leases.
    pub(super) fn untie_idle(&mut self, pick: impl Fn(Channel) -> bool) {
        let counts = self.arena.counts();
        self.ties.retain(|&channel, lease| {
            !(pick(channel) && lease.as_ref().is_none_or(|lease| counts.close_if_idle(lease.slot)))
        });
    }

    pub(super) fn holds_nothing(&self) -> bool {
        self.held.is_empty()
    }

    /// Whether nothing keeps a process that did not create the arena in it.
    #[inline]
    pub(super) fn is_done(&self) -> bool {
        self.pool.is_none() && self.held.is_empty() && self.ties.is_empty()
    }

    pub(super) fn leave(self) {
        // Others learn of the creator's going with no system call. Its slot is a forked child's too only
        // if that holds a block, and a creator never leaves then.
        if self.pool.is_some() {
            self.arena.counts().vacate(self.seat.slot.index);
        }
        drop((self.seat, self.ties));
        self.arena.close();
    }

    /// Counts this process's blocks for a child, before it exists, so that there is no gap.
    pub(super) fn before_fork(&mut self) {
        if self.held.is_empty() {
            return;
        }
        // Failing that, the child shares this slot: as safe, but its death alone frees nothing.
        self.heir = self.arena.take_slot().and_then(Seat::new).ok();
        let slot = self.heir.as_ref().unwrap_or(&self.seat).slot;
        for (&(_, index), held) in &self.held {
            self.arena.counts().acquire(slot, Block { index, generation: held.generation });
        }
    }

    pub(super) fn after_fork(&mut self, in_child: bool) {
        let heir = self.heir.take();
        if in_child {
            (self.pool, self.ties) = (None, BTreeMap::new());
            if let Some(heir) = heir {
                self.seat = heir;
            }
        }
    }
}
