//! The waiters of condition variables, each in an entry of its own.
//!
//! An entry names its process, so a notification goes to the oldest waiter that lives: never to a dead one,
//! to one that gave up, or to one that came later.

use super::caller::{LONGEST_SLEEP, Participant, WaitPolicy};
use crate::sys::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::shim::{AtomicU32, futex};

const NOBODY: u32 = 0;
/// Values of an entry's state. A waiter's own state is its turn in the order of arrival, which is odd.
const IDLE: u32 = 0;
const NOTIFIED: u32 = 2;

#[derive(Default)]
#[repr(C)]
pub(crate) struct WaitEntry {
    owner: AtomicU32,
    /// Which condition the owner waits for.
    condition: AtomicU32,
    state: AtomicU32,
}

#[repr(C)]
pub(crate) struct Waitlist<const MAX_WAITERS: usize> {
    next_turn: AtomicU32,
    /// No entry from here on was ever taken.
    used: AtomicU32,
    entries: [WaitEntry; MAX_WAITERS],
}

impl<const MAX_WAITERS: usize> Default for Waitlist<MAX_WAITERS> {
    fn default() -> Self {
        let entries = std::array::from_fn(|_| WaitEntry::default());
        Self { next_turn: AtomicU32::default(), used: AtomicU32::default(), entries }
    }
}

impl<const MAX_WAITERS: usize> Waitlist<MAX_WAITERS> {
    /// Takes an entry, or `None` if living waiters have them all. The caller's lock orders this before the
    /// notification that it waits for.
    pub(crate) fn enlist(&self, me: &impl Participant, condition: u32) -> Option<&WaitEntry> {
        let free = |entry: &WaitEntry| entry.owner.load(Relaxed) == NOBODY && entry.change_owner(NOBODY, me);
        let abandoned = |entry: &WaitEntry| entry.take_if_owner_died(me);
        let index = self.entries.iter().position(free).or_else(|| self.entries.iter().position(abandoned))?;
        self.used.fetch_max(index as u32 + 1, Relaxed);
        let entry = &self.entries[index];
        entry.condition.store(condition, Relaxed);
        // Release: pairs with the load in `notify`, which then reads the owner and the condition.
        entry.state.store(self.next_turn.fetch_add(2, Relaxed) | 1, Release);
        Some(entry)
    }

    /// Wakes the `count` oldest living waiters for `condition`, and says how many there were.
    pub(crate) fn notify(&self, condition: u32, count: usize, is_alive: impl Fn(u32) -> bool) -> usize {
        let used = self.entries.iter().take(self.used.load(Relaxed) as usize);
        // Acquire: pairs with the store in `enlist`.
        let states = used.map(|entry| (entry, entry.state.load(Acquire)));
        let mut waiting: Vec<_> = states
            .filter(|(entry, state)| state & 1 == 1 && entry.condition.load(Relaxed) == condition)
            .collect();
        let next = self.next_turn.load(Relaxed);
        waiting.sort_unstable_by_key(|(_, state)| state.wrapping_sub(next));
        waiting.into_iter().filter(|(entry, state)| entry.notify(*state, &is_alive)).take(count).count()
    }
}

impl WaitEntry {
    fn change_owner(&self, owner: u32, me: &impl Participant) -> bool {
        // AcqRel: pairs with the store in `leave`, and with the load of the owner in `notify`.
        self.owner.compare_exchange(owner, me.number(), AcqRel, Relaxed).is_ok()
    }

    fn take_if_owner_died(&self, me: &impl Participant) -> bool {
        // Acquire: pairs with the store in `enlist`, so that the owner is no older than the state.
        let state = self.state.load(Acquire);
        let owner = self.owner.load(Relaxed);
        if me.is_alive(owner) {
            return false;
        }
        // First, or a notifier would take the old state for that of the new, living owner.
        if state & 1 == 1 {
            let _ = self.state.compare_exchange(state, IDLE, Relaxed, Relaxed);
        }
        self.change_owner(owner, me)
    }

    /// False if the waiter in this state has left or died.
    fn notify(&self, state: u32, is_alive: impl Fn(u32) -> bool) -> bool {
        // Acquire: pairs with `change_owner`, after which the state of a dead owner is void.
        let owner = self.owner.load(Acquire);
        let alive = is_alive(owner);
        // AcqRel: pairs with `wait` and `leave`.
        if self.state.compare_exchange(state, NOTIFIED, AcqRel, Relaxed).is_err() {
            return false;
        }
        if alive {
            futex::wake(&self.state, 1);
        } else {
            // Release: as in `leave`. It fails if a new waiter has already taken the entry over.
            let _ = self.owner.compare_exchange(owner, NOBODY, Release, Relaxed);
        }
        alive
    }

    /// Waits for a notification. False on a timeout, after which the entry is still taken.
    pub(crate) fn wait(&self, policy: &mut impl WaitPolicy) -> bool {
        // Acquire: pairs with the exchange in `notify`.
        let state = self.state.load(Acquire);
        let notified = || self.state.load(Acquire) == NOTIFIED;
        if state == NOTIFIED || policy.spin(notified) {
            return true;
        }
        while !notified() {
            let Some(sleep) = policy.next_sleep(LONGEST_SLEEP) else { return false };
            futex::wait(&self.state, state, Some(sleep));
        }
        true
    }

    /// Gives the entry up, and says whether a notification reached it.
    pub(crate) fn leave(&self) -> bool {
        // AcqRel: pairs with the exchange in `notify`.
        let notified = self.state.swap(IDLE, AcqRel) == NOTIFIED;
        // Release: pairs with `change_owner`.
        self.owner.store(NOBODY, Release);
        notified
    }
}
