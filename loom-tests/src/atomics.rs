//! loom's atomics, with steps at which a thread can die, and two of loom's blind spots closed.

use std::cell::Cell;

use loom::sync::atomic::{self, Ordering};
use loom::sync::{Condvar, Mutex};

use crate::mortal::step;

// loom runs all threads of a model on one thread of the system.
std::thread_local! {
    /// Off, the atomics are loom's own, with far fewer schedules.
    pub(crate) static IS_THOROUGH: Cell<bool> = const { Cell::new(true) };
}

/// Makes any two accesses to one atomic a race that loom tries both ways.
///
/// loom compares a write only with the atomic's last access. If that is the writer's own load, it never
/// moves another thread's earlier load after the write. Nothing reads a turn, so it orders no memory.
#[derive(Debug, Default)]
struct Turn(atomic::AtomicBool);

impl Turn {
    fn take(&self) {
        step();
        if IS_THOROUGH.get() {
            self.0.store(true, Ordering::Relaxed);
        }
    }
}

/// A fence, before which a thread can die.
pub fn fence(order: Ordering) {
    step();
    atomic::fence(order);
}

/// The kernel's queue of the threads that sleep on a word.
#[derive(Debug, Default)]
struct Sleepers {
    lock: Mutex<()>,
    queue: Condvar,
}

macro_rules! updates {
    ($word:ty: $($name:ident),*) => {$(
        pub fn $name(&self, value: $word, order: Ordering) -> $word {
            self.turn.take();
            self.word.$name(value, order)
        }
    )*};
}

macro_rules! atomic {
    ($name:ident, $word:ty $(, $sleepers:ident)?) => {
        /// A word in shared memory.
        #[derive(Debug, Default)]
        pub struct $name {
            word: atomic::$name,
            turn: Turn,
            $($sleepers: Sleepers,)?
        }

        #[expect(missing_docs, reason = "each method mirrors the standard one")]
        impl $name {
            updates!($word: swap, fetch_add, fetch_or, fetch_max);

            pub fn load(&self, order: Ordering) -> $word {
                self.turn.take();
                self.word.load(order)
            }

            pub fn store(&self, value: $word, order: Ordering) {
                self.turn.take();
                self.word.store(value, order);
            }

            /// A failure is only a load, and so may see an old value. loom's own always sees the newest.
            pub fn compare_exchange(
                &self,
                expected: $word,
                value: $word,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$word, $word> {
                match if IS_THOROUGH.get() { self.load(failure) } else { expected } {
                    found if found == expected => self.word.compare_exchange(expected, value, success, failure),
                    found => Err(found),
                }
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($word) -> Option<$word>,
            ) -> Result<$word, $word> {
                // A failed exchange gives what a later load would, so the next round's load stands for it.
                loop {
                    let found = self.load(failure);
                    let value = change(found).ok_or(found)?;
                    self.turn.take();
                    if self.word.compare_exchange(found, value, success, failure).is_ok() {
                        return Ok(found);
                    }
                }
            }
        }
    };
}

atomic!(AtomicU32, u32, sleepers);
atomic!(AtomicU64, u64);

/// A futex that never times out, so that a lost wake-up shows as a deadlock.
pub mod futex {
    use std::time::Duration;

    use super::{AtomicU32, Ordering, Sleepers};

    /// Sleeps if `word` holds `expected`.
    pub fn wait(word: &AtomicU32, expected: u32, _timeout: Option<Duration>) {
        word.turn.take();
        let locked = word.sleepers.lock.lock().unwrap();
        // Relaxed: the queue's lock orders this against `wake`, as the kernel's does.
        if word.word.load(Ordering::Relaxed) == expected {
            drop(word.sleepers.queue.wait(locked).unwrap());
        }
    }

    /// Wakes one sleeper if `count` is 1, and otherwise all.
    pub fn wake(word: &AtomicU32, count: u32) {
        word.turn.take();
        let Sleepers { lock, queue } = &word.sleepers;
        let _locked = lock.lock().unwrap();
        if count == 1 { queue.notify_one() } else { queue.notify_all() }
    }
}

#[test]
fn a_load_is_tried_after_a_write_that_follows_the_writers_own_load() {
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;

    static SAW_THE_WRITE: AtomicBool = AtomicBool::new(false);
    crate::check(2, || {
        let word = Arc::new(AtomicU32::default());
        let same = word.clone();
        let writer =
            loom::thread::spawn(move || same.store(same.load(Ordering::Relaxed) + 1, Ordering::Relaxed));
        SAW_THE_WRITE.fetch_or(word.load(Ordering::Relaxed) == 1, Ordering::Relaxed);
        writer.join().unwrap();
    });
    assert!(SAW_THE_WRITE.load(Ordering::Relaxed));
}
