//! Choosing the place for a new buffer among this process's arenas.

use std::ops::Range;

use super::arena::{Arena, ArenaId, MAX_BLOCKS};
use super::member::Member;
use super::pool::Pool;
use super::reference::Reference;
use super::registry::{self, Registry};
use super::{Buffer, Strategy, strategy};
use crate::error::{Error, Result};
use crate::sys::arena::machine_memory;

const MIN_CAPACITY: usize = 64 << 20;
/// The most address space that a new arena takes beyond its first buffer.
const MAX_SPARE_CAPACITY: usize = 1 << if usize::BITS > 32 { 34 } else { 27 };
const MIN_BLOCKS: u32 = 4096;
/// Touching this many new bytes takes about as long as checking one lent block, or one holder's lock.
const BYTES_PER_CHECK: usize = 4096;

/// A new block of at least `len` bytes.
pub(super) fn allocate(len: usize, zeroed: bool) -> Result<Reference> {
    if len > MIN_CAPACITY {
        check_size(len)?;
    }
    let size = len.max(1).next_multiple_of(Buffer::ALIGN);
    let (reference, used_before) = {
        let mut registry = registry::lock();
        let allocated = registry.allocate(size).or_else(|_| {
            registry.tidy(0);
            registry.allocate(size)
        })?;
        registry.keep_to_budget();
        registry.tidy_if_due();
        allocated
    };
    if zeroed {
        used_before.into_iter().for_each(|range| reference.region.fill(range, 0));
    }
    Ok(reference)
}

/// Shared memory is committed as it is touched, so the kernel would grant any size and kill later.
pub(super) fn check_size(len: usize) -> Result<()> {
    let limit = machine_memory().min(isize::MAX as u64 / 2);
    if len as u64 > limit { Err(Error::too_large("the buffer", len as u64, limit)) } else { Ok(()) }
}

impl Registry {
    fn pools(&mut self) -> impl Iterator<Item = (&Arena, &mut Pool)> {
        self.members.values_mut().filter_map(|member| Some((&member.arena, member.pool.as_mut()?)))
    }

    fn allocate(&mut self, size: usize) -> Result<(Reference, Vec<Range<usize>>)> {
        let (id, range) = self.choose(size, strategy())?;
        let member = self.member(id)?;
        let pool = member.pool.as_mut().expect("places are chosen in pools");
        let (block, used_before) = pool.take(&member.arena, range.clone())?;
        Ok((member.hold(block, range), used_before))
    }

    /// Prefers warm memory, then untouched memory, then a new arena.
    fn choose(&mut self, size: usize, strategy: Strategy) -> Result<(ArenaId, Range<usize>)> {
        self.pools().for_each(|(arena, pool)| pool.collect(arena, 2));
        if let Some(place) = self.place(size, strategy, true) {
            return Ok(place);
        }
        // A full search, which also finds dead holders, waits until it is cheap beside the growth so far.
        let checks = |(arena, pool): (&Arena, &mut Pool)| match pool.lent_blocks() {
            0 => 0,
            lent => lent + arena.counts().slots_used().unwrap_or(0) as usize,
        };
        self.cold_bytes = self.cold_bytes.saturating_add(size);
        let is_due = self.cold_bytes / BYTES_PER_CHECK >= self.pools().map(checks).sum();
        if is_due || self.place(size, strategy, false).is_none() {
            self.cold_bytes = 0;
            let now = self.now;
            self.members
                .values_mut()
                .filter(|member| member.pool.is_some())
                .for_each(|member| member.survey(now));
        }
        match self.place(size, strategy, true).or_else(|| self.place(size, strategy, false)) {
            Some(place) => Ok(place),
            None => self.grow(size, strategy),
        }
    }

    fn place(&mut self, size: usize, strategy: Strategy, warm_only: bool) -> Option<(ArenaId, Range<usize>)> {
        self.pools()
            .filter(|(_, pool)| pool.strategy == Some(strategy))
            .find_map(|(arena, pool)| Some((arena.id, pool.find(arena, size, warm_only)?)))
    }

    /// Each arena is as large as all that is in use, so their number grows with the logarithm of that.
    fn grow(&mut self, size: usize, strategy: Strategy) -> Result<(ArenaId, Range<usize>)> {
        let (bytes, blocks) = self.pools().fold((0, 0), |(bytes, blocks), (arena, pool)| {
            (bytes + pool.bytes_in_use(arena), blocks + pool.blocks_in_use())
        });
        let spare = bytes.max(size.saturating_mul(3)).min(MAX_SPARE_CAPACITY);
        let blocks = (2 * blocks).clamp(MIN_BLOCKS as usize, MAX_BLOCKS as usize) as u32;
        // Under a limit on address space or file size, a tight fit may still be possible.
        let arena = Arena::create((size + spare).max(MIN_CAPACITY), blocks, strategy)
            .or_else(|_| Arena::create(size, MIN_BLOCKS / 16, strategy))?;
        let (id, start) = (arena.id, arena.region.data().start);
        let pool = Pool::new(&arena, strategy);
        self.members.insert(id, Member::join(arena, Some(pool), self.now)?);
        Ok((id, start..start + size))
    }

    /// Gives warm memory back to the system once there is too much of it.
    #[inline]
    pub(super) fn keep_to_budget(&mut self) {
        let mut warm: usize = self.pools().map(|(_, pool)| pool.warm_bytes()).sum();
        for (arena, pool) in self.pools() {
            if warm > pool.budget {
                let before = pool.warm_bytes();
                // Down to half, so that not every drop makes a system call.
                pool.cool(arena, warm - pool.budget / 2);
                warm -= before - pool.warm_bytes();
            }
        }
    }
}
