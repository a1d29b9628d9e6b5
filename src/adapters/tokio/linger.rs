//! The one spin inside a poll: for a peer that answers sooner than a yield would come back.
//!
//! On the multi-threaded runtime each yield also rouses another worker, which costs many such answers. But
//! a framework often has its request still to write when it reads, and then no spin can succeed. So the
//! spin lives on credit: an answer earns what it saved, the time spent is taken off, and once nothing is
//! left it rests for twice as many waits as the last time.

use std::hint::spin_loop;
use std::time::{Duration, Instant};

/// What an answer earns. A peer that takes longer on average is not waited for here.
const SAVED: Duration = Duration::from_micros(2);
/// The most credit, and so the longest spin: enough to outlast a context switch at the peer.
const MAX_CREDIT: Duration = Duration::from_micros(20);
const FIRST_CREDIT: Duration = Duration::from_micros(5);
const MAX_REST: u32 = 512;
const POLLS_PER_CLOCK: u32 = 8;

pub(super) struct Linger {
    limit: Duration,
    credit: Duration,
    /// Waits to go before the next spin.
    rest: u32,
    last_rest: u32,
}

impl Linger {
    /// No spin lasts much longer than `limit`.
    pub(super) fn new(limit: Duration) -> Self {
        Self { limit: limit.min(MAX_CREDIT), credit: limit.min(FIRST_CREDIT), rest: 0, last_rest: 0 }
    }

    /// Polls `ready` while the credit lasts. False if it never held.
    #[inline]
    pub(super) fn until(&mut self, mut ready: impl FnMut() -> bool) -> bool {
        if self.rest > 0 || self.limit.is_zero() {
            self.rest = self.rest.saturating_sub(1);
            return false;
        }
        let (start, mut spent) = (Instant::now(), Duration::ZERO);
        while spent < self.credit {
            for _ in 0..POLLS_PER_CLOCK {
                spin_loop();
                if ready() {
                    self.credit = (self.credit - spent + SAVED).min(self.limit);
                    if self.credit == self.limit {
                        self.last_rest /= 2;
                    }
                    return true;
                }
            }
            spent = start.elapsed();
        }
        let rest = (self.last_rest * 2).clamp(1, MAX_REST);
        *self = Self { rest, last_rest: rest, ..Self::new(self.limit) };
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of so many waits spun.
    fn spins_in(linger: &mut Linger, waits: u32, answered: bool) -> usize {
        let wait = |_: &u32| {
            let mut spun = false;
            linger.until(|| {
                spun = true;
                answered
            });
            spun
        };
        (0..waits).filter(wait).count()
    }

    #[test]
    fn spins_that_fail_become_rare_and_quick_answers_bring_them_back() {
        let mut linger = Linger::new(Duration::MAX);
        assert!((10..40).contains(&spins_in(&mut linger, 10_000, false)));
        spins_in(&mut linger, 2 * MAX_REST, true);
        assert_eq!(spins_in(&mut linger, 1, false), 1);
        assert_eq!(spins_in(&mut linger, 100, true), 99);
    }

    #[test]
    fn with_no_limit_to_spend_it_never_spins() {
        assert_eq!(spins_in(&mut Linger::new(Duration::ZERO), 100, true), 0);
    }
}
