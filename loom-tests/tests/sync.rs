//! Models of the locks and the queue. The futex here never times out, so a lost wake-up is a deadlock.
#![allow(dead_code, reason = "the mounted source has more than the models use")]

#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/sync/protocol/mod.rs"]
mod protocol;

use std::sync::Arc;
use std::time::Duration;

use loom::cell::Cell;
use loom::thread::{self, JoinHandle};
use shmpipe_loom_tests as sys;

use crate::error::Result;
use crate::protocol::caller::{Participant, WaitPolicy};
use crate::protocol::chunks::Chunks;
use crate::protocol::countdown::Countdown;
use crate::protocol::mutex::{Mutex, Taken};
use crate::protocol::permits::Permits;
use crate::protocol::queue_state::{QueueState, Reader, Writer};
use crate::protocol::waitlist::Waitlist;
use crate::sys::shim::Bytes;
use crate::sys::{check, check_twice};

const DEAD: u32 = 9;

struct Process(u32);

impl Participant for Process {
    fn number(&self) -> u32 {
        self.0
    }

    fn is_alive(&self, number: u32) -> bool {
        number != DEAD
    }
}

/// Never spins, and gives up after this many sleeps.
struct Sleeps(u32);

fn for_ever() -> Sleeps {
    Sleeps(u32::MAX)
}

impl WaitPolicy for Sleeps {
    fn spin(&mut self, _ready: impl FnMut() -> bool) -> bool {
        false
    }

    fn next_sleep(&mut self, longest: Duration) -> Option<Duration> {
        self.0 = self.0.checked_sub(1)?;
        Some(longest)
    }

    fn for_brief_lock(&self) -> Self {
        for_ever()
    }
}

/// Shared state, and plain data that loom checks for races.
struct World<T> {
    shared: T,
    data: [Cell<u32>; 2],
}

// SAFETY: loom runs one thread at a time, and fails the model on any unordered access.
unsafe impl<T> Sync for World<T> {}

fn world<T>(shared: T) -> Arc<World<T>> {
    Arc::new(World { shared, data: [Cell::new(0), Cell::new(0)] })
}

fn spawn<T: 'static, R: 'static>(
    world: &Arc<World<T>>,
    body: impl FnOnce(&World<T>) -> R + 'static,
) -> JoinHandle<R> {
    let world = world.clone();
    thread::spawn(move || body(&world))
}

fn join<R, const N: usize>(threads: [JoinHandle<R>; N]) -> [R; N] {
    threads.map(|thread| thread.join().unwrap())
}

fn count_under_lock(world: &World<Mutex>, number: u32, mut policy: Sleeps) -> Option<Taken> {
    let taken = world.shared.acquire(&Process(number), &mut policy)?;
    world.data[0].set(world.data[0].get() + 1);
    assert!(world.shared.release());
    Some(taken)
}

#[test]
fn a_lock_excludes_and_wakes_every_waiter() {
    check_twice(1, 3, || {
        let world = world(Mutex::default());
        let others =
            [1, 2].map(|number| spawn(&world, move |world| count_under_lock(world, number, for_ever())));
        count_under_lock(&world, 3, for_ever());
        join(others);
        assert_eq!(world.data[0].get(), 3);
    });
}

#[test]
fn a_waiter_that_gives_up_strands_no_other() {
    check_twice(1, 3, || {
        let world = world(Mutex::default());
        world.shared.acquire(&Process(3), &mut for_ever());
        let hasty = spawn(&world, |world| count_under_lock(world, 1, Sleeps(1)));
        let patient = spawn(&world, |world| count_under_lock(world, 2, for_ever()));
        world.shared.release();
        count_under_lock(&world, 3, Sleeps(0));
        join([hasty, patient]);
    });
}

