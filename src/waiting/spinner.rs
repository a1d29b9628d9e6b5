//! Carries out the policy's plans, against the clock and the scheduler.

use std::hint::spin_loop;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::policy::{Cores, Limit, MICROSECOND, Outcome, Peer, Plan, Policy, YieldBan};
use crate::sys::clock::{nanos, nanos_since_stamp};
use crate::sys::process::scheduler;

/// Polls before the clock is first read, which is about a microsecond.
const FIRST_POLLS: u32 = 64;
/// Reading the clock costs about as much as a poll.
const POLLS_PER_CLOCK: u32 = 16;
/// A spin with a core to itself yields this often.
const YIELD_INTERVAL: u64 = 3 * MICROSECOND;

/// What a waiter that is owed no answer is charged for one yield in which others ran.
const TURN: u64 = 5 * MICROSECOND;

/// The fields of the process's [`YieldBan`]. Relaxed: a torn pair only mistimes one ban.
static YIELD_BAN: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

/// What a waiter does after a fruitless poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Poll,
    /// Sleep this long at most, and then ask again.
    Nap(Duration),
    /// Sleep until woken, and then call [`Spinner::woke`].
    Sleep,
}

/// One waiter's history, and its current wait.
#[derive(Debug)]
pub(crate) struct Spinner {
    policy: Policy,
    wait: Option<Wait>,
    /// Found out by the thread that makes the waiter, so that no wait opens a file behind the program's back.
    has_quota: bool,
}

#[derive(Clone, Copy, Debug)]
struct Wait {
    start: u64,
    /// When the clock was last read.
    seen: u64,
    next_yield: u64,
    plan: Plan,
    peer: Peer,
    has_slept: bool,
}

impl Default for Spinner {
    fn default() -> Self {
        Self::new(Limit::default())
    }
}

impl Spinner {
    pub(crate) fn new(limit: Limit) -> Self {
        Self { policy: Policy::new(limit), wait: None, has_quota: scheduler::has_quota() }
    }

    /// Begins a wait, and polls `ready` for as long as that pays, and no longer than `most`. After `false`,
    /// sleep, and then call [`Spinner::woke`].
    #[inline]
    pub(crate) fn spin(&mut self, peer: Peer, most: Duration, mut ready: impl FnMut() -> bool) -> bool {
        self.first_polls(&mut ready) || {
            self.begin(peer);
            self.resume(most, ready) == Step::Poll
        }
    }

    /// The part of a wait that reads no clock. After `false`, call [`Spinner::begin`].
    #[inline]
    pub(crate) fn first_polls(&mut self, mut ready: impl FnMut() -> bool) -> bool {
        if self.policy.polls_first() {
            for _ in 0..FIRST_POLLS {
                if ready() {
                    self.policy.ended_at_once();
                    return true;
                }
                spin_loop();
            }
        }
        false
    }

    pub(crate) fn begin(&mut self, peer: Peer) {
        // A wait that timed out counts as one of that length.
        self.woke(None);
        let start = nanos();
        let cores = Cores { are_hogged: start < YIELD_BAN[0].load(Relaxed), have_quota: self.has_quota };
        let plan = self.policy.plan(start, peer, cores);
        let next_yield = start.saturating_add(plan.yield_from);
        self.wait = Some(Wait { start, seen: start, next_yield, plan, peer, has_slept: false });
    }

    /// Whether a wait that began now would spin, as far as the last ones say.
    #[cfg(feature = "tokio")]
    pub(crate) fn would_spin(&self, peer: Peer) -> bool {
        self.policy.would_spin(peer)
    }

    /// As [`Spinner::begin`], for a waiter that has been at work until now: the time since its last wait says
    /// nothing, and a wait that it has begun does not count.
    #[cfg(feature = "tokio")]
    pub(crate) fn begin_after_work(&mut self, peer: Peer) {
        self.wait = None;
        self.policy.forget_last_end();
        self.begin(peer);
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    /// Polls `ready` for as long as the plan says, and no longer than `most`. [`Step::Poll`] says that it held.
    pub(crate) fn resume(&mut self, most: Duration, mut ready: impl FnMut() -> bool) -> Step {
        let most = u64::try_from(most.as_nanos()).unwrap_or(u64::MAX);
        let mut end = None;
        loop {
            let step = self.step();
            if step != Step::Poll {
                return step;
            }
            for _ in 0..if self.policy.is_crowded() { 1 } else { POLLS_PER_CLOCK } {
                if ready() {
                    self.woke(None);
                    return Step::Poll;
                }
                spin_loop();
            }
            if self.wait.is_none_or(|wait| wait.seen >= *end.get_or_insert(wait.seen.saturating_add(most))) {
                return Step::Sleep;
            }
        }
    }

    /// What to do next in the wait that was begun, for a caller that polls by itself. It may yield the core.
    pub(crate) fn step(&mut self) -> Step {
        let Some(wait) = &mut self.wait else { return Step::Sleep };
        let now = nanos();
        wait.seen = now;
        let waited = now - wait.start;
        wait.has_slept = true;
        if waited >= wait.plan.spin_until {
            if std::mem::take(&mut wait.plan.spin_until) > 0 {
                self.policy.missed();
            }
            return Step::Sleep;
        }
        if waited < wait.plan.spin_from {
            return Step::Nap(Duration::from_nanos(std::mem::take(&mut wait.plan.spin_from) - waited));
        }
        wait.has_slept = false;
        if now >= wait.next_yield {
            std::thread::yield_now();
            wait.seen = nanos();
            let took = wait.seen - now;
            let another_ran = took > scheduler::longest_lone_yield();
            self.policy.yielded(another_ran);
            if another_ran && !wait.peer.owes_answer {
                wait.start += took.saturating_sub(TURN);
            }
            wait.next_yield = wait.seen + if self.policy.is_crowded() { 0 } else { YIELD_INTERVAL };
            if took >= YieldBan::LOST_SLICE {
                let [until, length] = [0, 1].map(|field| YIELD_BAN[field].load(Relaxed));
                let ban = YieldBan { until, length }.after_loss(now, wait.seen);
                YIELD_BAN
                    .iter()
                    .zip([ban.until, ban.length])
                    .for_each(|(field, value)| field.store(value, Relaxed));
                wait.plan.spin_until = 0;
            }
        }
        Step::Poll
    }

    /// What was waited for has come. `stamp` is the waker's [`stamp`](crate::sys::clock::stamp), if it left one.
    pub(crate) fn woke(&mut self, stamp: Option<u32>) {
        let Some(Wait { start, seen, peer, has_slept, .. }) = self.wait.take() else { return };
        if !has_slept {
            return self.policy.ended(start, seen, peer, Outcome::Polled);
        }
        let now = nanos();
        let took = stamp.map(|stamp| nanos_since_stamp(stamp, now)).filter(|&took| took <= now - start);
        self.policy.ended(start, now, peer, Outcome::Woken(took));
    }

    /// What a wait was like of late.
    pub(crate) fn usual_wait(&self) -> Duration {
        Duration::from_nanos(self.policy.usual_wait())
    }
}
