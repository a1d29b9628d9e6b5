//! Sleeping until something in shared memory changes.
//!
//! A waiter announces itself, fences, and checks its condition; a waker changes the condition, fences,
//! and reads the announcement. So one of them sees the other. The announcement is a flag that the waker
//! clears, not a count, so a killed sleeper costs one needless wake-up and no more.

use super::caller::{LONGEST_SLEEP, WaitPolicy};
use crate::sys::shim::Ordering::{Relaxed, SeqCst};
use crate::sys::shim::{AtomicU32, fence, futex};

const SLEEPERS: u32 = 1;

/// The flag, below a count of wake-ups. Relaxed throughout: the two fences give the order.
#[derive(Default)]
#[repr(transparent)]
pub(crate) struct EventCount(AtomicU32);

impl EventCount {
    /// Waits until `ready` holds, for a condition that [`EventCount::wake_all`] reports. False on a timeout.
    pub(crate) fn wait(&self, policy: &mut impl WaitPolicy, ready: impl Fn() -> bool) -> bool {
        ready() || self.pause(policy, &ready, &mut false)
    }

    /// Waits for something that only one waiter can have, which [`EventCount::wake_one`] reports. `take` gives
    /// `None` when `ready` does not hold; this gives `None` on a timeout.
    #[inline]
    pub(crate) fn compete<P: WaitPolicy, T>(
        &self,
        policy: &mut P,
        ready: impl Fn() -> bool,
        mut take: impl FnMut(&mut P) -> Option<T>,
    ) -> Option<T> {
        let mut slept = false;
        let taken = loop {
            let taken = if ready() { take(policy) } else { None };
            if taken.is_some() || !self.pause(policy, &ready, &mut slept) {
                break taken;
            }
        };
        // The waker cleared the flag for all sleepers and woke one, which now answers for the others.
        if slept {
            self.announce();
            if ready() {
                self.wake_one();
            }
        }
        taken
    }

    /// Waits until `ready` holds, for something that [`EventCount::wake_one`] reports, and leaves it to
    /// whoever takes it. False on a timeout.
    pub(crate) fn observe(&self, policy: &mut impl WaitPolicy, ready: impl Fn() -> bool) -> bool {
        self.compete(policy, ready, |_| Some(())).is_some()
    }

    fn pause(&self, policy: &mut impl WaitPolicy, ready: &impl Fn() -> bool, slept: &mut bool) -> bool {
        if policy.spin(ready) {
            return true;
        }
        while let Some(sleep) = policy.next_sleep(LONGEST_SLEEP) {
            let announced = self.announce();
            if !ready() {
                futex::wait(&self.0, announced, Some(sleep));
                *slept = true;
            }
            if ready() {
                return true;
            }
        }
        false
    }

    fn announce(&self) -> u32 {
        let announced = self.0.fetch_or(SLEEPERS, Relaxed) | SLEEPERS;
        // Pairs with the fence in `wake`.
        fence(SeqCst);
        announced
    }

    #[inline]
    pub(crate) fn wake_one(&self) {
        self.wake(1);
    }

    #[inline]
    pub(crate) fn wake_all(&self) {
        self.wake(u32::MAX);
    }

    #[inline]
    fn wake(&self, count: u32) {
        // Pairs with the fence in `announce`.
        fence(SeqCst);
        let seen = self.0.load(Relaxed);
        // Adding one clears the flag and counts the wake-up. If the word changed, another waker did both.
        if seen & SLEEPERS != 0
            && self.0.compare_exchange(seen, seen.wrapping_add(1), Relaxed, Relaxed).is_ok()
        {
            futex::wake(&self.0, count);
        }
    }
}
