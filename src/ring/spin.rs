//! How long to spin before a sleep.
//!
//! A spin pays when the peer runs on another core and answers soon. After a few that fail, each failure
//! doubles the number of waits that go straight to sleep. Only short sleeps count that number down,
//! since only they show that a spin might have paid. So slow traffic stops spinning altogether, and
//! peers that share a core try once in a thousand waits.
//!
//! Two sleeping peers get back to spinning only if one outlasts the other's wake-up, which on a busy
//! virtual machine takes several times the limit. So when sleeps follow each other closely, one spin is
//! stretched to cover their rhythm. The plain spin after it shows whether that helped.

use std::hint::spin_loop;
use std::mem;
use std::time::{Duration, Instant};

/// Long enough to outlast the peer's wake-up on a virtual machine.
pub(crate) const DEFAULT_LIMIT: Duration = Duration::from_micros(60);

/// Reading the clock costs about as much as a poll.
const POLLS_PER_CLOCK: u32 = 32;
/// Enough for both peers to stretch a spin after a hiccup.
const FORGIVEN_MISSES: u32 = 4;
const MAX_MISSES: u32 = FORGIVEN_MISSES + 10;
/// The longest stretched spin, and the longest sleep that counts as short, in limits.
const MAX_STRETCH: u32 = 16;

#[derive(Debug)]
pub(crate) struct Spin {
    limit: Duration,
    /// How long the next spin may last, if that is more than the limit.
    stretch: Option<Duration>,
    misses: u32,
    /// Short sleeps to go before the next spin.
    rest: u32,
    last_sleep: Option<Instant>,
    /// One hit after a long sleep is a lone answer, and does not make up for the miss before it.
    slept_long: bool,
}

impl Default for Spin {
    fn default() -> Self {
        Self::new(DEFAULT_LIMIT)
    }
}

impl Spin {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, stretch: None, misses: 0, rest: 0, last_sleep: None, slept_long: false }
    }

    /// Polls `ready` for the allowance. After `false`, sleep, and then call [`Spin::woke`].
    #[inline]
    pub(crate) fn until(&mut self, ready: impl FnMut() -> bool) -> bool {
        self.within(Duration::MAX, ready)
    }

    /// As [`Spin::until`], for no longer than `most`.
    #[inline]
    pub(crate) fn within(&mut self, most: Duration, mut ready: impl FnMut() -> bool) -> bool {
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
            if start.get_or_insert_with(Instant::now).elapsed() >= allowance.min(most) {
                break;
            }
        }
        self.gave_up();
        false
    }

    /// How long the next wait may spin.
    #[inline]
    pub(crate) fn allowance(&self) -> Duration {
        if self.rest == 0 { self.stretch.unwrap_or(self.limit) } else { Duration::ZERO }
    }

    /// The wait ended within its allowance.
    #[inline]
    pub(crate) fn hit(&mut self) {
        if self.stretch.take().is_none() & !mem::take(&mut self.slept_long) {
            self.misses /= 2;
        }
    }

    /// The allowance ran out, and the waiter goes to sleep.
    pub(crate) fn gave_up(&mut self) {
        if self.limit.is_zero() {
            return;
        }
        let (now, spun) = (Instant::now(), self.allowance());
        if self.rest == 0 {
            self.misses = (self.misses + 1).min(MAX_MISSES);
            self.rest = (1 << self.misses) >> (FORGIVEN_MISSES + 1);
        }
        let rhythm = self.last_sleep.replace(now).map(|last| (now - last).saturating_sub(spun));
        let stretch =
            rhythm.filter(|&rhythm| rhythm < self.longest()).map(|rhythm| (rhythm * 2).min(self.longest()));
        self.stretch = stretch.filter(|&stretch| stretch > self.limit);
    }

    /// The sleep ended with what was waited for.
    pub(crate) fn woke(&mut self) {
        self.slept_long = self.last_sleep.is_some_and(|since| since.elapsed() >= self.longest());
        if self.rest > 0 && !self.slept_long {
            self.rest -= 1;
        }
    }

    fn longest(&self) -> Duration {
        self.limit * MAX_STRETCH
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// So long that every sleep in these tests is short.
    const LIMIT: Duration = Duration::from_secs(3600);

    fn spins_in(spin: &mut Spin, fruitless_waits: usize) -> usize {
        let wait = |_: &usize| {
            let spun = !spin.allowance().is_zero();
            spin.gave_up();
            spin.woke();
            spun
        };
        (0..fruitless_waits).filter(wait).count()
    }

    #[test]
    fn spins_that_fail_become_rare_and_spins_that_pay_come_back() {
        let mut spin = Spin::new(LIMIT);
        assert!((10..40).contains(&spins_in(&mut spin, 10_000)));
        while spin.allowance().is_zero() {
            spins_in(&mut spin, 1);
        }
        (0..4).for_each(|_| spin.hit());
        assert_eq!(spins_in(&mut spin, 4), 4);
    }

    #[test]
    fn lone_answers_between_long_sleeps_do_not_keep_the_spin_going() {
        let mut spin = Spin::new(Duration::from_nanos(1));
        for _ in 0..=FORGIVEN_MISSES {
            spin.hit();
            spin.gave_up();
            std::thread::sleep(Duration::from_micros(10));
            spin.woke();
        }
        assert!(spin.allowance().is_zero());
    }

    #[test]
    fn slow_traffic_stops_spinning_for_good() {
        let mut spin = Spin::new(LIMIT);
        (0..10).for_each(|_| spin.gave_up());
        spin.limit = Duration::from_nanos(1);
        for _ in 0..5 {
            spin.gave_up();
            std::thread::sleep(Duration::from_micros(10));
            spin.woke();
            assert!(spin.allowance().is_zero());
        }
    }
}
