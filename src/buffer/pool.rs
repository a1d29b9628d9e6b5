//! The creator's private record of what is free in its arena.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::os::fd::AsFd;

use super::Strategy;
use super::arena::{Arena, CREATOR};
use super::counts::Block;
use super::ranges::Ranges;
use crate::cleanup::ArenaFile;
use crate::error::{Error, Result};
use crate::sys::files::room;
use crate::sys::mapping::page_size;

/// The most free memory that a process keeps for its next buffers.
pub(super) const MAX_WARM: usize = 256 << 20;

#[derive(Debug)]
pub(super) struct Pool {
    /// The strategy that it serves. `None` once its file has lost its name.
    pub(super) strategy: Option<Strategy>,
    free: Ranges,
    /// The part of `free` that has been used: it is quick to touch, and not zero.
    warm: Ranges,
    /// How much may stay warm in this process.
    pub(super) budget: usize,
    spare_blocks: Vec<u32>,
    /// By index.
    blocks: Vec<Entry>,
    /// Blocks that this process has dropped while others held them, oldest first.
    lent: VecDeque<u32>,
}

#[derive(Clone, Debug, Default)]
struct Entry {
    /// Empty for a spare block.
    range: Range<usize>,
    is_held: bool,
    is_in_lent: bool,
}

impl Pool {
    pub(super) fn new(arena: &Arena, strategy: Strategy) -> Self {
        let mut free = Ranges::default();
        free.insert(arena.region.data());
        // /dev/shm can be small, and every process draws on it.
        let room = arena.is_named().then(|| room(arena.open().ok()?.as_fd())).flatten();
        let budget = room.map_or(MAX_WARM, |(size, _)| (size / 16).min(MAX_WARM as u64) as usize);
        Self {
            strategy: Some(strategy),
            free,
            warm: Ranges::default(),
            budget,
            spare_blocks: Vec::new(),
            blocks: Vec::new(),
            lent: VecDeque::new(),
        }
    }

    pub(super) fn blocks_in_use(&self) -> usize {
        self.blocks.len() - self.spare_blocks.len()
    }

    pub(super) fn bytes_in_use(&self, arena: &Arena) -> usize {
        arena.region.data().len() - self.free.total()
    }

    pub(super) fn warm_bytes(&self) -> usize {
        self.warm.total()
    }

    pub(super) fn lent_blocks(&self) -> usize {
        self.lent.len()
    }

    /// A free place for `len` bytes.
    pub(super) fn find(&self, arena: &Arena, len: usize, warm_only: bool) -> Option<Range<usize>> {
        let ranges = if warm_only { &self.warm } else { &self.free };
        ranges.best_fit(len).filter(|_| self.blocks_in_use() < arena.shape.blocks as usize)
    }

    /// Makes a block of a place from [`Pool::find`]. Also returns the parts of it that are not zero.
    pub(super) fn take(&mut self, arena: &Arena, range: Range<usize>) -> Result<(Block, Vec<Range<usize>>)> {
        if arena.is_named() {
            let opened = arena.open();
            self.strategy.take_if(|_| matches!(opened, Err(Error::NotFound(_))));
            // Warm pages too: a holder may have given them back.
            ArenaFile::reserve(opened?.as_fd(), range.clone()).inspect_err(|_| {
                if let Some(pages) = arena.region.punch(range.clone()) {
                    self.warm.remove(pages);
                }
            })?;
        }
        let index = self.spare_blocks.pop().unwrap_or_else(|| {
            self.blocks.push(Entry::default());
            self.blocks.len() as u32 - 1
        });
        self.blocks[index as usize] = Entry { range: range.clone(), is_held: true, is_in_lent: false };
        self.free.remove(range.clone());
        let block = arena.counts().begin(CREATOR, index, range.start as u64, range.len() as u64);
        Ok((block, self.warm.remove(range)))
    }

    /// Notes that a lent block has come back to this process, and returns its place.
    pub(super) fn recall(&mut self, index: u32) -> Option<Range<usize>> {
        let entry = self.blocks.get_mut(index as usize).filter(|entry| entry.is_in_lent && !entry.is_held)?;
        entry.is_held = true;
        Some(entry.range.clone())
    }

    /// Takes back a block that this process has dropped, now or once the others have.
    pub(super) fn give_back(&mut self, arena: &Arena, index: u32) {
        let entry = &mut self.blocks[index as usize];
        entry.is_held = false;
        if !entry.is_in_lent {
            self.reclaim_or_queue(arena, index);
        }
    }

    /// Takes back lent blocks until `patience` of them have turned out to be held.
    pub(super) fn collect(&mut self, arena: &Arena, mut patience: usize) {
        for _ in 0..self.lent.len() {
            let Some(index) = self.lent.pop_front() else { return };
            patience -= usize::from(!self.reclaim_or_queue(arena, index));
            if patience == 0 {
                return;
            }
        }
    }

    /// True if the block is free now.
    fn reclaim_or_queue(&mut self, arena: &Arena, index: u32) -> bool {
        let entry = &mut self.blocks[index as usize];
        if entry.is_held || !arena.counts().reclaim(index) {
            entry.is_in_lent = true;
            self.lent.push_back(index);
            return false;
        }
        let range = mem::take(entry).range;
        self.free.insert(range.clone());
        self.warm.insert(range);
        self.spare_blocks.push(index);
        true
    }

    /// Gives about `bytes` of warm memory back to the system.
    pub(super) fn cool(&mut self, arena: &Arena, mut bytes: usize) {
        let page = page_size();
        let mut punched = Vec::new();
        for range in self.warm.largest_first().take_while(|range| range.len() >= page) {
            if bytes < page {
                break;
            }
            let part = range.end - range.len().min(bytes)..range.end;
            bytes -= part.len();
            punched.extend(arena.region.punch(part));
        }
        for pages in punched {
            self.warm.remove(pages);
        }
    }
}
