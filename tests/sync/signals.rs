use std::time::Duration;

use shmpipe::Error;
use shmpipe::sync::{Condition, Counter, Event, Lock, Semaphore};

use crate::children::{Child, MOMENT, fork, hang};
use crate::support::{PATIENCE, isolated, wait_until};

#[test]
fn a_semaphore_admits_as_many_as_it_has_permits() {
    isolated(|| {
        let (permits, inside) = (Semaphore::bounded(2).unwrap(), Counter::new(0).unwrap());
        let contend = || {
            for _ in 0..500 {
                permits.acquire();
                assert!(inside.increment(1).unwrap() <= 2);
                std::thread::yield_now();
                inside.decrement(1).unwrap();
                permits.release().unwrap();
            }
        };
        [(); 5].map(|()| fork(contend)).into_iter().for_each(Child::join);
        assert_eq!(permits.available(), 2);
        assert!(matches!(permits.release(), Err(Error::InvalidInput(_))));
    });
}

#[test]
fn a_killed_waiter_takes_no_permit() {
    isolated(|| {
        let permits = Semaphore::new(0).unwrap();
        let [killed, survivor] = [(); 2].map(|()| fork(|| permits.acquire()));
        killed.wait_until_asleep();
        killed.kill();
        permits.release().unwrap();
        survivor.join();
        assert!(matches!(permits.acquire_timeout(MOMENT), Err(Error::TimedOut)));
    });
}

#[test]
fn an_event_that_is_cleared_at_once_wakes_every_waiter() {
    isolated(|| {
        let event = Event::new().unwrap();
        let watch = event.watch();
        let waiters = [(); 3].map(|()| fork(|| watch.wait()));
        waiters.iter().for_each(Child::wait_until_asleep);
        event.set();
        event.clear();
        waiters.into_iter().for_each(Child::join);
        assert!(matches!(event.wait_timeout(MOMENT), Err(Error::TimedOut)));
    });
}

#[test]
fn a_counter_is_awaited_until_every_process_has_counted_down() {
    isolated(|| {
        let counter = Counter::new(3_000).unwrap();
        assert!(counter.wait_timeout(MOMENT).is_err());
        let _workers = [(); 3].map(|()| fork(|| (0..1_000).for_each(|_| drop(counter.decrement(1)))));
        counter.wait_timeout(PATIENCE).unwrap();
        assert_eq!(counter.value(), 0);
    });
}

#[test]
fn a_counter_refuses_to_leave_its_range() {
    let counter = Counter::new(1).unwrap();
    for refused in [counter.decrement(2), counter.increment(Counter::MAX), counter.increment(u64::MAX)] {
        assert!(matches!(refused, Err(Error::InvalidInput(_))));
    }
    assert_eq!(counter.increment(Counter::MAX - 1).unwrap(), Counter::MAX);
    assert!(Counter::new(Counter::MAX + 1).is_err());
}

#[test]
fn two_processes_take_turns_on_a_condition() {
    isolated(|| {
        let (lock, changed, turn) =
            (Lock::new().unwrap(), Condition::new().unwrap(), Counter::new(0).unwrap());
        let play = |side| {
            let mut guard = lock.lock().unwrap();
            for _ in 0..500 {
                while turn.value() % 2 != side {
                    guard = changed.wait(guard).unwrap();
                }
                turn.increment(1).unwrap();
                changed.notify_one();
            }
        };
        [0, 1].map(|side| fork(|| play(side))).into_iter().for_each(Child::join);
        let (_guard, outcome) = changed.wait_timeout(lock.lock().unwrap(), MOMENT).unwrap();
        assert!(outcome.timed_out());
    });
}

#[test]
fn a_notification_goes_to_the_oldest_waiter_that_lives_and_still_waits() {
    isolated(|| {
        let [condition, other] = [(); 2].map(|()| Condition::new().unwrap());
        let enlisted = Event::new().unwrap();
        let killed = fork(|| {
            let _waiter = condition.enlist().unwrap();
            enlisted.set();
            hang()
        });
        wait_until("the child waits", || enlisted.is_set());
        let unrelated = other.enlist().unwrap();
        let [gave_up, older] = [(); 2].map(|()| condition.enlist().unwrap());
        assert!(!gave_up.finish());
        let younger = condition.enlist().unwrap();
        killed.kill();
        assert_eq!(condition.notify(1), 1);
        assert_eq!([older, younger, unrelated].map(|waiter| waiter.finish()), [true, false, false]);
        assert_eq!(condition.notify_all(), 0);
    });
}

#[test]
fn an_abandoned_wait_passes_its_notification_on() {
    let condition = Condition::new().unwrap();
    let [abandoned, next] = [(); 2].map(|()| condition.enlist().unwrap());
    condition.notify_one();
    assert!(next.wait_timeout(Duration::ZERO).is_err());
    drop(abandoned);
    next.wait_timeout(Duration::ZERO).unwrap();
}

#[test]
fn the_seats_of_dead_waiters_are_used_again() {
    isolated(|| {
        let condition = Condition::new().unwrap();
        fork(|| {
            let waiters: Vec<_> = std::iter::from_fn(|| condition.enlist().ok()).collect();
            assert!(matches!(condition.enlist(), Err(Error::Exhausted { .. })));
            std::mem::forget(waiters);
        })
        .join();
        let waiter = condition.enlist().unwrap();
        assert_eq!(condition.notify_all(), 1);
        assert!(waiter.finish());
    });
}
