//! The waiting policy. It reads no clock and makes no call: it is told what happened, and gives a plan.
//!
//! A sleep and its wake-up cost both sides some tens of microseconds, of time and of CPU. A spin saves that
//! if it succeeds, and is wasted if it fails. So a wait spins only where the last eight say that it will end
//! soon:
//!
//! - **Short waits.** Six of the eight were short. Calls at random times do not get there.
//! - **Steady answers.** An answer is owed, and the last ones all took about as long. That is a handler at
//!   work, and is waited out: by spinning up to [`LONG`], and beyond that by sleeping until just before
//!   the answer is due.
//!
//! A wait counts without the wake-ups in it, since a spin would have saved them. That is how two sleeping
//! peers find their way back to spinning. A lone call to a sleeping peer does not spin, however: it would
//! burn the peer's whole wake-up, and the peer would be asleep again by the next call.
//!
//! A spin must never keep a runnable thread off the core, so it yields every few microseconds. A yield in
//! which another thread ran means that cores are short. Waits then yield from their start, and so take turns
//! with the others for less than a sleep costs, as long as an answer's turn comes round soon. A stream
//! or a lock waits for the others' work, so there their turns do not count as waiting.
//!
//! Yields that lose whole time slices mean that a thread which never yields wants the core. Only a sleeper gets
//! it back promptly from such a thread, so for a while no wait in the process yields, or spins more than briefly.
//!
//! Whatever the history says, spins that keep failing are tried ever more rarely.

/// All times here are in nanoseconds.
pub(super) const MICROSECOND: u64 = 1000;
const MILLISECOND: u64 = 1000 * MICROSECOND;

/// The longest spin that cannot yield.
const BRIEF: u64 = 5 * MICROSECOND;
const SHORT: u64 = 50 * MICROSECOND;
/// What counts as short when an answer is owed.
const SHORT_ANSWER: u64 = 100 * MICROSECOND;
/// While cores are short, answers that take longer than this, wake-ups and all, come more evenly to sleepers.
const SHORT_TURN: u64 = 130 * MICROSECOND;
/// One that takes longer than this counts as a spin that failed.
const LATE_TURN: u64 = 200 * MICROSECOND;
/// No wait spins for longer than this by default, with all allowances.
const LONG: u64 = 400 * MICROSECOND;
/// The longest steady wait that is slept through in part. Past it a wake-up is a small share.
const LONGEST_STEADY: u64 = 2 * MILLISECOND;
/// How late the kernel may end a timed sleep, before the wake-up: a thread's default timer slack.
const TIMER_SLACK: u64 = 50 * MICROSECOND;
/// A wake-up is taken to last this long until one is measured.
const USUAL_WAKE_UP: u64 = 25 * MICROSECOND;
const SLOWEST_WAKE_UP: u64 = 125 * MICROSECOND;
/// A call that comes later than this after the last answer is a lone one.
const BACK_TO_BACK: u64 = 20 * MICROSECOND;
/// A spin with a core to itself first yields after this long, by when most answers have come.
const FIRST_YIELD: u64 = 8 * MICROSECOND;
/// Yields in a row that must find the core free before cores no longer count as short.
const FREE_YIELDS: u8 = 4;
/// While cores are short, one of this many waits sleeps whatever the others do.
const WAITS_PER_SLEEP: usize = 256;
const FORGIVEN_MISSES: u32 = 3;
const MAX_MISSES: u32 = FORGIVEN_MISSES + 10;

/// The longest spin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Limit {
    #[default]
    Automatic,
    /// The user's choice: all waits that end within it are worth a spin.
    Set(std::time::Duration),
    /// For a task, whose thread has others to run: a few microseconds, without a yield.
    Brief,
}

impl Limit {
    pub(crate) const NEVER: Self = Self::Set(std::time::Duration::ZERO);
}

/// What is known of the other side as a wait begins.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Peer {
    /// It has been sent something since the last wait.
    pub(crate) owes_answer: bool,
    /// It was asleep, and has just been woken for that.
    pub(crate) was_woken: bool,
}

