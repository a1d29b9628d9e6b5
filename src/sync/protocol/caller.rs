//! What the protocols ask of their caller: who it is, and how it waits.

use std::time::Duration;

/// How long a caller is willing to wait, and in what way.
pub(crate) trait WaitPolicy {
    /// Polls `ready` for a moment, if that is likely to pay. True if it came to hold.
    fn spin(&mut self, ready: impl FnMut() -> bool) -> bool;

    /// How long to sleep now, at most `longest`; `None` once the time is up.
    fn next_sleep(&mut self, longest: Duration) -> Option<Duration>;

    /// What is left of it, for a lock that is only ever held briefly.
    fn for_brief_lock(&self) -> Self;
}

/// A process, as the others that share some memory know it.
pub(crate) trait Participant {
    /// Its number: from 1 to below [`NO_PROCESS`], and that of no other living process.
    fn number(&self) -> u32;

    /// Whether the process with this number lives.
    fn is_alive(&self, number: u32) -> bool;

    /// False if [`Participant::is_alive`] can only ever say yes. Then a wait for a lock might never end.
    fn can_see_deaths(&self) -> bool {
        true
    }
}

/// Holds the locks that were left locked on purpose, and always counts as alive.
pub(crate) const NO_PROCESS: u32 = u32::MAX >> 1;

/// The longest sleep of a waiter, and so the longest that a killed waker can delay it.
pub(super) const LONGEST_SLEEP: Duration = Duration::from_millis(100);
