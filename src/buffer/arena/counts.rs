//! Who holds which block of an arena: the lock-free protocol in the arena's table.
//!
//! A *block* is one allocation. A *slot* is a row of counts, one for each block. It belongs to a process,
//! or, as a *lease*, to a channel, where it counts the references in flight. Blocks and slots are used
//! again, so each has a generation, odd while it is in use. A count is tagged with its slot's generation:
//! vacating a slot voids its whole row in one step, and a late write to it harms no later owner.
//!
//! - To **acquire** a block, a process raises its own count, and then changes the block's version with a
//!   compare-and-swap that also checks the generation.
//! - To **end** a block, one reads its word, finds every count zero, and swaps in the next generation.
//!   That fails if anyone acquired it meanwhile, and afterwards nobody can.
//! - To **send** a block, a holder raises the lease's count and leaves the block's word alone, so that
//!   its cache line stays with the receiver. A search for holders could look at the lease too early and
//!   at the sender too late, so it runs twice.
//!
//! Every step leaves the table sound, so a process can be killed between any two. Nothing read from the
//! table is used as an index unchecked.

use crate::sys::shim::AtomicU64;
use crate::sys::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};

// Words 0 to 7 are the arena's header, which never changes.
const SLOTS_USED: usize = 8;
const BLOCKS_USED: usize = 9;
/// Each block has its generation and version, its offset and its length.
const FIRST_BLOCK: usize = 16;
const BLOCK_WORDS: usize = 3;
/// Each row has its generation and the references in flight, its channel, and then the counts.
const ROW_HEAD: usize = 2;
const LINE_WORDS: usize = 8;

/// One use of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

/// One use of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Block {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

/// The shape of a table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) slots: u32,
    pub(crate) blocks: u32,
}

impl Shape {
    /// The word at which a row starts. The table ends where row `slots` would start.
    #[inline]
    pub(crate) fn row(self, slot: u32) -> usize {
        let blocks = self.blocks as usize;
        (FIRST_BLOCK + blocks * BLOCK_WORDS).next_multiple_of(LINE_WORDS)
            + slot as usize * (ROW_HEAD + blocks).next_multiple_of(LINE_WORDS)
    }
}

#[inline]
fn join(generation: u32, low: u32) -> u64 {
    u64::from(generation) << 32 | u64::from(low)
}

#[inline]
fn split(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}

fn is_in_use(generation: u32) -> bool {
    generation % 2 == 1
}

fn next_in_use(generation: u32) -> u32 {
    generation.wrapping_add(1) | 1
}

fn next_unused(generation: u32) -> u32 {
    (generation | 1).wrapping_add(1)
}

/// Tagged like a count: a sender that binds a lease after it has closed must not claim the slot's next use.
fn binding(lease: Slot, channel: u64) -> u64 {
    channel ^ join(lease.generation, 0)
}

/// Changes the low half of a word whose generation matches. False if it does not, or `change` refuses.
#[inline]
fn update(word: &AtomicU64, generation: u32, change: impl Fn(u32) -> Option<u32>) -> bool {
    let step = |word| match split(word) {
        (found, low) if found == generation => change(low).map(|low| join(generation, low)),
        _ => None,
    };
    // AcqRel: pairs with the loads in `end` and `count`, which then see all that came before, and with
    // the store in `begin`.
    word.fetch_update(AcqRel, Acquire, step).is_ok()
}

/// A view of the table. Slots and blocks that are passed in must be within its shape and its `words`.
#[derive(Clone, Copy)]
pub(crate) struct Counts<'a> {
    pub(crate) words: &'a [AtomicU64],
    pub(crate) shape: Shape,
}

