//! The protocols in shared memory. They make no system call but the futex's, and loom checks them.
//!
//! A process can be killed at any instruction, so each change takes effect in one atomic write. One that
//! is killed between that write and its wake-up call leaves sleepers behind, so every sleep is bounded.

pub(crate) mod blocks;
pub(crate) mod gate;
pub(crate) mod ledger;
pub(crate) mod mutex;
pub(crate) mod permits;
pub(crate) mod signal;
pub(crate) mod waitlist;

use std::time::Duration;

/// How long a caller is willing to wait, and in what way.
pub(crate) trait Patience {
    /// Polls `ready` for a moment, if that is likely to pay. True if it came to hold.
    fn spin(&mut self, ready: impl FnMut() -> bool) -> bool;

    /// How long to sleep now, at most `longest`; `None` once the time is up.
    fn nap(&mut self, longest: Duration) -> Option<Duration>;

    /// What is left of it, for a lock that is only ever held briefly.
    fn for_turn(&self) -> Self;
}

/// A process, as the others that share some memory know it.
pub(crate) trait Member {
    /// Its number: from 1 to [`LAST_MEMBER`], and that of no other living process.
    fn number(&self) -> u32;

    /// Whether the process with this number lives.
    fn is_alive(&self, number: u32) -> bool;
}

pub(crate) const LAST_MEMBER: u32 = u32::MAX >> 1;

/// The longest sleep of a waiter, and so the longest that a killed waker can delay it.
const LONGEST_NAP: Duration = Duration::from_millis(100);
