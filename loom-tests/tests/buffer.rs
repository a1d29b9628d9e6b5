//! Models of the buffers' reference counts. loom fails a model if a read of the contents races with their
//! reuse, so "no holder sees new contents" needs no assertion of its own.
#![allow(dead_code, reason = "the mounted source has more than the models use")]

#[path = "../../src/buffer/arena/counts.rs"]
mod counts;

use std::sync::Arc;

use loom::thread::{self, JoinHandle};
use shmpipe_loom_tests as sys;

use crate::counts::{Block, Counts, Shape, Slot};
use crate::sys::check;
use crate::sys::mortal::check_each_lifetime;
use crate::sys::shim::{AtomicU64, Bytes};

const SHAPE: Shape = Shape { slots: 4, blocks: 1 };

/// One block, which the creator in slot 0 has filled and holds.
#[derive(Clone)]
struct Arena {
    words: Arc<[AtomicU64]>,
    contents: Bytes,
    slots: Vec<Slot>,
    block: Block,
}

impl Arena {
    fn new(slots: u32) -> Self {
        let words: Arc<[_]> = (0..SHAPE.row(SHAPE.slots)).map(|_| AtomicU64::default()).collect();
        let counts = Counts { words: &words, shape: SHAPE };
        let slots: Vec<Slot> = (0..slots).map(|index| counts.occupy(index)).collect();
        let (block, contents) = (counts.begin(slots[0], 0, 0, 1), Bytes::new(1));
        contents.write(0, &[1]);
        Self { words, contents, slots, block }
    }

    /// With the block handed to the process in `holder`.
    fn held_by(holder: usize, slots: u32) -> Self {
        let arena = Self::new(slots);
        assert!(arena.counts().acquire(arena.slots[holder], arena.block));
        arena.counts().release(arena.slots[0], 0);
        arena
    }

    fn counts(&self) -> Counts<'_> {
        Counts { words: &self.words, shape: SHAPE }
    }

    fn spawn<T: 'static>(&self, process: impl FnOnce(&Self) -> T + 'static) -> JoinHandle<T> {
        let arena = self.clone();
        thread::spawn(move || process(&arena))
    }

    fn assert_contents(&self, expected: u8) {
        let mut byte = [0];
        self.contents.read(0, &mut byte);
        assert_eq!(byte, [expected]);
    }

    /// The creator uses the block anew, if it can.
    fn reuse(&self) -> bool {
        let reclaimed = self.counts().reclaim(0);
        if reclaimed {
            self.counts().begin(self.slots[0], 0, 0, 1);
            self.contents.write(0, &[2]);
        }
        reclaimed
    }

    fn receive(&self, lease: Slot, holder: Slot) {
        assert!(self.counts().acquire(holder, self.block), "a reference in flight was lost");
        self.counts().drop_in_flight(lease, 0);
        self.assert_contents(1);
        self.counts().release(holder, 0);
    }
}

#[test]
fn a_block_survives_being_sent_on_in_every_order_of_slots() {
    for [sender, lease, receiver] in [[1, 2, 3], [1, 3, 2], [2, 1, 3], [2, 3, 1], [3, 1, 2], [3, 2, 1]] {
        check(3, move || {
            let arena = Arena::held_by(sender, 4);
            let others = arena.spawn(move |arena| {
                assert!(arena.counts().add_in_flight(arena.slots[lease], 0));
                arena.counts().release(arena.slots[sender], 0);
                arena.receive(arena.slots[lease], arena.slots[receiver]);
            });
            let reused = arena.reuse();
            others.join().unwrap();
            assert!(reused || arena.reuse(), "the block leaked");
        });
    }
}

#[test]
fn a_block_in_flight_on_a_new_lease_survives_its_senders_death() {
    check(3, || {
        let arena = Arena::held_by(1, 2);
        let sender = arena.spawn(|arena| {
            let lease = arena.counts().occupy(2);
            assert!(arena.counts().add_in_flight(lease, 0));
            arena.counts().vacate(1);
        });
        assert!(!arena.reuse());
        sender.join().unwrap();
        arena.counts().vacate(2);
        assert!(arena.reuse());
    });
}

#[test]
fn a_stale_reference_gets_the_old_contents_or_nothing() {
    check(3, || {
        let arena = Arena::new(2);
        let late = arena.spawn(|arena| {
            if arena.counts().acquire(arena.slots[1], arena.block) {
                arena.assert_contents(1);
                arena.counts().release(arena.slots[1], 0);
            }
        });
        arena.counts().release(arena.slots[0], 0);
        let reused = arena.reuse();
        late.join().unwrap();
        assert!(reused || arena.reuse(), "the block leaked");
    });
}

