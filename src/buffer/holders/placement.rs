//! Choosing the place for a new buffer among this process's arenas.

use std::ops::Range;

use super::lock::lock_arenas;
use super::open_arena::{HeldBlock, OpenArena};
use super::open_arenas::OpenArenas;
use super::reference::Reference;
use crate::buffer::arena::allocator::Allocator;
use crate::buffer::arena::file::{Arena, ArenaId, MAX_BLOCKS, MAX_SPARE_CAPACITY, TABLE_ALIGN, table_len};
use crate::buffer::strategy::{Strategy, strategy};
use crate::error::Result;
use crate::sys::files::{address_space_limit, check_memory, largest_file};

/// Every block starts at a multiple of this.
pub(in crate::buffer) const ALIGN: usize = 64;
const MIN_CAPACITY: usize = 64 << 20;
const MIN_BLOCKS: u32 = 4096;
const FEWEST_BLOCKS: u32 = 4;
/// Touching this many new bytes takes about as long as checking one pending block, or one holder's lock.
const BYTES_PER_CHECK: usize = 4096;

/// A new block of at least `len` bytes.
pub(in crate::buffer) fn allocate(len: usize, zeroed: bool) -> Result<Reference> {
    check_memory(len as u64)?;
    let size = len.max(1).next_multiple_of(ALIGN);
    let (held, used_before) = {
        let mut arenas = lock_arenas();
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
        used_before.into_iter().for_each(|range| reference.data.fill(range, 0));
    }
    Ok(reference)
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
            .filter(|(arena, allocator)| allocator.strategy == Some(strategy) && !arena.has_lost_descriptor())
            .find_map(|(arena, allocator)| Some((arena.id, allocator.find(arena, size, warm_only)?)))
    }

    /// Each arena is as large as all that is in use, so their number grows with the logarithm of that.
    fn grow(&mut self, size: usize, strategy: Strategy) -> Result<(ArenaId, Range<usize>)> {
        let (bytes, blocks) = self.allocators().fold((0, 0), |(bytes, blocks), (arena, allocator)| {
            (bytes + allocator.bytes_in_use(arena), blocks + allocator.blocks_in_use())
        });
        let spare = bytes.max(size.saturating_mul(3)).min(MAX_SPARE_CAPACITY);
        let blocks = (2 * blocks).clamp(MIN_BLOCKS as usize, MAX_BLOCKS as usize) as u32;
        let (capacity, blocks) = within_limits(size, (size + spare).max(MIN_CAPACITY), blocks, bytes);
        // When address space is nearly used up, a tight fit may still be possible.
        let arena = Arena::create(capacity, blocks, strategy)
            .or_else(|_| Arena::create(size, FEWEST_BLOCKS, strategy))?;
        let id = arena.id;
        let allocator = Allocator::new(&arena, strategy);
        self.by_id.insert(id, OpenArena::join(arena, Some(allocator), self.now)?);
        Ok((id, 0..size))
    }
}

/// Shrinks an arena, down to a capacity of `least`, to suit the limits on file size and address space.
fn within_limits(least: usize, capacity: usize, mut blocks: u32, in_use: usize) -> (usize, u32) {
    // A receiver, which likely has the same limit, maps the arenas of many senders.
    let share = (address_space_limit() / 32).max(in_use as u64 / 2).max(least as u64 * 2);
    let most = largest_file().min(share) as usize / TABLE_ALIGN * TABLE_ALIGN;
    while blocks > FEWEST_BLOCKS && table_len(blocks) > (most / 4).min(most.saturating_sub(least)) {
        blocks /= 2;
    }
    (capacity.min(most.saturating_sub(table_len(blocks))).max(least), blocks)
}
