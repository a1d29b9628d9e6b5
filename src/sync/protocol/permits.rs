//! A counting semaphore.

use super::caller::WaitPolicy;
use super::event_count::EventCount;
use crate::sys::shim::AtomicU32;
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};

#[derive(Default)]
#[repr(C)]
pub(crate) struct Permits {
    free: AtomicU32,
    released: EventCount,
}

impl Permits {
    pub(crate) fn available(&self) -> u32 {
        self.free.load(Relaxed)
    }

    /// Takes one. False on a timeout.
    #[inline]
    pub(crate) fn acquire(&self, policy: &mut impl WaitPolicy) -> bool {
        // Acquire: pairs with `release`.
        let take = |_: &mut _| self.free.fetch_update(Acquire, Relaxed, |free| free.checked_sub(1)).ok();
        self.released.compete(policy, || self.available() > 0, take).is_some()
    }

    /// Waits until one is free, without taking it. False on a timeout.
    pub(crate) fn wait_until_available(&self, policy: &mut impl WaitPolicy) -> bool {
        self.released.observe(policy, || self.available() > 0)
    }

    /// Adds `count`, unless that would make more than `limit`.
    #[inline]
    pub(crate) fn release(&self, count: u32, limit: u32) -> bool {
        let add = |free: u32| free.checked_add(count).filter(|&free| free <= limit);
        // Release: pairs with `acquire`.
        let added = self.free.fetch_update(Release, Relaxed, add).is_ok();
        self.released.wake_one();
        added
    }
}
