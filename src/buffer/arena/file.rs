//! An arena: one sparse file that holds a table of counts, and then many buffers.
//!
//! A slot's owner is alive for as long as the byte of that number is locked. The lock belongs to an open
//! file description of its own, which lives on in a socket while it is in flight, and after that in a
//! one-page mapping. So it costs no descriptor, and the kernel drops it at death.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::counts::{Block, Counts, Shape, Slot};
use crate::buffer::strategy::{Strategy, strategy};
use crate::cleanup::ArenaFile;
use crate::error::{Error, Result};
use crate::sys::arena::file::{self, Facts};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::files::{check_len, lock_byte, machine_memory, reopen, unlock_byte};
use crate::sys::memory::mapping::page_size;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::memory::window::Window;
use crate::sys::random;

/// Random, so that only a process that was given the arena can name it. It also names a named file.
pub(in crate::buffer) type ArenaId = u128;

pub(in crate::buffer) const SLOTS: u32 = 1024;
pub(in crate::buffer) const MAX_BLOCKS: u32 = 1 << 16;
/// The most address space that an arena has beyond its first buffer.
pub(in crate::buffer) const MAX_SPARE_CAPACITY: usize = 16 << 30;
/// The first use of the first slot.
pub(in crate::buffer) const CREATOR: Slot = Slot { index: 0, generation: 1 };

/// The header's words are this, the number of blocks, and the two halves of the id.
const MAGIC: u64 = u64::from_le_bytes(*b"shmbuf\0\x01");
/// A multiple of every page size.
pub(in crate::buffer) const TABLE_ALIGN: usize = 1 << 16;

#[derive(Debug)]
pub(in crate::buffer) struct Arena {
    pub(in crate::buffer) id: ArenaId,
    table: Window,
    /// Where the buffers lie. Offsets count from here, except in the table, where they count from the file's start.
    pub(in crate::buffer) data: Arc<Window>,
    pub(in crate::buffer) shape: Shape,
    facts: Facts,
    /// Where new descriptions come from. `None` for a named file that this process can open by name.
    descriptor: Option<CheckedFd>,
}

impl Arena {
    /// Makes an arena with room for `capacity` bytes in `blocks` buffers.
    pub(in crate::buffer) fn create(capacity: usize, blocks: u32, strategy: Strategy) -> Result<Self> {
        let shape = Shape { slots: SLOTS, blocks };
        let len = table_len(shape.blocks) + capacity.next_multiple_of(TABLE_ALIGN);
        check_len(len as u64)?;
        let named = strategy == Strategy::NamedFiles || Backing::Memfd.effective() != Backing::Memfd;
        let (id, fd) = if named {
            let (name, fd) = ArenaFile::create(shape.row(0) * 8)?;
            file::extend(fd.as_fd(), len)?;
            (u128::from_le_bytes(name.to_bytes()), fd)
        } else {
            (random::uuid().as_u128(), Segment::create(c"shmpipe-arena", len, Backing::Memfd)?.into())
        };
        let facts = Facts::of(fd.as_fd()).ok_or_else(|| {
            Error::InvalidInput("named files need /dev/shm to be a tmpfs; use the default strategy".into())
        })?;
        let arena = Self::map(id, shape, facts, fd, named)?;
        for (word, value) in
            arena.table.words().iter().zip([MAGIC, blocks.into(), id as u64, (id >> 64) as u64])
        {
            // Relaxed: others get the arena through a system call.
            word.store(value, Relaxed);
        }
        Ok(arena)
    }

