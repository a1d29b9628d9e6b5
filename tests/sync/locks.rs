use std::{mem, thread};

use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use shmpipe::Error;
use shmpipe::sync::{Counter, Event, Lock, RLock, Semaphore};

use crate::children::{Child, MOMENT, fork, hang, without_system_calls};
use crate::support::{self, PATIENCE, isolated, wait_until};

fn holder(lock: &Lock) -> Child {
    let child = fork(|| {
        let _guard = lock.lock().unwrap();
        hang()
    });
    wait_until("the child holds the lock", || lock.is_locked());
    child
}

#[test]
fn a_lock_admits_one_process_at_a_time() {
    isolated(|| {
        let (lock, inside) = (Lock::new().unwrap(), Counter::new(0).unwrap());
        let contend = || {
            for round in 0..5_000 {
                let guard = lock.lock().unwrap();
                assert!(!guard.holder_died());
                assert_eq!(inside.increment(1).unwrap(), 1);
                if round % 500 == 0 {
                    thread::yield_now();
                }
                inside.decrement(1).unwrap();
            }
        };
        [(); 4].map(|()| fork(contend)).into_iter().for_each(Child::join);
    });
}

#[test]
fn the_next_taker_after_a_killed_holder_is_told_once() {
    isolated(|| {
        let lock = Lock::new().unwrap();
        holder(&lock).kill();
        assert!(!lock.is_locked());
        assert!(lock.try_lock().unwrap().holder_died());
        assert!(!lock.try_lock().unwrap().holder_died());
    });
}

#[test]
fn of_the_sleeping_waiters_one_is_told_that_the_holder_died() {
    isolated(|| {
        let (lock, told) = (Lock::new().unwrap(), Counter::new(0).unwrap());
        let holder = holder(&lock);
        let wait = || drop(told.increment(lock.lock().unwrap().holder_died().into()));
        let waiters = [(); 3].map(|()| fork(wait));
        waiters.iter().for_each(Child::wait_until_asleep);
        holder.kill();
        waiters.into_iter().for_each(Child::join);
        assert_eq!(told.value(), 1);
    });
}

#[test]
fn a_stopped_holder_keeps_its_lock() {
    isolated(|| {
        let lock = Lock::new().unwrap();
        let holder = holder(&lock);
        kill(holder.0, Signal::SIGSTOP).unwrap();
        assert!(matches!(lock.try_lock(), Err(Error::WouldBlock)));
        assert!(matches!(lock.lock_timeout(MOMENT * 10), Err(Error::TimedOut)));
    });
}

#[test]
fn a_holders_child_neither_keeps_nor_releases_its_lock() {
    isolated(|| {
        let lock = Lock::new().unwrap();
        let [dropped, finish] = [(); 2].map(|()| Event::new().unwrap());
        let holder = fork(|| {
            let mut guard = Some(lock.lock().unwrap());
            let _child = fork(|| {
                nix::sys::prctl::set_pdeathsig(None).unwrap();
                drop(guard.take());
                dropped.set();
                let _ = finish.wait_timeout(PATIENCE);
            });
            hang()
        });
        dropped.wait_timeout(PATIENCE).unwrap();
        assert!(lock.try_lock().is_err());
        holder.kill();
        let taken = lock.try_lock();
        finish.set();
        assert!(taken.unwrap().holder_died());
    });
}

#[test]
fn holders_with_one_pid_in_different_namespaces_are_told_apart() {
    isolated(|| {
        let own_pids = || unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWPID);
        let allowed = Event::new().unwrap();
        fork(|| own_pids().into_iter().for_each(|()| allowed.set())).join();
        if !allowed.is_set() {
            return support::skip("PID namespaces are not available");
        }
        let as_pid_1 = |body: &dyn Fn()| {
            fork(|| {
                own_pids().unwrap();
                fork(|| {
                    assert_eq!(std::process::id(), 1);
                    body();
                })
                .join();
            })
        };
        let lock = RLock::new().unwrap();
        let holder = as_pid_1(&|| {
            let _guard = lock.lock().unwrap();
            hang()
        });
        wait_until("the child holds the lock", || lock.is_locked());
        as_pid_1(&|| assert!(lock.lock_timeout(MOMENT).is_err())).join();
        holder.kill();
        as_pid_1(&|| assert!(lock.lock_timeout(PATIENCE).unwrap().holder_died())).join();
    });
}

#[test]
fn any_process_can_force_a_lock_open() {
    isolated(|| {
        let lock = Lock::new().unwrap();
        mem::forget(lock.lock().unwrap());
        fork(|| assert!(lock.force_unlock())).join();
        assert!(!lock.force_unlock());
        assert!(!lock.try_lock().unwrap().holder_died());
    });
}

#[test]
fn a_reentrant_lock_belongs_to_one_thread_of_one_process() {
    isolated(|| {
        let lock = RLock::new().unwrap();
        let (outer, inner) = (lock.lock().unwrap(), lock.try_lock().unwrap());
        let is_refused = || assert!(lock.try_lock().is_err() && !lock.unlock() && lock.depth() == 0);
        fork(is_refused).join();
        drop(inner);
        thread::scope(|scope| drop(scope.spawn(is_refused)));
        drop(outer);
        assert!(!lock.is_locked());
    });
}

#[test]
fn a_reentrant_lock_forgets_the_depth_of_a_dead_holder() {
    isolated(|| {
        let lock = RLock::new().unwrap();
        fork(|| mem::forget([lock.lock(), lock.lock(), lock.lock()])).join();
        let guard = lock.lock().unwrap();
        assert!(guard.holder_died() && lock.depth() == 1);
        drop(guard);
        assert!(!lock.is_locked());
    });
}

#[test]
fn a_hundred_thousand_locks_fit_a_small_descriptor_limit_and_leave_nothing() {
    isolated(|| {
        setrlimit(Resource::RLIMIT_NOFILE, 64, 64).unwrap();
        let before = (support::open_descriptors(), support::shared_mappings());
        let locks: Vec<_> = (0..100_000).map(|_| Lock::new().unwrap()).collect();
        let guards: Vec<_> = locks.iter().map(|lock| lock.try_lock().unwrap()).collect();
        drop(guards);
        drop(locks);
        assert_eq!((support::open_descriptors(), support::shared_mappings()), before);
    });
}

#[test]
fn nothing_uncontended_makes_a_system_call() {
    isolated(|| {
        let (lock, rlock, permits) =
            (Lock::new().unwrap(), RLock::new().unwrap(), Semaphore::new(1).unwrap());
        let (event, counter) = (Event::new().unwrap(), Counter::new(1).unwrap());
        let use_all = || {
            drop((lock.lock().unwrap(), rlock.lock().unwrap()));
            permits.acquire();
            permits.release().unwrap();
            event.set();
            event.wait();
            event.clear();
            counter.decrement(1).unwrap();
            counter.wait();
            counter.increment(1).unwrap();
        };
        without_system_calls(use_all, use_all);
    });
}

#[test]
fn a_lock_that_was_left_locked_stays_so_after_its_holder() {
    isolated(|| {
        let lock = Lock::new().unwrap();
        assert!(!lock.leave_locked());
        fork(|| assert!(lock.lock().map(|_guard| lock.leave_locked()).unwrap())).join();
        assert!(lock.is_locked() && matches!(lock.try_lock(), Err(Error::WouldBlock)));
        assert!(lock.force_unlock() && !lock.try_lock().unwrap().holder_died());
    });
}