#[test]
fn exactly_one_taker_is_told_that_the_holder_died() {
    check_twice(3, 4, || {
        let world = world(Mutex::default());
        world.shared.acquire(&Process(DEAD), &mut for_ever());
        let takers =
            [1, 2].map(|number| spawn(&world, move |world| count_under_lock(world, number, for_ever())));
        assert_eq!(join(takers).iter().filter(|&&taken| taken == Some(Taken::HolderDied)).count(), 1);
    });
}

#[test]
fn a_waiter_that_takes_nothing_strands_no_other() {
    check_twice(1, 3, || {
        let lock = world(Mutex::default());
        lock.shared.acquire(&Process(3), &mut for_ever());
        let observer = spawn(&lock, |lock| lock.shared.wait_until_free(&Process(1), &mut for_ever()));
        let taker = spawn(&lock, |lock| count_under_lock(lock, 2, for_ever()).is_some());
        lock.shared.release();
        assert_eq!(join([observer, taker]), [true; 2]);
    });
    check_twice(1, 3, || {
        let permits = world(Permits::default());
        let observer = spawn(&permits, |permits| permits.shared.wait_until_available(&mut for_ever()));
        let taker = spawn(&permits, |permits| {
            permits.shared.acquire(&mut for_ever()) && permits.shared.release(1, 1)
        });
        permits.shared.release(1, 1);
        assert_eq!(join([observer, taker]), [true; 2]);
    });
}

#[test]
fn two_permits_wake_two_sleepers() {
    check_twice(1, 3, || {
        let world = world(Permits::default());
        let take = |world: &World<Permits>| world.shared.acquire(&mut for_ever()) && world.data[0].get() == 1;
        let takers = [(); 2].map(|()| spawn(&world, take));
        world.data[0].set(1);
        assert!(world.shared.release(1, 2) && world.shared.release(1, 2));
        assert_eq!(join(takers), [true; 2]);
    });
}

#[test]
fn a_zero_that_does_not_last_wakes_the_waiter_and_shows_it_all_the_work() {
    check_twice(2, 3, || {
        let world = world(Countdown::default());
        world.shared.update(|_| Some(2)).unwrap();
        let since = world.shared.now();
        let work = |world: &World<Countdown>, index: usize| {
            world.data[index].set(1);
            if world.shared.update(|count| Some(count - 1)) == Ok(0) {
                world.shared.update(|_| Some(1)).unwrap();
            }
        };
        let workers = [0, 1].map(|index| spawn(&world, move |world| work(world, index)));
        assert!(world.shared.wait(since, &mut for_ever()));
        assert_eq!(world.data[0].get() + world.data[1].get(), 2);
        join(workers);
    });
}

#[test]
fn a_notification_reaches_one_living_waiter_even_as_another_gives_up() {
    check_twice(3, 4, || {
        let list: &Waitlist<3> = Box::leak(Box::default());
        let [_, hasty, patient] = [DEAD, 1, 2].map(|number| list.enlist(&Process(number), 0).unwrap());
        let hasty = thread::spawn(move || hasty.leave());
        let notifier = thread::spawn(|| list.notify(0, 1, |number| number != DEAD));
        let went_to_hasty = hasty.join().unwrap();
        assert!(went_to_hasty || patient.wait(&mut for_ever()));
        assert_eq!(notifier.join().unwrap(), 1);
        assert_ne!(went_to_hasty, patient.leave());
    });
}

#[test]
fn a_dead_waiters_entry_changes_hands_without_swallowing_a_notification() {
    check(3, || {
        let list: &Waitlist<2> = Box::leak(Box::default());
        let [_, living] = [DEAD, 1].map(|number| list.enlist(&Process(number), 0).unwrap());
        let newcomer = thread::spawn(|| list.enlist(&Process(2), 1));
        assert_eq!(list.notify(0, 1, |number| number != DEAD), 1);
        let newcomer = newcomer.join().unwrap();
        assert!(living.leave());
        assert_eq!(list.notify(1, 1, |number| number != DEAD), usize::from(newcomer.is_some()));
    });
}