/// What is known of the process's share of the machine.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cores {
    /// A yield has lost a time slice of late.
    pub(super) are_hogged: bool,
    /// Time that is spun counts against a CPU quota.
    pub(super) have_quota: bool,
}

/// How to spend one wait. Times count from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Plan {
    /// Sleep until this, unless woken.
    pub(super) spin_from: u64,
    /// Then spin until this, and then sleep.
    pub(super) spin_until: u64,
    /// Yield between polls from this on.
    pub(super) yield_from: u64,
}

/// How a wait ended.
#[derive(Clone, Copy, Debug)]
pub(super) enum Outcome {
    /// A poll found what was waited for.
    Polled,
    /// A sleep ended with it. The wake-up took this long, if the waker said when it began.
    Woken(Option<u64>),
}

#[derive(Debug)]
pub(super) struct Policy {
    limit: Limit,
    /// The last waits, without their wake-ups.
    waits: [u32; 8],
    next: usize,
    wake_up: u64,
    /// When the last wait ended, unless that was at once.
    last_end: Option<u64>,
    /// Counts down from `FREE_YIELDS` while cores are short.
    crowded: u8,
    misses: u32,
    /// Waits that look worth a spin, and are to go without.
    rest: u32,
    polls_first: bool,
    /// Some wait has ended at once.
    has_paid: bool,
}

impl Policy {
    pub(super) fn new(limit: Limit) -> Self {
        let (wake_up, polls_first) = (USUAL_WAKE_UP, limit != Limit::NEVER);
        Self {
            limit,
            waits: [0; 8],
            next: 0,
            wake_up,
            last_end: None,
            crowded: 0,
            misses: 0,
            rest: 0,
            polls_first,
            has_paid: false,
        }
    }

    /// Whether a wait should poll for a microsecond before it even reads the clock.
    #[inline]
    pub(super) fn polls_first(&self) -> bool {
        self.polls_first
    }

    /// Those first polls succeeded.
    #[inline]
    pub(super) fn ended_at_once(&mut self) {
        self.remember(0);
        (self.last_end, self.misses, self.has_paid) = (None, 0, true);
    }

    #[inline]
    fn remember(&mut self, wait: u64) {
        self.waits[self.next % 8] = wait.min(u32::MAX.into()) as u32;
        self.next = self.next.wrapping_add(1);
    }

    fn sorted_waits(&self) -> [u64; 8] {
        let mut waits = self.waits.map(u64::from);
        waits.sort_unstable();
        waits
    }

    /// What a wait was like of late.
    pub(super) fn usual_wait(&self) -> u64 {
        self.sorted_waits()[4]
    }

    pub(super) fn plan(&mut self, now: u64, peer: Peer, cores: Cores) -> Plan {
        let mut plan = self.plan_by_history(now, peer, cores);
        if plan.spin_until > 0 && self.rest > 0 {
            self.rest -= 1;
            plan = Plan::default();
        }
        // Two that take turns may do so beside an idle core, and only a wake-up has the kernel look for one.
        if self.crowded > 0 && self.next % WAITS_PER_SLEEP == WAITS_PER_SLEEP - 1 {
            plan = Plan::default();
        }
        plan.yield_from = match self.crowded {
            _ if cores.are_hogged || self.limit == Limit::Brief => u64::MAX,
            // A peer that was woken has often been put on this core.
            0 if !peer.was_woken => FIRST_YIELD,
            _ => 0,
        };
        self.polls_first =
            plan.spin_until > 0 && plan.spin_from == 0 && (self.crowded == 0 || cores.are_hogged);
        plan
    }

