//! This process's part in one arena: its slot, the blocks it holds, and the channels that keep it here.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use crate::buffer::arena::allocator::{Allocator, MAX_WARM};
use crate::buffer::arena::counts::{Block, Slot};
use crate::buffer::arena::file::{Arena, ArenaId};
use crate::error::{Error, Result};
use crate::sys::memory::mapping::Mapping;
use crate::sys::memory::window::Window;

/// Names a direction of a connection, a queue, or [`TICKETS`]. Never zero.
pub(in crate::buffer) type Channel = u64;

/// Stands for all tickets that this process has issued or redeemed.
pub(in crate::buffer) const TICKETS: Channel = u64::MAX;

/// A slot that this process keeps alive.
#[derive(Debug)]
pub(in crate::buffer) struct OwnedSlot {
    pub(in crate::buffer) slot: Slot,
    /// It keeps the description, and so its lock, without a descriptor.
    _lock: Mapping,
}

impl OwnedSlot {
    pub(in crate::buffer) fn new((slot, description): (Slot, OwnedFd)) -> Result<Self> {
        Ok(Self { slot, _lock: Mapping::read_only(description.as_fd(), 1)? })
    }
}

/// A block with one more local reference, which [`OpenArena::release`] must drop.
#[derive(Debug)]
pub(in crate::buffer) struct HeldBlock {
    pub(in crate::buffer) arena: ArenaId,
    pub(in crate::buffer) block: Block,
    /// Within `data`.
    pub(in crate::buffer) range: Range<usize>,
    pub(in crate::buffer) data: Arc<Window>,
}

#[derive(Debug)]
struct Held {
    generation: u32,
    end: usize,
    /// All of them together count once in the table.
    references: usize,
}

#[derive(Debug)]
pub(in crate::buffer) struct OpenArena {
    pub(in crate::buffer) arena: Arena,
    own: OwnedSlot,
    /// The slot that a child which is being forked will have.
    for_child: Option<OwnedSlot>,
    /// Only the creator has one.
    pub(in crate::buffer) allocator: Option<Allocator>,
    /// By offset and index.
    held: BTreeMap<(usize, u32), Held>,
    /// The channels that may bring more of its buffers, each with the lease that this process keeps for it.
    pub(in crate::buffer) channels: BTreeMap<Channel, Option<OwnedSlot>>,
    /// The leases that this process last sent on.
    send_leases: BTreeMap<Channel, Slot>,
    /// When a buffer was last allocated, sent or received, in milliseconds.
    pub(in crate::buffer) last_use: u64,
    /// When `free_unheld` last ran.
    pub(in crate::buffer) last_search: u64,
    /// How many bytes of arriving buffers were copied out of it.
    pub(in crate::buffer) copied: usize,
}

impl OpenArena {
    pub(in crate::buffer) fn join(arena: Arena, allocator: Option<Allocator>, now: u64) -> Result<Self> {
        if allocator.is_none() {
            arena.reap_creator();
        }
        Ok(Self {
            own: OwnedSlot::new(arena.take_slot()?)?,
            for_child: None,
            allocator,
            arena,
            held: BTreeMap::new(),
            channels: BTreeMap::new(),
            send_leases: BTreeMap::new(),
            last_use: now,
            last_search: now,
            copied: 0,
        })
    }

    /// Adds a local reference to a block that this process's slot counts.
    #[inline]
    pub(in crate::buffer) fn hold(&mut self, block: Block, range: Range<usize>) -> HeldBlock {
        let fresh = Held { generation: block.generation, end: range.end, references: 0 };
        self.held.entry((range.start, block.index)).or_insert(fresh).references += 1;
        HeldBlock { arena: self.arena.id, block, range, data: self.arena.data.clone() }
    }

    /// Takes a reference to a block that a peer has named.
    #[inline]
    pub(in crate::buffer) fn acquire(&mut self, block: Block) -> Result<HeldBlock> {
        let (counts, slot) = (self.arena.counts(), self.own.slot);
        if block.index >= self.arena.shape.blocks || !counts.acquire(slot, block) {
            return Err(Error::Protocol("a buffer was freed before it arrived, or never existed".into()));
        }
        let Some(range) = self.arena.extent(block.index) else {
            counts.release(slot, block.index);
            return Err(Error::Protocol("a buffer lies outside its arena".into()));
        };
        self.arena.data.extend_to(range.end).inspect_err(|_| _ = counts.release(slot, block.index))?;
        if let Some(held) = self.held.get(&(range.start, block.index)) {
            counts.release(slot, block.index);
            return Ok(self.hold(block, range.start..held.end));
        }
        // The creator's own record must not take a peer's word for where a block lies.
        match self.allocator.as_mut().map(|allocator| allocator.hold_again(block.index)) {
            None => Ok(self.hold(block, range)),
            Some(Some(range)) => Ok(self.hold(block, range)),
            Some(None) => {
                counts.release(slot, block.index);
                Err(Error::Protocol("a buffer is not where its creator put it".into()))
            }
        }
    }

    /// A reference to the block that holds all of `bytes`, if this process has one already.
    pub(in crate::buffer) fn find(&mut self, bytes: Range<usize>) -> Option<HeldBlock> {
        let (&(start, index), held) = self.held.range(..=(bytes.start, u32::MAX)).next_back()?;
        let (block, range) = (Block { index, generation: held.generation }, start..held.end);
        (bytes.end <= range.end).then(|| self.hold(block, range))
    }