/// A queue whose items, and chunks, are one byte each. It has one hot slot.
struct Queue {
    state: QueueState<2>,
    chunks: Chunks<1>,
    bytes: Bytes,
    capacity: Option<u64>,
}

struct Byte<'a>(&'a Queue, u8);

impl Queue {
    fn new(capacity: Option<u64>) -> Self {
        Self { state: QueueState::default(), chunks: Chunks::default(), bytes: Bytes::new(8), capacity }
    }

    fn offset(&self, chunk: u64) -> u64 {
        self.chunks.slot(chunk).map_or(1 + chunk, |slot| slot as u64)
    }

    fn put(&self, byte: u8) {
        self.state.put(&Process(1), &mut for_ever(), self.capacity, &mut Byte(self, byte)).unwrap();
    }

    fn get(&self, taker: u32) -> u8 {
        let mut byte = Byte(self, 0);
        self.state.get(&Process(2), &mut for_ever(), Some(taker), &mut byte).unwrap();
        byte.1
    }
}

impl Writer for Byte<'_> {
    fn write(&mut self, _serial: u64, start: u64) -> Result<u64> {
        self.0.chunks.begin(start);
        self.0.bytes.write(self.0.offset(start), &[self.1]);
        Ok(start + 1)
    }

    fn abandon(&mut self, _start: u64) {}
}

impl Reader for Byte<'_> {
    fn read(&mut self, _serial: u64, start: u64) -> Result<(u64, u64)> {
        self.0.bytes.read(self.0.offset(start), std::slice::from_mut(&mut self.1));
        Ok((start + 1, self.1.into()))
    }

    fn accept(&mut self) -> Result<()> {
        Ok(())
    }

    fn passed(&mut self, end: u64) {
        self.0.chunks.release(end, |cold| cold.for_each(|chunk| self.0.bytes.write(1 + chunk, &[0])));
    }
}

#[test]
fn items_keep_their_order_through_hot_and_cold_chunks() {
    check_twice(2, 3, || {
        let world = world(Queue::new(None));
        let producer = spawn(&world, |world| (1..=3).for_each(|byte| world.shared.put(byte)));
        assert_eq!([(); 3].map(|()| world.shared.get(0)), [1, 2, 3]);
        join([producer]);
    });
}

#[test]
fn two_sleeping_consumers_get_one_item_each_and_a_receipt_for_it() {
    check_twice(1, 2, || {
        let world = world(Queue::new(None));
        let queue = &world.shared;
        let consumers = [0, 1].map(|taker| spawn(&world, move |world| u64::from(world.shared.get(taker))));
        queue.put(1);
        queue.put(2);
        let got = join(consumers);
        let receipt =
            |taker| queue.state.take_receipt(&Process(3), &mut for_ever(), taker, &mut Byte(queue, 0));
        assert!(got == [1, 2] || got == [2, 1]);
        assert_eq!([0, 1].map(|taker| receipt(taker).unwrap()), got.map(Some));
    });
}

#[test]
fn two_producers_wait_their_turn_for_the_only_place() {
    check_twice(1, 2, || {
        let world = world(Queue::new(Some(1)));
        let producers = [1, 2].map(|byte| spawn(&world, move |world| world.shared.put(byte)));
        let first = world.shared.get(0);
        assert_eq!(first + world.shared.get(0), 3);
        join(producers);
    });
}

#[test]
fn join_sees_the_work_of_every_task() {
    check_twice(2, 3, || {
        let world = world(Queue::new(None));
        (1..=2).for_each(|byte| world.shared.put(byte));
        let work = |world: &World<Queue>, index: usize| {
            world.data[index].set(1);
            world.shared.state.task_done()
        };
        let workers = [0, 1].map(|index| spawn(&world, move |world| work(world, index)));
        assert!(world.shared.state.join(2, &mut for_ever()));
        assert_eq!(world.data[0].get() + world.data[1].get(), 2);
        assert_eq!(join(workers), [true; 2]);
    });
}
