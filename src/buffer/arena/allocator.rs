//! The creator's private record of what is free in its arena.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::os::fd::AsFd;

use super::counts::Block;
use super::file::{Arena, table_len};
use super::ranges::Ranges;
use crate::buffer::strategy::Strategy;
use crate::cleanup::ArenaFile;
use crate::error::{Error, Result};
use crate::sys::files::{memory_limit, room};
use crate::sys::memory::mapping::page_size;

/// The most free memory that a process keeps for its next buffers.
pub(in crate::buffer) const MAX_WARM: usize = 256 << 20;

#[derive(Debug)]
pub(in crate::buffer) struct Allocator {
    /// The strategy that it serves. `None` once its file has lost its name.
    pub(in crate::buffer) strategy: Option<Strategy>,
    free: Ranges,
    /// The part of `free` that has been used: it is quick to touch, and not zero.
    warm: Ranges,
    /// How much may stay warm in this process.
    pub(in crate::buffer) budget: usize,
    spare_blocks: Vec<u32>,
    /// By index.
    blocks: Vec<Entry>,
    /// Blocks that this process has dropped while others held them, oldest first.
    pending: VecDeque<u32>,
}

#[derive(Clone, Debug, Default)]
struct Entry {
    /// Empty for a spare block.
    range: Range<usize>,
    is_held: bool,
    is_pending: bool,
}

impl Allocator {
    pub(in crate::buffer) fn new(arena: &Arena, strategy: Strategy) -> Self {
        let mut free = Ranges::default();
        free.insert(0..arena.data.len());
        // /dev/shm or a cgroup's memory can be small, and every process draws on it.
        let room = arena.is_named().then(|| room(arena.open().ok()?.as_fd())).flatten();
        let budget = room.map_or(u64::MAX, |(size, _)| size / 16).min(memory_limit() / 8).min(MAX_WARM as u64)
            as usize;
        Self {
            strategy: Some(strategy),
            free,
            warm: Ranges::default(),
            budget,
            spare_blocks: Vec::new(),
            blocks: Vec::new(),
            pending: VecDeque::new(),
        }
    }

    pub(in crate::buffer) fn blocks_in_use(&self) -> usize {
        self.blocks.len() - self.spare_blocks.len()
    }

    pub(in crate::buffer) fn bytes_in_use(&self, arena: &Arena) -> usize {
        arena.data.len() - self.free.total()
    }

    pub(in crate::buffer) fn warm_bytes(&self) -> usize {
        self.warm.total()
    }

    pub(in crate::buffer) fn pending_blocks(&self) -> usize {
        self.pending.len()
    }

    /// A free place for `len` bytes.
    pub(in crate::buffer) fn find(&self, arena: &Arena, len: usize, warm_only: bool) -> Option<Range<usize>> {
        let ranges = if warm_only { &self.warm } else { &self.free };
        ranges.best_fit(len).filter(|_| self.blocks_in_use() < arena.shape.blocks as usize)
    }

    /// Makes a block of a place from [`Allocator::find`]. Also returns the parts of it that are not zero.
    pub(in crate::buffer) fn take(
        &mut self,
        arena: &Arena,
        range: Range<usize>,
    ) -> Result<(Block, Vec<Range<usize>>)> {
        arena.data.extend_to(range.end)?;
        if arena.is_named() {
            let start = table_len(arena.shape.blocks) + range.start;
            let opened = arena.open();
            self.strategy.take_if(|_| matches!(opened, Err(Error::NotFound(_))));
            // Warm pages too: a holder may have given them back.
            ArenaFile::reserve(opened?.as_fd(), start..start + range.len()).inspect_err(|_| {
                if let Some(pages) = arena.data.punch(range.clone()) {
                    self.warm.remove(pages);
                }
            })?;
        }
        let index = self.spare_blocks.pop().unwrap_or_else(|| {
            self.blocks.push(Entry::default());
            self.blocks.len() as u32 - 1
        });
        self.blocks[index as usize] = Entry { range: range.clone(), is_held: true, is_pending: false };
        self.free.remove(range.clone());
        let block = arena.begin(index, &range);
        Ok((block, self.warm.remove(range)))
    }

    /// Notes that a pending block has come back to this process, and returns its place.
    pub(in crate::buffer) fn hold_again(&mut self, index: u32) -> Option<Range<usize>> {
        let entry = self.blocks.get_mut(index as usize).filter(|entry| entry.is_pending && !entry.is_held)?;
        entry.is_held = true;
        Some(entry.range.clone())
    }

    /// Frees a block that this process has dropped, now or once the others have.
    pub(in crate::buffer) fn free(&mut self, arena: &Arena, index: u32) {
        let entry = &mut self.blocks[index as usize];
        entry.is_held = false;
        if !entry.is_pending {
            self.reclaim_or_queue(arena, index);
        }
    }

    /// Frees pending blocks until `misses` of them have turned out to be held.
    pub(in crate::buffer) fn collect(&mut self, arena: &Arena, mut misses: usize) {
        for _ in 0..self.pending.len() {
            let Some(index) = self.pending.pop_front() else { return };
            misses -= usize::from(!self.reclaim_or_queue(arena, index));
            if misses == 0 {
                return;
            }
        }
    }

    /// True if the block is free now.
    fn reclaim_or_queue(&mut self, arena: &Arena, index: u32) -> bool {
        let entry = &mut self.blocks[index as usize];
        if entry.is_held || !arena.counts().reclaim(index) {
            entry.is_pending = true;
            self.pending.push_back(index);
            return false;
        }
        let range = mem::take(entry).range;
        self.free.insert(range.clone());
        self.warm.insert(range);
        self.spare_blocks.push(index);
        true
    }

    /// Gives about `bytes` of warm memory back to the system.
    pub(in crate::buffer) fn release_warm(&mut self, arena: &Arena, mut bytes: usize) {
        let page = page_size();
        let mut punched = Vec::new();
        for range in self.warm.largest_first().take_while(|range| range.len() >= page) {
            if bytes < page {
                break;
            }
            let part = range.end - range.len().min(bytes)..range.end;
            bytes -= part.len();
            punched.extend(arena.data.punch(part));
        }
        for pages in punched {
            self.warm.remove(pages);
        }
    }
}
