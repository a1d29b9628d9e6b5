//! The shared state of a queue with many producers and many consumers.
//!
//! Items lie one after another in a stream of bytes. Producers take turns at its tail under one lock, and
//! consumers at its head under another. Each lock passes on when its holder dies, and then:
//!
//! - A put has happened once `puts` counts it. A producer that dies sooner leaves bytes past the tail,
//!   which the next one overwrites.
//! - A get has happened once `claimed` counts it. The claim says who took which item, and the rest follows
//!   from it, so the next holder of the lock finishes the work of a consumer that died after that point.
//!
//! Each side has two positions, and the parity of its count says which one is current. So the write that
//! counts an item also moves the position.

use crossbeam_utils::CachePadded;

use super::caller::{Participant, WaitPolicy};
use super::event_count::EventCount;
use super::mutex::{Mutex, Taken};
use crate::error::{Error, Result};
use crate::sys::shim::AtomicU64;
use crate::sys::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// The side of a put that deals with the bytes.
pub(crate) trait Writer {
    /// Writes the item with this serial number at `start`, and returns its end.
    fn write(&mut self, serial: u64, start: u64) -> Result<u64>;

    /// Whatever was written from `start` on will never be read.
    fn abandon(&mut self, start: u64);
}

/// The side of a get that deals with the bytes.
pub(crate) trait Reader {
    /// Copies out the item with this serial number at `start`, changing nothing that is shared. Returns
    /// its end and its tag.
    fn read(&mut self, serial: u64, start: u64) -> Result<(u64, u64)>;

    /// Does the part that cannot be done twice. After an error the item stays in the queue.
    fn accept(&mut self) -> Result<()>;

    /// Nothing below `end` will be read again.
    fn passed(&mut self, end: u64);
}

/// A count of items, and those who wait for it to grow.
#[derive(Default)]
#[repr(C)]
struct Count {
    count: AtomicU64,
    grew: EventCount,
}

impl Count {
    #[inline]
    fn load(&self) -> u64 {
        // Acquire: pairs with every write of `count`, each of which releases.
        self.count.load(Acquire)
    }
}

/// Relaxed under `lock`, here and in `Head` and `Receipt`.
#[derive(Default)]
#[repr(C)]
struct Tail {
    lock: Mutex,
    positions: [AtomicU64; 2],
}

#[derive(Default)]
#[repr(C)]
struct Head {
    lock: Mutex,
    positions: [AtomicU64; 2],
    /// A past value of `puts`, which spares consumers the producers' cache line while there is a backlog.
    known_puts: AtomicU64,
    claimed: AtomicU64,
    claim_taker: AtomicU64,
    claim_tag: AtomicU64,
}

/// The tag of the last item that one taker got.
#[derive(Default)]
#[repr(C)]
struct Receipt {
    present: AtomicU64,
    tag: AtomicU64,
}

/// How many takers a queue keeps receipts for.
pub(crate) const TAKERS: u32 = 1 << 14;
/// The state as every queue has it. The models have fewer receipts.
pub(crate) type FullQueueState = QueueState<{ TAKERS as usize }>;

const ANONYMOUS: u64 = u64::MAX;

#[repr(C)]
pub(crate) struct QueueState<const RECEIPTS: usize> {
    tail: CachePadded<Tail>,
    puts: CachePadded<Count>,
    head: CachePadded<Head>,
    gets: CachePadded<Count>,
    done: CachePadded<Count>,
    /// The value of `done` when it last caught up with `puts`.
    all_done: AtomicU64,
    receipts: [Receipt; RECEIPTS],
}

impl<const RECEIPTS: usize> Default for QueueState<RECEIPTS> {
    fn default() -> Self {
        let (tail, puts, head, gets, done, all_done) = Default::default();
        Self { tail, puts, head, gets, done, all_done, receipts: std::array::from_fn(|_| Receipt::default()) }
    }
}

impl<const RECEIPTS: usize> QueueState<RECEIPTS> {
    pub(crate) fn len(&self) -> u64 {
        // In this order the result is never more than the queue held at one time.
        let puts = self.puts.load();
        puts.saturating_sub(self.gets.load())
    }

    #[inline]
    fn has_room(&self, capacity: Option<u64>) -> bool {
        capacity.is_none_or(|capacity| self.len() < capacity)
    }

    #[inline]
    fn has_item(&self) -> bool {
        let gets = self.gets.load();
        gets < self.head.known_puts.load(Relaxed) || gets < self.puts.load()
    }

    /// Waits until there is an item, without taking it. False on a timeout.
    pub(crate) fn wait_for_item(&self, policy: &mut impl WaitPolicy) -> bool {
        self.puts.grew.observe(policy, || self.has_item())
    }

    /// Waits until there is room, without using it. False on a timeout.
    pub(crate) fn wait_for_room(&self, policy: &mut impl WaitPolicy, capacity: Option<u64>) -> bool {
        self.gets.grew.observe(policy, || self.has_room(capacity))
    }

    #[inline]
    pub(crate) fn put(
        &self,
        me: &impl Participant,
        policy: &mut impl WaitPolicy,
        capacity: Option<u64>,
        writer: &mut impl Writer,
    ) -> Result<()> {
        let attempt = |policy: &mut _| {
            let Some(taken) = self.tail.lock.acquire(me, &mut WaitPolicy::for_brief_lock(policy)) else {
                return Some(Err(Error::TimedOut));
            };
            let appended = self.append(taken, capacity, writer);
            self.tail.lock.release();
            appended
        };
        self.gets
            .grew
            .compete(policy, || self.has_room(capacity), attempt)
            .unwrap_or(Err(Error::TimedOut))?;
        self.puts.grew.wake_one();
        Ok(())
    }