    #[inline]
    pub(in crate::buffer) fn release(&mut self, index: u32, range: Range<usize>) {
        let Entry::Occupied(mut held) = self.held.entry((range.start, index)) else { return };
        held.get_mut().references -= 1;
        if held.get().references > 0 {
            return;
        }
        held.remove();
        self.arena.counts().release(self.own.slot, index);
        match &mut self.allocator {
            Some(allocator) => allocator.free(&self.arena, index),
            // Otherwise the creator will want the pages for its next buffer.
            None if range.len() > MAX_WARM || self.arena.is_orphan() => {
                self.arena.evict(self.own.slot, index)
            }
            None => {}
        }
    }

    /// Puts a reference in flight on the lease that a channel has, if it has one.
    #[inline]
    pub(in crate::buffer) fn send_on(&mut self, channel: Channel, block: u32) -> Option<Slot> {
        let counts = self.arena.counts();
        if let Some(&lease) =
            self.send_leases.get(&channel).filter(|&&lease| counts.add_in_flight(lease, block))
        {
            return Some(lease);
        }
        self.send_leases.retain(|_, &mut lease| counts.is_open(lease));
        let lease = counts.leases_of(channel).next().filter(|&lease| counts.add_in_flight(lease, block))?;
        self.send_leases.insert(channel, lease);
        Some(lease)
    }

    /// Puts a reference in flight on a new lease, which lasts as long as the returned description.
    pub(in crate::buffer) fn send_on_new_lease(&self, block: u32) -> Result<(Slot, OwnedFd)> {
        // Another holder may close the lease while it is still idle.
        for _ in 0..8 {
            let (lease, description) = self.arena.take_slot()?;
            if self.arena.counts().add_in_flight(lease, block) {
                return Ok((lease, description));
            }
        }
        Err(Error::Protocol("an arena's table is damaged".into()))
    }

    /// Drops what the dead held, and frees the blocks that nobody holds.
    pub(in crate::buffer) fn free_unheld(&mut self, now: u64) {
        self.last_search = now;
        let (arena, own) = (&self.arena, self.own.slot);
        let others = || arena.counts().slots().filter(|&slot| slot != own);
        if let Some(allocator) = &mut self.allocator {
            allocator.collect(arena, usize::MAX);
            if allocator.pending_blocks() > 0 {
                arena.reap(others());
                allocator.collect(arena, usize::MAX);
            }
            return;
        }
        // While the creator lives, looking after the others is its job.
        arena.reap_creator();
        if arena.is_orphan() {
            arena.reap(others());
            self.evict_all();
        }
    }

    /// Gives back the pages of every block that nobody holds, which an idle creator would keep.
    pub(in crate::buffer) fn evict_all(&self) {
        (0..self.arena.counts().blocks_used()).for_each(|block| self.arena.evict(self.own.slot, block));
    }

    /// Lets go of the channels that `pick` chooses, unless a reference is in flight on their leases.
    pub(in crate::buffer) fn forget_idle_channels(&mut self, pick: impl Fn(Channel) -> bool) {
        let counts = self.arena.counts();
        self.channels.retain(|&channel, lease| {
            !(pick(channel) && lease.as_ref().is_none_or(|lease| counts.close_if_idle(lease.slot)))
        });
    }

    pub(in crate::buffer) fn blocks_held(&self) -> usize {
        self.held.len()
    }

    /// Whether no other reference to the block exists, here or elsewhere. With `end`, none ever can.
    pub(in crate::buffer) fn is_only_reference(&self, held: &HeldBlock, end: bool) -> bool {
        let (counts, index) = (self.arena.counts(), held.block.index);
        self.held.get(&(held.range.start, index)).is_some_and(|held| held.references == 1)
            && if end {
                counts.end_if_only_holder(self.own.slot, index)
            } else {
                counts.is_only_holder(self.own.slot, index)
            }
    }

    pub(in crate::buffer) fn holds_nothing(&self) -> bool {
        self.held.is_empty()
    }

    /// Whether another process's drop or death could leave memory for this one to give back.
    pub(super) fn waits_for_others(&self) -> bool {
        match &self.allocator {
            Some(allocator) => allocator.pending_blocks() > 0,
            None => self.arena.counts().slots().any(|slot| slot != self.own.slot),
        }
    }

    /// Whether nothing keeps a process that did not create the arena in it.
    #[inline]
    pub(in crate::buffer) fn is_done(&self) -> bool {
        self.allocator.is_none() && self.held.is_empty() && self.channels.is_empty()
    }

    pub(in crate::buffer) fn leave(self) {
        // Others learn of the creator's going with no system call. Its slot is a forked child's too only
        // if that holds a block, and a creator never leaves then.
        if self.allocator.is_some() {
            self.arena.counts().vacate(self.own.slot.index);
        }
        drop((self.own, self.channels));
        self.arena.close();
    }

    /// Counts this process's blocks for a child, before it exists, so that there is no gap.
    pub(in crate::buffer) fn before_fork(&mut self) {
        if self.held.is_empty() {
            return;
        }
        // Failing that, the child shares this slot: as safe, but its death alone frees nothing.
        self.for_child = self.arena.take_slot().and_then(OwnedSlot::new).ok();
        let slot = self.for_child.as_ref().unwrap_or(&self.own).slot;
        for (&(_, index), held) in &self.held {
            self.arena.counts().acquire(slot, Block { index, generation: held.generation });
        }
    }

    pub(in crate::buffer) fn after_fork(&mut self, in_child: bool) {
        let for_child = self.for_child.take();
        if in_child {
            (self.allocator, self.channels) = (None, BTreeMap::new());
            if let Some(slot) = for_child {
                self.own = slot;
            }
        }
    }
}
