//! A count that can be awaited until it is zero.
//!
//! The word also counts how often zero was reached, so a waiter does not miss a zero that did not last.

use super::caller::WaitPolicy;
use super::event_count::EventCount;
use crate::sys::shim::AtomicU64;
use crate::sys::shim::Ordering::{AcqRel, Acquire};

const COUNT_BITS: u32 = 40;
pub(crate) const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

#[derive(Default)]
#[repr(C)]
pub(crate) struct Countdown {
    state: AtomicU64,
    reached_zero: EventCount,
}

/// A countdown's state at some moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observed(u64);

impl Observed {
    pub(crate) fn count(self) -> u64 {
        self.0 & MAX_COUNT
    }

    fn zeros(self) -> u64 {
        self.0 >> COUNT_BITS
    }
}

impl Countdown {
    pub(crate) fn now(&self) -> Observed {
        // Acquire: pairs with `update`, so that a waiter sees the work that was counted down.
        Observed(self.state.load(Acquire))
    }

    /// Sets the count to what `change` makes of it, and returns that. If `change` gives `None` or more
    /// than [`MAX_COUNT`], the error is the unchanged count.
    pub(crate) fn update(&self, change: impl Fn(u64) -> Option<u64>) -> Result<u64, u64> {
        loop {
            let old = self.now();
            let count = change(old.count()).filter(|&count| count <= MAX_COUNT).ok_or(old.count())?;
            let reaches_zero = count == 0 && old.count() != 0;
            let new = (old.zeros() + u64::from(reaches_zero)) << COUNT_BITS | count;
            // AcqRel: pairs with `now`.
            if self.state.compare_exchange(old.0, new, AcqRel, Acquire).is_ok() {
                if reaches_zero {
                    self.reached_zero.wake_all();
                }
                return Ok(count);
            }
        }
    }

    /// Waits until the count has been zero at or after `since`. False on a timeout.
    pub(crate) fn wait(&self, since: Observed, policy: &mut impl WaitPolicy) -> bool {
        since.count() == 0 || self.reached_zero.wait(policy, || self.now().zeros() != since.zeros())
    }
}