impl<'a> Counts<'a> {
    #[inline]
    fn slot_word(self, slot: u32) -> &'a AtomicU64 {
        &self.words[self.shape.row(slot)]
    }

    #[inline]
    fn cell(self, slot: u32, block: u32) -> &'a AtomicU64 {
        &self.words[self.shape.row(slot) + ROW_HEAD + block as usize]
    }

    #[inline]
    fn block_words(self, block: u32) -> &'a [AtomicU64] {
        &self.words[FIRST_BLOCK + block as usize * BLOCK_WORDS..][..BLOCK_WORDS]
    }

    /// How many slots have ever been used. `None` if the table is damaged.
    #[inline]
    pub(crate) fn slots_stated(self) -> Option<u32> {
        // Acquire: pairs with `occupy`.
        u32::try_from(self.words[SLOTS_USED].load(Acquire)).ok().filter(|&used| used <= self.shape.slots)
    }

    /// How long `words` must be to hold those slots.
    #[inline]
    pub(crate) fn words_in_use(self) -> Option<usize> {
        self.slots_stated().map(|used| self.shape.row(used))
    }

    /// As [`Counts::slots_stated`], but also `None` if the table has outgrown this view.
    #[inline]
    pub(crate) fn slots_used(self) -> Option<u32> {
        self.slots_stated().filter(|&used| self.shape.row(used) <= self.words.len())
    }

    /// Whether the table has this slot and block. A slot that was never used may have no pages.
    #[inline]
    pub(crate) fn has(self, slot: Slot, block: u32) -> bool {
        self.slots_stated().is_some_and(|used| slot.index < used)
            && self.shape.row(slot.index + 1) <= self.words.len()
            && block < self.shape.blocks
    }

    /// The slot's present use, if it has one.
    #[inline]
    pub(crate) fn slot(self, index: u32) -> Option<Slot> {
        // Acquire: pairs with `vacate` and `close_if_idle`, so that the last owner's work is seen.
        let (generation, _) = split(self.slot_word(index).load(Acquire));
        is_in_use(generation).then_some(Slot { index, generation })
    }

    /// Those in this view, even if the table has outgrown it: a sender that overlooked its channel's lease
    /// would make a second, and the receiver keeps only one.
    pub(crate) fn slots(self) -> impl Iterator<Item = Slot> {
        (0..self.slots_stated().unwrap_or(0))
            .take_while(move |&index| self.shape.row(index + 1) <= self.words.len())
            .filter_map(move |index| self.slot(index))
    }

    #[inline]
    pub(crate) fn is_open(self, slot: Slot) -> bool {
        self.slot(slot.index) == Some(slot)
    }

    /// Starts a new use of a slot, with all counts zero. The caller holds its lock.
    pub(crate) fn occupy(self, index: u32) -> Slot {
        self.vacate(index);
        // Relaxed: published by the store below.
        self.words[self.shape.row(index) + 1].store(0, Relaxed);
        // Relaxed: only the lock's holder changes a vacant slot.
        let generation = next_in_use(split(self.slot_word(index).load(Relaxed)).0);
        // Release, both: pair with `slot` and `slots_used`.
        self.slot_word(index).store(join(generation, 0), Release);
        self.words[SLOTS_USED].fetch_max(u64::from(index) + 1, Release);
        Slot { index, generation }
    }

    /// Drops all that a slot holds. The caller holds its lock.
    pub(crate) fn vacate(self, index: u32) {
        if let Some(slot) = self.slot(index) {
            // AcqRel: pairs with `slot`, and carries on what `update` released.
            self.slot_word(index).swap(join(next_unused(slot.generation), 0), AcqRel);
        }
    }

    /// Marks a lease as a channel's, for every process that sends on it.
    pub(crate) fn bind(self, lease: Slot, channel: u64) {
        // Release: pairs with `leases_of`.
        self.words[self.shape.row(lease.index) + 1].store(binding(lease, channel), Release);
    }

    pub(crate) fn leases_of(self, channel: u64) -> impl Iterator<Item = Slot> {
        // Acquire: pairs with `bind`. A slot that changes hands between the two loads fails in `add_in_flight`.
        self.slots().filter(move |&slot| {
            self.words[self.shape.row(slot.index) + 1].load(Acquire) == binding(slot, channel)
        })
    }

    /// Vacates a lease unless a reference is in flight. True if it is now closed.
    pub(crate) fn close_if_idle(self, lease: Slot) -> bool {
        let (idle, closed) = (join(lease.generation, 0), join(next_unused(lease.generation), 0));
        // AcqRel: pairs with `slot`, and carries on what `update` released.
        match self.slot_word(lease.index).compare_exchange(idle, closed, AcqRel, Acquire) {
            Ok(_) => true,
            Err(word) => split(word).0 != lease.generation,
        }
    }

    #[inline]
    fn raise(self, slot: Slot, block: u32) -> bool {
        let step = |cell| match split(cell) {
            (tag, count) if tag == slot.generation => Some(join(tag, count.checked_add(1)?)),
            // Another tag is an earlier owner's, unless the slot has passed to a later one.
            _ => self.is_open(slot).then_some(join(slot.generation, 1)),
        };
        // AcqRel: pairs with `count`, and with a later owner's `raise`, after which `is_open` is false.
        self.cell(slot.index, block).fetch_update(AcqRel, Acquire, step).is_ok()
    }

    /// Drops one reference. False if the slot had none.
    #[inline]
    pub(crate) fn release(self, slot: Slot, block: u32) -> bool {
        update(self.cell(slot.index, block), slot.generation, |count| count.checked_sub(1))
    }

    /// Takes a reference. False if the block has ended.
    #[inline]
    pub(crate) fn acquire(self, holder: Slot, block: Block) -> bool {
        if !is_in_use(block.generation) || !self.raise(holder, block.index) {
            return false;
        }
        let word = &self.block_words(block.index)[0];
        let acquired = update(word, block.generation, |version| Some(version.wrapping_add(1)));
        if !acquired {
            self.release(holder, block.index);
        }
        acquired
    }

    /// Puts a reference in flight, for a block that the caller holds. False if the lease has closed.
    #[inline]
    pub(crate) fn add_in_flight(self, lease: Slot, block: u32) -> bool {
        update(self.slot_word(lease.index), lease.generation, |in_flight| in_flight.checked_add(1))
            && self.raise(lease, block)
    }

    /// Drops a reference in flight: it has arrived, or was not sent after all.
    #[inline]
    pub(crate) fn drop_in_flight(self, lease: Slot, block: u32) {
        if self.release(lease, block) {
            update(self.slot_word(lease.index), lease.generation, |in_flight| in_flight.checked_sub(1));
        }
    }

    /// Starts a new use of a block that is new or reclaimed, with one reference for the creator.
    pub(crate) fn begin(self, creator: Slot, index: u32, offset: u64, len: u64) -> Block {
        let words = self.block_words(index);
        self.raise(creator, index);
        // Relaxed: only the creator changes an ended block, and the last store publishes these.
        words[1].store(offset, Relaxed);
        words[2].store(len, Relaxed);
        self.words[BLOCKS_USED].fetch_max(u64::from(index) + 1, Relaxed);
        let generation = next_in_use(split(words[0].load(Relaxed)).0);
        // Release: pairs with `update` in `acquire`, and the load in `end`.
        words[0].store(join(generation, 0), Release);
        Block { index, generation }
    }

    /// The offset and length that the table states. They are stable while the caller holds the block.
    #[inline]
    pub(crate) fn extent(self, block: u32) -> (u64, u64) {
        let words = self.block_words(block);
        // Relaxed: ordered by whatever gave the caller its reference.
        (words[1].load(Relaxed), words[2].load(Relaxed))
    }

    /// How many blocks have ever been used, or none if the table is damaged.
    pub(crate) fn blocks_used(self) -> u32 {
        // Relaxed: a block that is missed is found the next time.
        let used = u32::try_from(self.words[BLOCKS_USED].load(Relaxed));
        used.ok().filter(|&used| used <= self.shape.blocks).unwrap_or(0)
    }

    #[inline]
    fn count(self, slot: u32, block: u32) -> u32 {
        // Acquire: pairs with `release`, so that a holder's last access comes before the block's next use.
        match split(self.cell(slot, block).load(Acquire)) {
            (generation, count @ 1..) if self.is_open(Slot { index: slot, generation }) => count,
            _ => 0,
        }
    }

    /// Whether the only reference to a block, if any, is one in `own`.
    #[inline]
    fn is_unheld(self, block: u32, own: Option<Slot>) -> bool {
        let allowed = |slot| u32::from(own.is_some_and(|own| own.index == slot));
        self.slots_used().is_some_and(|used| (0..used).all(|slot| self.count(slot, block) <= allowed(slot)))
    }

    /// Ends a block that nobody else holds, and returns the generation that it had.
    fn end(self, block: u32, own: Option<Slot>) -> Option<u32> {
        let word = &self.block_words(block)[0];
        // Acquire: pairs with `acquire`, `begin` and the swap below, so that their counts are seen.
        let seen = word.load(Acquire);
        let (generation, _) = split(seen);
        let ended = if is_in_use(generation) { join(next_unused(generation), 0) } else { seen };
        // AcqRel: pairs with the load above.
        (self.is_unheld(block, own)
            && self.is_unheld(block, own)
            && word.compare_exchange(seen, ended, AcqRel, Relaxed).is_ok())
        .then_some(generation)
    }

    /// For the creator: true if nobody holds the block or ever will again, so that it can be used anew.
    pub(crate) fn reclaim(self, block: u32) -> bool {
        self.end(block, None).is_some()
    }

    /// Whether the one reference in `own` is the only one to a block.
    pub(crate) fn is_only_holder(self, own: Slot, block: u32) -> bool {
        self.is_unheld(block, Some(own))
    }

    /// For a block's only holder: ends it, so that nobody can acquire it. It is not used anew before the
    /// holder releases it.
    pub(crate) fn end_if_only_holder(self, own: Slot, block: u32) -> bool {
        self.end(block, Some(own)).is_some()
    }

    /// For any process: if nobody holds the block, ends it and runs `clear` before it can be used anew.
    #[inline]
    pub(crate) fn evict(self, own: Slot, block: u32, clear: impl FnOnce()) {
        // Relaxed: a first look, which saves writing; `end` looks again.
        let (generation, _) = split(self.block_words(block)[0].load(Relaxed));
        if is_in_use(generation) && self.is_unheld(block, None) && self.raise(own, block) {
            if self.end(block, Some(own)).is_some_and(is_in_use) {
                clear();
            }
            self.release(own, block);
        }
    }
}
