//! How long to spin before a sleep.
//!
//! A spin pays when the peer runs on another core and answers soon. Each spin that fails doubles the
//! number of waits that go straight to sleep. Only short sleeps count that number down, since only
//! they show that a spin might have paid. So slow traffic stops spinning altogether, peers that share a
//! core try once in a thousand waits, and two sleeping peers find their way back to spinning.

use std::hint::spin_loop;
use std::time::{Duration, Instant};

/// Long enough to outlast the peer's wake-up on a virtual machine.
pub(crate) const DEFAULT_LIMIT: Duration = Duration::from_micros(60);

/// Reading the clock costs about as much as a poll.
const POLLS_PER_CLOCK: u32 = 32;
const MAX_MISSES: u32 = 12;
/// A round trip between two sleepers, with two wake-ups in it, still counts as short.
const SHORT_SLEEP_IN_LIMITS: u32 = 4;

#[derive(Debug)]
pub(crate) struct Spin {
    limit: Duration,
    misses: u32,
    /// Short sleeps to go before the next spin.
    rest: u32,
    asleep_since: Option<Instant>,
}

impl Default for Spin {
    fn default() -> Self {
        Self::new(DEFAULT_LIMIT)
    }
}

impl Spin {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, misses: 0, rest: 0, asleep_since: None }
    }

    /// Polls `ready` for the allowance. After `false`, sleep, and then call [`Spin::woke`].
    #[inline]
    pub(crate) fn until(&mut self, mut ready: impl FnMut() -> bool) -> bool {
        let allowance = self.allowance();
        let mut start = None;
        while !allowance.is_zero() {
            for _ in 0..POLLS_PER_CLOCK {
                if ready() {
                    self.hit();
                    return true;
                }
                spin_loop();
            }
            if start.get_or_insert_with(Instant::now).elapsed() >= allowance {
                break;
            }
        }
        self.gave_up();
        false
    }

    /// How long the next wait may spin.
    #[inline]
    pub(crate) fn allowance(&self) -> Duration {
        if self.rest == 0 { self.limit } else { Duration::ZERO }
    }

    /// The wait ended within its allowance.
    #[inline]
    pub(crate) fn hit(&mut self) {
        self.misses /= 2;
    }

    /// The allowance ran out, and the waiter goes to sleep.
    pub(crate) fn gave_up(&mut self) {
        if self.rest == 0 {
            self.misses = (self.misses + 1).min(MAX_MISSES);
            // The first miss is forgiven: it is mostly the end of a burst.
            self.rest = (1 << self.misses) >> 2;
            self.asleep_since = None;
        } else {
            self.asleep_since = Some(Instant::now());
        }
    }

    /// The sleep ended with what was waited for.
    pub(crate) fn woke(&mut self) {
        let short = self.limit.saturating_mul(SHORT_SLEEP_IN_LIMITS);
        if self.asleep_since.take().is_some_and(|since| since.elapsed() < short) {
            self.rest = self.rest.saturating_sub(1);
        }
    }
}
