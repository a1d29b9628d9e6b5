//! The waiters of condition variables, each in a seat of its own.
//!
//! A seat names its process, so a notification goes to the oldest waiter that lives: never to a dead one,
//! to one that gave up, or to one that came later.

use super::{LONGEST_NAP, Member, Patience};
use crate::sys::shim::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::shim::{AtomicU32, futex};

const NOBODY: u32 = 0;
/// Values of a seat's ticket. A waiter's own ticket is odd.
const IDLE: u32 = 0;
const NOTIFIED: u32 = 2;

#[derive(Default)]
#[repr(C)]
pub(crate) struct Seat {
    owner: AtomicU32,
    /// Which condition the owner waits for.
    topic: AtomicU32,
    ticket: AtomicU32,
}

#[repr(C)]
pub(crate) struct Waitlist<const SEATS: usize> {
    tickets: AtomicU32,
    /// No seat from here on was ever taken.
    used: AtomicU32,
    seats: [Seat; SEATS],
}

impl<const SEATS: usize> Default for Waitlist<SEATS> {
    fn default() -> Self {
        let seats = std::array::from_fn(|_| Seat::default());
        Self { tickets: AtomicU32::default(), used: AtomicU32::default(), seats }
    }
}

impl<const SEATS: usize> Waitlist<SEATS> {
    /// Takes a seat, or `None` if living waiters have them all. The caller's lock orders this before the
    /// notification that it waits for.
    pub(crate) fn enlist(&self, me: &impl Member, topic: u32) -> Option<&Seat> {
        let free = |seat: &Seat| seat.owner.load(Relaxed) == NOBODY && seat.change_owner(NOBODY, me);
        let abandoned = |seat: &Seat| seat.take_from_the_dead(me);
        let index = self.seats.iter().position(free).or_else(|| self.seats.iter().position(abandoned))?;
        self.used.fetch_max(index as u32 + 1, Relaxed);
        let seat = &self.seats[index];
        seat.topic.store(topic, Relaxed);
        // Release: pairs with the load in `notify`, which then reads the owner and the topic.
        seat.ticket.store(self.tickets.fetch_add(2, Relaxed) | 1, Release);
        Some(seat)
    }

    /// Wakes the `count` oldest living waiters for `topic`, and says how many there were.
    pub(crate) fn notify(&self, topic: u32, count: usize, is_alive: impl Fn(u32) -> bool) -> usize {
        let used = self.seats.iter().take(self.used.load(Relaxed) as usize);
        // Acquire: pairs with the store in `enlist`.
        let tickets = used.map(|seat| (seat, seat.ticket.load(Acquire)));
        let mut waiting: Vec<_> =
            tickets.filter(|(seat, ticket)| ticket & 1 == 1 && seat.topic.load(Relaxed) == topic).collect();
        let next = self.tickets.load(Relaxed);
        waiting.sort_unstable_by_key(|(_, ticket)| ticket.wrapping_sub(next));
        waiting.into_iter().filter(|(seat, ticket)| seat.notify(*ticket, &is_alive)).take(count).count()
    }
}

impl Seat {
    fn change_owner(&self, owner: u32, me: &impl Member) -> bool {
        // AcqRel: pairs with the store in `leave`, and with the load of the owner in `notify`.
        self.owner.compare_exchange(owner, me.number(), AcqRel, Relaxed).is_ok()
    }

    fn take_from_the_dead(&self, me: &impl Member) -> bool {
        // Acquire: pairs with the store in `enlist`, so that the owner is no older than the ticket.
        let ticket = self.ticket.load(Acquire);
        let owner = self.owner.load(Relaxed);
        if me.is_alive(owner) {
            return false;
        }
        // First, or a notifier would take the old ticket for that of the new, living owner.
        if ticket & 1 == 1 {
            let _ = self.ticket.compare_exchange(ticket, IDLE, Relaxed, Relaxed);
        }
        self.change_owner(owner, me)
    }

    /// False if the waiter with this ticket has left or died.
    fn notify(&self, ticket: u32, is_alive: impl Fn(u32) -> bool) -> bool {
        // Acquire: pairs with `change_owner`, after which the ticket of a dead owner is void.
        let owner = self.owner.load(Acquire);
        let alive = is_alive(owner);
        // AcqRel: pairs with `wait` and `leave`.
        if self.ticket.compare_exchange(ticket, NOTIFIED, AcqRel, Relaxed).is_err() {
            return false;
        }
        if alive {
            futex::wake(&self.ticket, 1);
        } else {
            // Release: as in `leave`. It fails if a new waiter has already taken the seat over.
            let _ = self.owner.compare_exchange(owner, NOBODY, Release, Relaxed);
        }
        alive
    }

    /// Waits for a notification. False on a timeout, after which the seat is still taken.
    pub(crate) fn wait(&self, patience: &mut impl Patience) -> bool {
        // Acquire: pairs with the exchange in `notify`.
        let ticket = self.ticket.load(Acquire);
        let notified = || self.ticket.load(Acquire) == NOTIFIED;
        if ticket == NOTIFIED || patience.spin(notified) {
            return true;
        }
        while !notified() {
            let Some(nap) = patience.nap(LONGEST_NAP) else { return false };
            futex::wait(&self.ticket, ticket, Some(nap));
        }
        true
    }

    /// Gives the seat up, and says whether a notification reached it.
    pub(crate) fn leave(&self) -> bool {
        // AcqRel: pairs with the exchange in `notify`.
        let notified = self.ticket.swap(IDLE, AcqRel) == NOTIFIED;
        // Release: pairs with `change_owner`.
        self.owner.store(NOBODY, Release);
        notified
    }
}