    /// Checks and maps a file that a peer says is the arena `id`.
    pub(in crate::buffer) fn adopt(id: ArenaId, received: BorrowedFd<'_>) -> Result<Self> {
        let refuse = |why: &str| Error::Protocol(format!("the peer's arena {why}"));
        let facts = Facts::of(received).ok_or_else(|| refuse("is not a file in shared memory"))?;
        let (magic, blocks, stated_id) = read_header(received).ok_or_else(|| refuse("is too short"))?;
        if magic != MAGIC {
            return Err(refuse("is damaged, or from another version of shmpipe"));
        }
        let shape = Shape { slots: SLOTS, blocks: blocks.min(MAX_BLOCKS.into()) as u32 };
        if stated_id != id || blocks != u64::from(shape.blocks) {
            return Err(refuse("has a damaged header"));
        }
        if facts.len <= table_len(shape.blocks) {
            return Err(refuse("is too short"));
        }
        let (data, limit) = ((facts.len - table_len(shape.blocks)) as u64, largest_capacity());
        if data > limit {
            return Err(refuse(&format!(
                "has room for {data} bytes, over the limit of {limit}: the machine's memory and swap, and 16 GiB"
            )));
        }
        if facts.can_shrink() {
            // In this user's private directory only this user can truncate it.
            match name_of(id).open() {
                Ok(fd) if is_same_file(fd.as_fd(), facts) => return Self::map(id, shape, facts, fd, true),
                Err(error @ Error::Exhausted { .. }) => return Err(error),
                _ if strategy() == Strategy::NamedFiles => {}
                _ => {
                    return Err(refuse(
                        "is neither sealed nor in this user's /dev/shm (was that emptied?); to accept it, choose Strategy::NamedFiles on both sides",
                    ));
                }
            }
        }
        // Not `received` itself, whose lock the mapping would keep.
        Self::map(id, shape, facts, reopen(received)?, false)
    }

    fn map(id: ArenaId, shape: Shape, facts: Facts, fd: OwnedFd, by_name: bool) -> Result<Self> {
        let table = Window::new(fd.as_fd(), 0, table_len(shape.blocks))?;
        table.extend_to(shape.row(1) * 8)?;
        let data = Arc::new(Window::new(fd.as_fd(), table.len() as u64, facts.len - table.len())?);
        Ok(Self { id, table, data, shape, facts, descriptor: (!by_name).then(|| CheckedFd::new(fd)) })
    }

