//! Choosing the place for a new buffer among this process's arenas.

use std::ops::Range;

use super::open_arena::{HeldBlock, OpenArena};
use super::open_arenas::{self, OpenArenas};
use super::reference::Reference;
use crate::buffer::arena::allocator::Allocator;
use crate::buffer::arena::file::{Arena, ArenaId, MAX_BLOCKS};
use crate::buffer::strategy::{Strategy, strategy};
use crate::error::{Error, Result};
use crate::sys::arena::machine_memory;

/// Every block starts at a multiple of this.
pub(in crate::buffer) const ALIGN: usize = 64;
const MIN_CAPACITY: usize = 64 << 20;
/// The most address space that a new arena takes beyond its first buffer.
const MAX_SPARE_CAPACITY: usize = 1 << if usize::BITS > 32 { 34 } else { 27 };
const MIN_BLOCKS: u32 = 4096;
/// Touching this many new bytes takes about as long as checking one pending block, or one holder's lock.
const BYTES_PER_CHECK: usize = 4096;

/// A new block of at least `len` bytes.
pub(in crate::buffer) fn allocate(len: usize, zeroed: bool) -> Result<Reference> {
    if len > MIN_CAPACITY {
        check_size(len)?;
    }
    let size = len.max(1).next_multiple_of(ALIGN);
    let (held, used_before) = {
        let mut arenas = open_arenas::lock();
        let allocated = arenas.allocate(size).or_else(|_| {
            arenas.tidy(0);
            arenas.allocate(size)
        })?;
        arenas.keep_to_budget();
        arenas.tidy_if_due();
        allocated
    };
    let reference = Reference::new(held);
    if zeroed {
        used_before.into_iter().for_each(|range| reference.region.fill(range, 0));
    }
    Ok(reference)
}

/// Shared memory is committed as it is touched, so the kernel would grant any size and kill later.
pub(in crate::buffer) fn check_size(len: usize) -> Result<()> {
    let limit = machine_memory().min(isize::MAX as u64 / 2);
    if len as u64 > limit { Err(Error::too_large("the buffer", len as u64, limit)) } else { Ok(()) }
}

impl OpenArenas {
    fn allocate(&mut self, size: usize) -> Result<(HeldBlock, Vec<Range<usize>>)> {
        let (id, range) = self.choose(size, strategy())?;
        let open = self.get(id)?;
        let allocator = open.allocator.as_mut().expect("places are chosen in this process's own arenas");
        let (block, used_before) = allocator.take(&open.arena, range.clone())?;
        Ok((open.hold(block, range), used_before))
    }

    /// Prefers warm memory, then untouched memory, then a new arena.
    fn choose(&mut self, size: usize, strategy: Strategy) -> Result<(ArenaId, Range<usize>)> {
        self.allocators().for_each(|(arena, allocator)| allocator.collect(arena, 2));
        if let Some(place) = self.place(size, strategy, true) {
            return Ok(place);
        }
        // A full search, which also finds dead holders, waits until it is cheap beside the growth so far.
        let checks = |(arena, allocator): (&Arena, &mut Allocator)| match allocator.pending_blocks() {
            0 => 0,
            pending => pending + arena.counts().slots_used().unwrap_or(0) as usize,
        };
        self.cold_bytes = self.cold_bytes.saturating_add(size);
        let is_due = self.cold_bytes / BYTES_PER_CHECK >= self.allocators().map(checks).sum();
        if is_due || self.place(size, strategy, false).is_none() {
            self.cold_bytes = 0;
            let now = self.now;
            self.by_id
                .values_mut()
                .filter(|open| open.allocator.is_some())
                .for_each(|open| open.free_unheld(now));
        }
        match self.place(size, strategy, true).or_else(|| self.place(size, strategy, false)) {
            Some(place) => Ok(place),
            None => self.grow(size, strategy),
        }
    }

    fn place(&mut self, size: usize, strategy: Strategy, warm_only: bool) -> Option<(ArenaId, Range<usize>)> {
        self.allocators()
            .filter(|(_, allocator)| allocator.strategy == Some(strategy))
            .find_map(|(arena, allocator)| Some((arena.id, allocator.find(arena, size, warm_only)?)))
    }

    /// Each arena is as large as all that is in use, so their number grows with the logarithm of that.
    fn grow(&mut self, size: usize, strategy: Strategy) -> Result<(ArenaId, Range<usize>)> {
        let (bytes, blocks) = self.allocators().fold((0, 0), |(bytes, blocks), (arena, allocator)| {
            (bytes + allocator.bytes_in_use(arena), blocks + allocator.blocks_in_use())
        });
        let spare = bytes.max(size.saturating_mul(3)).min(MAX_SPARE_CAPACITY);
        let blocks = (2 * blocks).clamp(MIN_BLOCKS as usize, MAX_BLOCKS as usize) as u32;
        // Under a limit on address space or file size, a tight fit may still be possible.
        let arena = Arena::create((size + spare).max(MIN_CAPACITY), blocks, strategy)
            .or_else(|_| Arena::create(size, MIN_BLOCKS / 16, strategy))?;
        let (id, start) = (arena.id, arena.region.data().start);
        let allocator = Allocator::new(&arena, strategy);
        self.by_id.insert(id, OpenArena::join(arena, Some(allocator), self.now)?);
        Ok((id, start..start + size))
    }
}