    fn plan_by_history(&self, now: u64, peer: Peer, cores: Cores) -> Plan {
        let spin = |spin_until| Plan { spin_until, ..Plan::default() };
        let [_, least, _, _, _, most_short, most, _] = self.sorted_waits();
        let allowance = if peer.was_woken && self.crowded == 0 { 2 * self.wake_up } else { 0 };
        match self.limit {
            // Longer where it has paid before, or is so rare that it can outlast a peer which does not spin in place.
            Limit::Brief => {
                let is_longer = self.has_paid || self.misses > FORGIVEN_MISSES + 4;
                return spin(if is_longer { 4 * BRIEF } else { BRIEF });
            }
            Limit::Set(limit) => {
                let limit = limit.as_nanos() as u64;
                return spin(if most_short <= limit { (limit + allowance).min(16 * limit) } else { 0 });
            }
            Limit::Automatic => {}
        }
        if peer.was_woken && self.last_end.is_some_and(|end| now.saturating_sub(end) > BACK_TO_BACK) {
            return spin(0);
        }
        if cores.are_hogged {
            return spin(if most_short <= SHORT { BRIEF } else { 0 });
        }
        let is_generous = peer.owes_answer && !cores.have_quota;
        let short = if is_generous { SHORT_ANSWER } else { SHORT };
        if self.crowded > 0 && is_generous {
            if most_short <= SHORT_TURN {
                return spin(LONG);
            }
        } else if most_short <= short {
            return spin(short + short / 2 + allowance);
        }
        if !is_generous || most > least + least / 4 + 10 * MICROSECOND || most > LONGEST_STEADY {
            return spin(0);
        }
        let spin_until = most + most / 8 + 2 * self.wake_up;
        let spin_from = least.saturating_sub(TIMER_SLACK + 2 * self.wake_up);
        let spin_from = if spin_until <= LONG { 0 } else { spin_from };
        Plan { spin_from, spin_until: spin_until.min(spin_from + LONG), ..Plan::default() }
    }

    #[cfg(feature = "tokio")]
    pub(super) fn would_spin(&self, peer: Peer) -> bool {
        self.plan_by_history(0, peer, Cores::default()).spin_until > 0
    }

    #[cfg(feature = "tokio")]
    pub(super) fn forget_last_end(&mut self) {
        self.last_end = None;
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.crowded > 0
    }

    /// A yield came back.
    pub(super) fn yielded(&mut self, another_ran: bool) {
        self.crowded = if another_ran { FREE_YIELDS } else { self.crowded.saturating_sub(1) };
        self.polls_first &= !another_ran;
    }

    /// The plan's spin ran out.
    pub(super) fn missed(&mut self) {
        self.misses = (self.misses + 1).min(MAX_MISSES);
        self.rest = (1 << self.misses) >> (FORGIVEN_MISSES + 1);
        self.polls_first = false;
    }

    /// The wait that began at `start` is over.
    pub(super) fn ended(&mut self, start: u64, now: u64, peer: Peer, outcome: Outcome) {
        let own_wake_up = match outcome {
            // Its turn came round later than a wake-up would have.
            Outcome::Polled if self.crowded > 0 && now - start > LATE_TURN => {
                self.missed();
                0
            }
            Outcome::Polled => {
                self.misses /= 2;
                0
            }
            Outcome::Woken(None) => self.wake_up,
            Outcome::Woken(Some(took)) => {
                self.wake_up = (3 * self.wake_up + took.min(SLOWEST_WAKE_UP)) / 4;
                took
            }
        };
        let peers_wake_up = if peer.was_woken { self.wake_up } else { 0 };
        // While cores are short, a wake-up is mostly a wait for one, which a spin would not have saved.
        let saved = if self.crowded > 0 && peer.owes_answer { 0 } else { own_wake_up + peers_wake_up };
        self.remember(now.saturating_sub(start).saturating_sub(saved));
        self.last_end = Some(now);
    }
}

/// When yields are suspended, for a whole process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct YieldBan {
    pub(super) until: u64,
    pub(super) length: u64,
}

impl YieldBan {
    /// A yield that takes this long has lost a time slice.
    pub(super) const LOST_SLICE: u64 = MILLISECOND;

    /// The ban after a yield that began at `start` lost a slice. One loss may be the host's doing, and bans
    /// nothing. Each that follows the last ban closely makes a longer one, since finding out is so dear.
    pub(super) fn after_loss(self, start: u64, now: u64) -> Self {
        let Some(since) = start.checked_sub(self.until) else { return self };
        let length = match self.length {
            0 if since < MILLISECOND => 8 * MILLISECOND,
            1.. if since < 10 * MILLISECOND => (self.length * 8).min(2000 * MILLISECOND),
            _ => 0,
        };
        Self { until: now + length, length }
    }
}
