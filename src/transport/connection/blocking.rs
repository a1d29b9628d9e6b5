//! How a thread waits for a connection.
//!
//! It spins as the policy says, then sleeps on the ring's futex, which is the cheapest to wake, and after a few
//! milliseconds on the socket, which also tells of the peer's death.

use std::os::fd::AsFd;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::sys::fd::socket;
use crate::transport::link::{LastSent, Link};
use crate::waiting::{Deadline, Peer, Spinner, Step};

/// A death can go unnoticed for as long as the sleep on the futex lasts.
const SHORTEST_FUTEX_SLEEP: Duration = Duration::from_millis(1);
const LONGEST_FUTEX_SLEEP: Duration = Duration::from_millis(32);
/// A timer that is due after the scheduler's next tick costs less to set.
const PAST_A_TICK: Duration = Duration::from_millis(5);

/// One half's means of waiting.
pub(super) struct Blocking {
    spinner: Spinner,
    last_sent: LastSent,
    /// The last wait that reached the futex ended there.
    sleeps_briefly: bool,
    has_spun_for_hello: bool,
    /// The sleeps of the current wait, which goes on over calls that time out or are interrupted.
    sleeps: u32,
    /// The cursor at which it waits.
    waits_at: u64,
}

impl Blocking {
    pub(super) fn new(link: &Link) -> Self {
        let spinner = Spinner::new(link.settings().spin);
        Self {
            spinner,
            last_sent: LastSent::default(),
            sleeps_briefly: false,
            has_spun_for_hello: false,
            sleeps: 0,
            waits_at: 0,
        }
    }

    /// Returns when it is worth trying `end` again.
    #[inline]
    pub(super) fn wait_for_news(&mut self, link: &Link, end: &End, deadline: &mut Deadline) -> Result<()> {
        let left = deadline.limit(Duration::MAX)?;
        if !left.is_zero() && self.spinner.first_polls(|| end.poll_news()) {
            return Ok(());
        }
        self.wait_longer(link, end, deadline, left)
    }

    #[inline(never)]
    fn wait_longer(
        &mut self,
        link: &Link,
        end: &End,
        deadline: &mut Deadline,
        mut left: Duration,
    ) -> Result<()> {
        let goes_on = self.spinner.is_waiting()
            && self.waits_at == end.cursor()
            && !link.has_sent_since(&self.last_sent, end.role());
        if !left.is_zero() && !goes_on {
            (self.sleeps, self.waits_at) = (0, end.cursor());
            let is_receiver = end.role() == Role::Consumer;
            self.spinner.begin(if is_receiver {
                link.peer_since(&mut self.last_sent)
            } else {
                Peer::default()
            });
        }
        while !left.is_zero() {
            let step = self.spinner.resume(left, || end.poll_news());
            if step == Step::Poll {
                return Ok(());
            }
            link.repeat_ending(end.role());
            match (step, deadline.left()) {
                (_, Duration::ZERO) => {}
                (Step::Nap(nap), left) => end.sleep(Some(nap.min(left))),
                (_, left) => {
                    self.sleep(link, end, left);
                    self.sleeps = self.sleeps.saturating_add(1);
                }
            }
            if end.has_news() {
                self.spinner.woke(Some(end.woken_at()));
                self.sleeps_briefly = self.sleeps == 1;
                // Taking the role back would start a tug of war with the other process.
                if link.has_lost(end) {
                    return Err(Error::InUse(
                        "another process took this end of the pair during the call".into(),
                    ));
                }
                return Ok(());
            }
            link.settings().check_interrupt()?;
            left = deadline.limit(Duration::MAX)?;
        }
        link.check_if_due();
        Ok(())
    }

    fn sleep(&self, link: &Link, end: &End, left: Duration) {
        let (settings, usual) = (link.settings(), self.spinner.usual_wait());
        let interval = settings.check_interval.min(left);
        if self.sleeps == 0 && usual < LONGEST_FUTEX_SLEEP / 2 {
            let least = if self.sleeps_briefly { PAST_A_TICK } else { SHORTEST_FUTEX_SLEEP };
            return end.sleep(Some((usual * 8).clamp(least, LONGEST_FUTEX_SLEEP).min(interval)));
        }
        // One late look finds what a peer has damaged without a wake-up.
        let looks_again = self.sleeps <= 1 && usual < settings.check_interval;
        let timeout = if looks_again { interval } else { settings.idle_sleep().min(left) };
        if !link.sleep_on_socket(Some(end), crate::buffer::tidy().map_or(timeout, |due| due.min(timeout))) {
            end.sleep(Some(interval).filter(|&interval| interval != Duration::MAX));
            link.check_if_due();
        }
    }

    /// Returns when it is worth looking for the listener's hello again.
    #[cold]
    pub(super) fn wait_for_hello(&mut self, link: &Link, deadline: &mut Deadline) -> Result<()> {
        let left = deadline.limit(link.settings().idle_sleep())?;
        if !std::mem::replace(&mut self.has_spun_for_hello, true) && !left.is_zero() {
            let listener = Peer { owes_answer: true, was_woken: true };
            Spinner::new(link.settings().spin).spin(listener, left, || link.may_have_hello());
            return Ok(());
        }
        if !link.sleep_on_socket(None, left) {
            // Bounded, because the receiving half may take the hello off the socket before this poll sees it.
            socket::wait_readable([link.as_fd()], left.min(Duration::from_millis(50)));
        }
        link.settings().check_interrupt()
    }
}
