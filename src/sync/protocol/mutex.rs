//! A lock that outlives its holder.
//!
//! One word holds the holder's number and a flag for sleepers, so the step that takes the lock also says
//! who took it. A waiter asks whether that holder lives before each sleep, and replaces a dead one.

use std::time::Duration;

use super::caller::{NO_PROCESS, Participant, WaitPolicy};
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{AtomicU32, futex};

const FREE: u32 = 0;
const SLEEPERS: u32 = 1;
/// How soon a sleeper notices that the holder died.
const LIVENESS_CHECK: Duration = Duration::from_millis(20);

/// How a lock came to its new holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Taken {
    Released,
    HolderDied,
}

#[derive(Default)]
#[repr(transparent)]
pub(crate) struct Mutex(AtomicU32);

impl Mutex {
    /// `None` if the time ran out.
    #[inline]
    pub(crate) fn acquire(&self, me: &impl Participant, policy: &mut impl WaitPolicy) -> Option<Taken> {
        if self.replace(FREE, me.number() << 1) { Some(Taken::Released) } else { self.contend(me, policy) }
    }

    #[cold]
    fn contend(&self, me: &impl Participant, policy: &mut impl WaitPolicy) -> Option<Taken> {
        let mine = me.number() << 1;
        if policy.spin(|| self.0.load(Relaxed) == FREE && self.replace(FREE, mine)) {
            return Some(Taken::Released);
        }
        self.sleep_until_free(me, policy, |seen, _| {
            let taken = if seen >> 1 == 0 { Taken::Released } else { Taken::HolderDied };
            self.replace(seen, mine | SLEEPERS).then_some(taken)
        })
    }

    /// Waits until the lock is free or its holder dead, without taking it. False if the time ran out.
    pub(crate) fn wait_until_free(&self, me: &impl Participant, policy: &mut impl WaitPolicy) -> bool {
        let pass_on = |_, slept| {
            if slept {
                futex::wake(&self.0, 1);
            }
            Some(())
        };
        self.sleep_until_free(me, policy, pass_on).is_some()
    }

    /// Offers `take` each value of the word that has no living holder, with whether this thread has slept.
    fn sleep_until_free<T>(
        &self,
        me: &impl Participant,
        policy: &mut impl WaitPolicy,
        take: impl Fn(u32, bool) -> Option<T>,
    ) -> Option<T> {
        // A release clears the flag and wakes one sleeper, which then answers for the others: whether it
        // takes the lock or gives up, it leaves the flag set or wakes the next.
        let mut slept = false;
        loop {
            let seen = self.0.load(Relaxed);
            let holder = seen >> 1;
            if holder == 0 || !me.is_alive(holder) {
                match take(seen, slept) {
                    None => continue,
                    taken => return taken,
                }
            }
            let sleep = policy.next_sleep(LIVENESS_CHECK).filter(|_| me.can_see_deaths());
            if (sleep.is_some() || slept) && !self.replace(seen, seen | SLEEPERS) {
                continue;
            }
            futex::wait(&self.0, seen | SLEEPERS, Some(sleep?));
            slept = true;
        }
    }

    #[inline]
    fn replace(&self, old: u32, new: u32) -> bool {
        // Acquire: pairs with the swap in `release`. The kernel has ordered the writes of a dead holder.
        self.0.compare_exchange(old, new, Acquire, Relaxed).is_ok()
    }

    /// Frees the lock, whoever holds it. False if it was free.
    #[inline]
    pub(crate) fn release(&self) -> bool {
        // Release: pairs with `replace`.
        let held = self.0.swap(FREE, Release);
        if held & SLEEPERS != 0 {
            futex::wake(&self.0, 1);
        }
        held != FREE
    }

    /// Passes the lock from `holder` to [`NO_PROCESS`]. False if `holder` does not have it.
    pub(crate) fn leave_locked(&self, holder: u32) -> bool {
        let pass = |word| (word >> 1 == holder).then_some(NO_PROCESS << 1 | word & SLEEPERS);
        // Release: as in `release`, whose swap carries it on.
        self.0.fetch_update(Release, Relaxed, pass).is_ok()
    }

    /// The holder's number, or zero.
    #[inline]
    pub(crate) fn holder(&self) -> u32 {
        self.0.load(Relaxed) >> 1
    }
}