#[test]
fn a_block_that_its_only_holder_ends_is_in_nobody_elses_hands() {
    check(3, || {
        let arena = Arena::held_by(1, 4);
        assert!(arena.counts().acquire(arena.slots[3], arena.block));
        // The other holder sends the block to itself, writes it, and drops it.
        let other = arena.spawn(|arena| {
            let (counts, [own, lease]) = (arena.counts(), [arena.slots[3], arena.slots[2]]);
            assert!(counts.add_in_flight(lease, 0) && counts.release(own, 0));
            assert!(counts.acquire(own, arena.block), "a reference in flight was lost");
            counts.drop_in_flight(lease, 0);
            arena.contents.write(0, &[3]);
            counts.release(own, 0);
        });
        if arena.counts().end_if_only_holder(arena.slots[1], 0) {
            arena.assert_contents(3);
            assert!(!arena.reuse());
        }
        other.join().unwrap();
        arena.counts().release(arena.slots[1], 0);
        assert!(arena.reuse(), "the block leaked");
    });
}

#[test]
fn an_eviction_never_clears_the_blocks_next_use() {
    check(3, || {
        let arena = Arena::held_by(1, 2);
        let holder = arena.spawn(|arena| {
            arena.counts().release(arena.slots[1], 0);
            arena.counts().evict(arena.slots[1], 0, || arena.contents.write(0, &[0]));
        });
        let reused = arena.reuse();
        holder.join().unwrap();
        assert!(reused || arena.reuse(), "the block leaked");
        arena.assert_contents(2);
    });
}

#[test]
fn an_eviction_never_clears_a_block_that_is_being_sent_on() {
    check(3, || {
        let arena = Arena::held_by(2, 4);
        let others = arena.spawn(|arena| {
            assert!(arena.counts().add_in_flight(arena.slots[1], 0));
            arena.counts().release(arena.slots[2], 0);
            arena.receive(arena.slots[1], arena.slots[2]);
        });
        arena.counts().evict(arena.slots[3], 0, || arena.contents.write(0, &[0]));
        others.join().unwrap();
    });
}

#[test]
fn a_lease_either_closes_or_takes_the_reference() {
    check(3, || {
        let arena = Arena::new(2);
        let closer = arena.spawn(|arena| arena.counts().close_if_idle(arena.slots[1]));
        let sent = arena.counts().add_in_flight(arena.slots[1], 0);
        assert_ne!(closer.join().unwrap(), sent);
        arena.counts().release(arena.slots[0], 0);
        assert_ne!(arena.reuse(), sent);
    });
}

#[test]
fn a_late_write_to_a_dead_lease_leaves_the_slots_next_owner_alone() {
    check(3, || {
        let arena = Arena::new(2);
        let sender = arena.spawn(|arena| {
            if arena.counts().add_in_flight(arena.slots[1], 0) {
                arena.counts().drop_in_flight(arena.slots[1], 0);
            }
        });
        let owner = arena.counts().occupy(1);
        assert!(arena.counts().acquire(owner, arena.block));
        sender.join().unwrap();
        arena.counts().release(arena.slots[0], 0);
        assert!(!arena.reuse());
        arena.counts().release(owner, 0);
        assert!(arena.reuse());
    });
}

#[test]
fn a_holders_last_read_comes_before_the_blocks_next_use() {
    check(3, || {
        let arena = Arena::held_by(1, 2);
        let holder = arena.spawn(|arena| {
            arena.assert_contents(1);
            arena.counts().release(arena.slots[1], 0);
        });
        while !arena.reuse() {
            thread::yield_now();
        }
        holder.join().unwrap();
    });
}

#[test]
fn a_late_binding_does_not_give_a_channel_the_slots_next_owner() {
    const CHANNEL: u64 = 77;
    check(3, || {
        let arena = Arena::new(2);
        let sender = arena.spawn(|arena| arena.counts().bind(arena.slots[1], CHANNEL));
        assert!(arena.counts().close_if_idle(arena.slots[1]));
        arena.counts().occupy(1);
        sender.join().unwrap();
        assert_eq!(arena.counts().leases_of(CHANNEL).next(), None);
    });
}

#[test]
fn a_holder_killed_at_any_step_leaks_nothing_and_clears_no_later_use() {
    check_each_lifetime(2, |lifetime| {
        let arena = Arena::held_by(1, 3);
        let holder = arena.spawn(move |arena| {
            lifetime.run(|| {
                assert!(arena.counts().add_in_flight(arena.slots[2], 0));
                arena.counts().release(arena.slots[1], 0);
                arena.receive(arena.slots[2], arena.slots[1]);
                arena.counts().evict(arena.slots[1], 0, || arena.contents.write(0, &[0]));
            });
        });
        let reused = arena.reuse();
        holder.join().unwrap();
        (1..3).for_each(|slot| arena.counts().vacate(slot));
        assert!(reused || arena.reuse(), "the block leaked");
        arena.assert_contents(2);
    });
}

#[test]
fn a_sender_finds_its_lease_while_a_newcomer_grows_the_table() {
    const CHANNEL: u64 = 7;
    check(2, || {
        let arena = Arena::new(2);
        let lease = arena.slots[1];
        arena.counts().bind(lease, CHANNEL);
        let newcomer = arena.spawn(|arena| arena.counts().occupy(2));
        let mapped_before = Counts { words: &arena.words[..SHAPE.row(2)], shape: SHAPE };
        assert_eq!(mapped_before.leases_of(CHANNEL).next(), Some(lease));
        newcomer.join().unwrap();
    });
}
