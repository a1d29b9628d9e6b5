//! A count that can be awaited until it is zero.
//!
//! The word also counts how often zero was reached, so a waiter does not miss a zero that did not last.

use super::Patience;
use super::signal::Signal;
use crate::sys::shim::AtomicU64;
use crate::sys::shim::Ordering::{AcqRel, Acquire};

const COUNT_BITS: u32 = 40;
pub(crate) const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

#[derive(Default)]
#[repr(C)]
pub(crate) struct Gate {
    state: AtomicU64,
    opened: Signal,
}

/// A gate's state at some moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment(u64);

impl Moment {
    pub(crate) fn count(self) -> u64 {
        self.0 & MAX_COUNT
    }

    fn openings(self) -> u64 {
        self.0 >> COUNT_BITS
    }
}

impl Gate {
    pub(crate) fn now(&self) -> Moment {
        // Acquire: pairs with `update`, so that a waiter sees the work that was counted down.
        Moment(self.state.load(Acquire))
    }

    /// Sets the count to what `change` makes of it, and returns that. If `change` gives `None` or more
    /// than [`MAX_COUNT`], the error is the unchanged count.
    pub(crate) fn update(&self, change: impl Fn(u64) -> Option<u64>) -> Result<u64, u64> {
        loop {
            let old = self.now();
            let count = change(old.count()).filter(|&count| count <= MAX_COUNT).ok_or(old.count())?;
            let opens = count == 0 && old.count() != 0;
            let new = (old.openings() + u64::from(opens)) << COUNT_BITS | count;
            // AcqRel: pairs with `now`.
            if self.state.compare_exchange(old.0, new, AcqRel, Acquire).is_ok() {
                if opens {
                    self.opened.wake_all();
                }
                return Ok(count);
            }
        }
    }

    /// Waits until the count has been zero at or after `since`. False on a timeout.
    pub(crate) fn wait(&self, since: Moment, patience: &mut impl Patience) -> bool {
        since.count() == 0 || self.opened.wait(patience, || self.now().openings() != since.openings())
    }
}
