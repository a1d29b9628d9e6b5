//! loom's atomics, with steps at which a thread can die, and two of loom's blind spots closed.

use shmpipe_loom_tests::shim::{self, Ordering};

use crate::mortal::step;

/// Makes any two accesses to one atomic a race that loom tries both ways.
///
/// loom compares a write only with the atomic's last access. If that is the writer's own load, it never
/// moves another thread's earlier load after the write. Nothing reads a turn, so it orders no memory.
#[derive(Default)]
struct Turn(loom::sync::atomic::AtomicBool);

impl Turn {
    fn take(&self) {
        step();
        self.0.store(true, Ordering::Relaxed);
    }
}

pub fn fence(order: Ordering) {
    step();
    shim::fence(order);
}

macro_rules! atomic {
    ($name:ident, $word:ty) => {
        #[derive(Default)]
        pub struct $name(shim::$name, Turn);

        #[allow(dead_code, reason = "each width uses some of these")]
        impl $name {
            pub fn load(&self, order: Ordering) -> $word {
                self.1.take();
                self.0.load(order)
            }

            pub fn store(&self, value: $word, order: Ordering) {
                self.1.take();
                self.0.store(value, order);
            }

            pub fn swap(&self, value: $word, order: Ordering) -> $word {
                self.1.take();
                self.0.swap(value, order)
            }

            pub fn fetch_add(&self, value: $word, order: Ordering) -> $word {
                self.1.take();
                self.0.fetch_add(value, order)
            }

            /// A failure is only a load, and so may see an old value. loom's own always sees the newest.
            pub fn compare_exchange(
                &self,
                expected: $word,
                value: $word,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$word, $word> {
                match self.load(failure) {
                    found if found == expected => self.0.compare_exchange(expected, value, success, failure),
                    found => Err(found),
                }
            }
        }
    };
}

atomic!(AtomicU32, u32);
atomic!(AtomicU64, u64);

pub mod futex {
    use std::time::Duration;

    use super::{AtomicU32, shim};

    pub fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
        word.1.take();
        shim::futex::wait(&word.0, expected, timeout);
    }

    pub fn wake(word: &AtomicU32, count: u32) {
        word.1.take();
        shim::futex::wake(&word.0, count);
    }
}

#[test]
fn a_load_is_tried_after_a_write_that_follows_the_writers_own_load() {
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;

    static SAW_THE_WRITE: AtomicBool = AtomicBool::new(false);
    shmpipe_loom_tests::check(2, || {
        let word = Arc::new(AtomicU32::default());
        let same = word.clone();
        let writer =
            loom::thread::spawn(move || same.store(same.load(Ordering::Relaxed) + 1, Ordering::Relaxed));
        SAW_THE_WRITE.fetch_or(word.load(Ordering::Relaxed) == 1, Ordering::Relaxed);
        writer.join().unwrap();
    });
    assert!(SAW_THE_WRITE.load(Ordering::Relaxed));
}