    #[inline]
    fn append(&self, taken: Taken, capacity: Option<u64>, writer: &mut impl Writer) -> Option<Result<()>> {
        let serial = self.puts.load();
        let start = self.tail.positions[parity(serial)].load(Relaxed);
        if taken == Taken::HolderDied {
            writer.abandon(start);
        }
        self.has_room(capacity).then(|| {
            let end = writer.write(serial, start).inspect_err(|_| writer.abandon(start))?;
            let next = serial.wrapping_add(1);
            self.tail.positions[parity(next)].store(end, Relaxed);
            // Release: pairs with `Count::load` in consumers, which may then read the bytes.
            self.puts.count.store(next, Release);
            Ok(())
        })
    }

    /// Takes the next item, with a receipt for `taker`, which must be below `RECEIPTS`.
    #[inline]
    pub(crate) fn get(
        &self,
        me: &impl Participant,
        policy: &mut impl WaitPolicy,
        taker: Option<u32>,
        reader: &mut impl Reader,
    ) -> Result<()> {
        let attempt = |policy: &mut _| {
            if let Err(error) = self.lock_head(me, &mut WaitPolicy::for_brief_lock(policy), reader) {
                return Some(Err(error));
            }
            let removed = self.remove(taker, reader);
            self.head.lock.release();
            removed
        };
        self.puts.grew.compete(policy, || self.has_item(), attempt).unwrap_or(Err(Error::TimedOut))?;
        self.gets.grew.wake_one();
        Ok(())
    }

    #[inline]
    fn lock_head(
        &self,
        me: &impl Participant,
        policy: &mut impl WaitPolicy,
        reader: &mut impl Reader,
    ) -> Result<()> {
        if self.head.lock.acquire(me, policy).ok_or(Error::TimedOut)? == Taken::HolderDied {
            self.finish_claim(reader);
            self.gets.grew.wake_one();
        }
        Ok(())
    }

    #[inline]
    fn remove(&self, taker: Option<u32>, reader: &mut impl Reader) -> Option<Result<()>> {
        let (head, serial) = (&self.head, self.gets.load());
        if serial >= head.known_puts.load(Relaxed) {
            head.known_puts.store(self.puts.load(), Relaxed);
        }
        (serial < head.known_puts.load(Relaxed)).then(|| {
            let (end, tag) = reader.read(serial, head.positions[parity(serial)].load(Relaxed))?;
            let next = serial.wrapping_add(1);
            head.positions[parity(next)].store(end, Relaxed);
            head.claim_taker.store(taker.map_or(ANONYMOUS, u64::from), Relaxed);
            head.claim_tag.store(tag, Relaxed);
            // AcqRel: it pairs with nothing, but keeps the writes before and after it on their sides,
            // which the next holder of the lock relies on if this one is killed.
            head.claimed.swap(next, AcqRel);
            reader.accept().inspect_err(|_| head.claimed.store(serial, Relaxed))?;
            self.finish_claim(reader);
            Ok(())
        })
    }

    /// Carries out the last claim. It can be cut short and repeated any number of times.
    #[inline]
    fn finish_claim(&self, reader: &mut impl Reader) {
        let (head, claimed) = (&self.head, self.head.claimed.load(Relaxed));
        if claimed != self.gets.load() {
            let taker = usize::try_from(head.claim_taker.load(Relaxed)).ok();
            if let Some(receipt) = taker.and_then(|taker| self.receipts.get(taker)) {
                receipt.tag.store(head.claim_tag.load(Relaxed), Relaxed);
                receipt.present.store(1, Relaxed);
            }
            // Release: pairs with `Count::load`, and comes after the receipt even for the next holder.
            self.gets.count.store(claimed, Release);
        }
        reader.passed(head.positions[parity(claimed)].load(Relaxed));
    }

    /// Removes and returns the tag of the last item that `taker`, which must be below `RECEIPTS`, got.
    pub(crate) fn take_receipt(
        &self,
        me: &impl Participant,
        policy: &mut impl WaitPolicy,
        taker: u32,
        reader: &mut impl Reader,
    ) -> Result<Option<u64>> {
        let receipt = &self.receipts[taker as usize];
        self.lock_head(me, policy, reader)?;
        let tag = (receipt.present.swap(0, Relaxed) != 0).then(|| receipt.tag.load(Relaxed));
        self.head.lock.release();
        Ok(tag)
    }

    /// Counts one item as done. False if all already are.
    pub(crate) fn task_done(&self) -> bool {
        let mut puts = 0;
        // AcqRel: pairs with `Count::load` in those who join, who then see the work.
        let counted = self.done.count.fetch_update(AcqRel, Acquire, |done| {
            puts = self.puts.load();
            (done < puts).then(|| done + 1)
        });
        if counted.is_ok_and(|done| done + 1 == puts) {
            // Release: pairs with the load in `join`.
            self.all_done.fetch_max(puts, Release);
            self.done.grew.wake_all();
        }
        counted.is_ok()
    }

    pub(crate) fn unfinished(&self) -> u64 {
        // In this order, zero means that all were done at one time.
        let done = self.done.load();
        self.puts.load().saturating_sub(done)
    }

    /// How many items were ever put.
    pub(crate) fn total(&self) -> u64 {
        self.puts.load()
    }

    /// Waits until every item has been done, at some time when [`QueueState::total`] was at least `total`.
    pub(crate) fn join(&self, total: u64, policy: &mut impl WaitPolicy) -> bool {
        // Acquire: pairs with `task_done`.
        self.done.grew.wait(policy, || self.all_done.load(Acquire) >= total || self.unfinished() == 0)
    }
}

fn parity(count: u64) -> usize {
    (count & 1) as usize
}