    /// The table, as far as its rows are in use now.
    #[inline]
    pub(in crate::buffer) fn counts(&self) -> Counts<'_> {
        let counts = Counts { words: self.table.words(), shape: self.shape };
        match counts.words_in_use().filter(|&words| words > counts.words.len()) {
            Some(words) if self.table.extend_to(words * 8).is_ok() => {
                Counts { words: self.table.words(), ..counts }
            }
            _ => counts,
        }
    }

    /// Starts a new use of a block that is new or reclaimed, with one reference for the creator.
    pub(in crate::buffer) fn begin(&self, index: u32, range: &Range<usize>) -> Block {
        self.counts().begin(CREATOR, index, (self.table.len() + range.start) as u64, range.len() as u64)
    }

    pub(in crate::buffer) fn is_file(&self, fd: BorrowedFd<'_>) -> bool {
        is_same_file(fd, self.facts)
    }

    /// Whether its pages come from `/dev/shm`, which can run out.
    pub(in crate::buffer) fn is_named(&self) -> bool {
        self.facts.can_shrink()
    }

    pub(in crate::buffer) fn descriptor(&self) -> Result<Option<RawFd>> {
        self.descriptor.as_ref().map(|fd| Ok(fd.get()?.as_raw_fd())).transpose()
    }

    /// Whether the program is known to have closed the descriptor. Then no buffer in it can be sent.
    #[inline]
    pub(in crate::buffer) fn has_lost_descriptor(&self) -> bool {
        self.descriptor.as_ref().is_some_and(CheckedFd::is_known_lost)
    }

    /// Makes up for a closed descriptor with one of the same file that has just arrived.
    pub(in crate::buffer) fn restore_descriptor(&mut self, file: BorrowedFd<'_>) -> Result<()> {
        if self.descriptor().is_err() {
            self.descriptor = Some(CheckedFd::new(reopen(file)?));
        }
        Ok(())
    }

    /// A new description.
    pub(in crate::buffer) fn open(&self) -> Result<OwnedFd> {
        self.descriptor.as_ref().map_or_else(|| name_of(self.id).open(), |fd| reopen(fd.get()?))
    }

    /// The bytes of a block that the caller holds, if the table states a possible range.
    #[inline]
    pub(in crate::buffer) fn extent(&self, block: u32) -> Option<Range<usize>> {
        let (offset, len) = self.counts().extent(block);
        let start = usize::try_from(offset).ok()?.checked_sub(self.table.len())?;
        let end = start.checked_add(usize::try_from(len).ok()?)?;
        (end <= self.data.len()).then_some(start..end)
    }

    /// Takes a slot, which stays taken for as long as the returned description lives.
    pub(in crate::buffer) fn take_slot(&self) -> Result<(Slot, OwnedFd)> {
        let description = self.open()?;
        let damaged = || Error::Protocol("an arena's table is damaged".into());
        let used = self.counts().slots_stated().ok_or_else(damaged)?;
        self.table.extend_to(self.shape.row(used) * 8)?;
        let counts = self.counts();
        let vacant = (0..used).filter(|&index| counts.slot(index).is_none());
        // A dead owner's slot looks taken. Trying each costs a system call, so that is done now and then.
        let perhaps_dead = 0..if used % 8 == 0 { used } else { 0 };
        for index in vacant.chain(perhaps_dead).chain(used..SLOTS) {
            if lock_byte(&description, index)? {
                if index >= used && self.is_named() {
                    // Some rows ahead, so that a full /dev/shm seldom keeps a receiver or a child out.
                    let rows = self.shape.row(used) * 8..self.shape.row((index + 1).next_multiple_of(8)) * 8;
                    ArenaFile::reserve(description.as_fd(), rows)?;
                }
                self.table.extend_to(self.shape.row(index + 1) * 8)?;
                return Ok((self.counts().occupy(index), description));
            }
        }
        Err(Error::exhausted(format!(
            "an arena is shared by {SLOTS} processes, connections and undelivered messages, which is the limit"
        )))
    }

    /// Drops what the dead held in `slots`.
    pub(in crate::buffer) fn reap(&self, slots: impl Iterator<Item = Slot>) {
        let mut slots = slots.peekable();
        let Some(Ok(description)) = slots.peek().map(|_| self.open()) else { return };
        for Slot { index, .. } in slots {
            if matches!(lock_byte(&description, index), Ok(true)) {
                self.counts().vacate(index);
                unlock_byte(&description, index);
            }
        }
    }

    /// Drops what the creator held, if it has died.
    pub(in crate::buffer) fn reap_creator(&self) {
        self.reap((!self.is_orphan()).then_some(CREATOR).into_iter());
    }

    /// Whether the creator is known to have gone. Then nothing in the arena is ever used again.
    #[inline]
    pub(in crate::buffer) fn is_orphan(&self) -> bool {
        !self.counts().is_open(CREATOR)
    }

    /// Gives a block's pages back to the system if nobody holds it.
    pub(in crate::buffer) fn evict(&self, own: Slot, block: u32) {
        if self.counts().extent(block).1 >= page_size() as u64 {
            self.counts().evict(own, block, || _ = self.extent(block).map(|range| self.data.punch(range)));
        }
    }

    /// Unmaps it, and removes a named file that nobody else holds.
    pub(in crate::buffer) fn close(self) {
        let name = self.descriptor.is_none().then(|| name_of(self.id));
        drop(self);
        name.into_iter().for_each(ArenaFile::remove_if_abandoned);
    }
}

/// The magic, the number of blocks and the id.
fn read_header(file: BorrowedFd<'_>) -> Option<(u64, u64, ArenaId)> {
    let [magic, blocks, low, high] =
        crate::sys::words(&file::read_start::<32>(file)?).map(u64::from_ne_bytes);
    Some((magic, blocks, u128::from(high) << 64 | u128::from(low)))
}

/// Which arena a peer's descriptor claims to be, if any.
pub(in crate::buffer) fn id_in(file: BorrowedFd<'_>) -> Option<ArenaId> {
    Facts::of(file)?;
    read_header(file).and_then(|(magic, _, id)| (magic == MAGIC).then_some(id))
}

pub(in crate::buffer) fn name_of(id: ArenaId) -> ArenaFile {
    ArenaFile::from_bytes(id.to_le_bytes())
}

/// The most room that any process on this machine gives an arena.
pub(in crate::buffer) fn largest_capacity() -> u64 {
    machine_memory() + (MAX_SPARE_CAPACITY + TABLE_ALIGN) as u64
}

/// The bytes before the first buffer, in an arena for so many.
pub(in crate::buffer) fn table_len(blocks: u32) -> usize {
    (Shape { slots: SLOTS, blocks }.row(SLOTS) * 8).next_multiple_of(TABLE_ALIGN)
}

fn is_same_file(fd: BorrowedFd<'_>, facts: Facts) -> bool {
    Facts::of(fd).is_some_and(|found| found.identity == facts.identity)
}
