//! A thread's long sleep: on the socket, which tells it of a death at once and so needs no timer.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::state::{Link, Sleeper};
use crate::ring::end::End;
use crate::ring::header::{Header, Role};
use crate::ring::wait::Route;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::socket;
use crate::sys::shim::Shared;
use crate::transport::socket::record::Record;
use crate::waiting::Peer;

/// A process cannot write to its own end's socket. So this is how late a sleeper can learn that another holder of
/// its end has shut it or taken it over.
const LONGEST_SLEEP_ON_A_PAIR: Duration = Duration::from_secs(10);

/// What a receiver had sent, and when it had last woken the peer, as its last wait began.
#[derive(Default)]
pub(crate) struct LastSent {
    position: u64,
    woken_at: u32,
}

impl Link {
    /// Sleeps until there is news for `end`, or without one, the listener's hello; or until a signal or the
    /// timeout. False if this thread cannot sleep on the socket now.
    pub(in crate::transport) fn sleep_on_socket(&self, end: Option<&End>, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        if state.sleeper.is_some() || !self.can_rely_on_nudges(&state, end.map_or(Role::Producer, End::role))
        {
            return false;
        }
        let timeout = if self.is_portable() { timeout.min(LONGEST_SLEEP_ON_A_PAIR) } else { timeout };
        // The usual case takes few system calls: the sleep itself will tell of a hang-up.
        if state.watcher.is_none() && self.outbox.get().is_some() && Record::drain_lone_nudge(self.as_fd()) {
            state.is_blocked = false;
        } else {
            self.check_locked(&mut state);
        }
        let has_news =
            end.map_or(self.outbox.get().is_some() || state.shut[Role::Producer as usize], End::has_news);
        if has_news || state.failure.is_some() {
            return true;
        }
        let (Ok(doorbell), false) =
            (self.has_shutdown_handle.load(Relaxed).then(Doorbell::silent).transpose(), state.is_blocked)
        else {
            return false;
        };
        let doorbell = doorbell.map(Arc::new);
        state.sleeper = Some(Sleeper { doorbell: doorbell.clone(), owes_check: false });
        drop(state);
        // The announcement is never withdrawn, since by then it may be that of a pair's next holder.
        if end.is_none_or(|end| end.arm(Route::SOCKET)) {
            match &doorbell {
                Some(doorbell) => socket::wait_readable([self.as_fd(), doorbell.as_fd()], timeout),
                None => socket::wait_readable([self.as_fd()], timeout),
            }
        }
        let mut state = self.state.lock();
        // A nudge that brought news stays on the socket until the next sleep, so the news is not kept waiting.
        if state.sleeper.take().is_some_and(|sleeper| sleeper.owes_check) || !end.is_some_and(End::has_news) {
            self.check_locked(&mut state);
        } else {
            // The peer has just shown that it lives, so the answer need not look.
            self.postpone_check();
        }
        true
    }

    /// From now on a shutdown by another thread also ends a sleep on the socket.
    pub(in crate::transport) fn expect_shutdowns(&self) {
        self.has_shutdown_handle.store(true, Relaxed);
    }

    /// Whether the listener has signalled its hello, which takes no system call to see.
    pub(in crate::transport) fn may_have_hello(&self) -> bool {
        // Relaxed: a hint to read the socket.
        self.inbox.side(Role::Consumer).state.events.load(Relaxed) != 0
    }

    /// Whether a receiver's side has sent anything since `last`, so that it now waits for something new.
    pub(in crate::transport) fn has_sent_since(&self, last: &LastSent, role: Role) -> bool {
        // Relaxed: a hint.
        let position = |outbox: &Shared<Header>| outbox.side(Role::Producer).cursor.position.load(Relaxed);
        role == Role::Consumer && self.outbox.get().is_some_and(|outbox| position(outbox) != last.position)
    }

    /// When the peer last woke the receiver, by its own word.
    #[cfg(feature = "tokio")]
    pub(crate) fn woken_at(&self) -> u32 {
        // Relaxed: a hint.
        self.inbox.side(Role::Consumer).state.woken_at.load(Relaxed)
    }

    /// What this side has done to the peer since `last`.
    pub(crate) fn peer_since(&self, last: &mut LastSent) -> Peer {
        let Some(outbox) = self.outbox.get() else { return Peer::default() };
        // Relaxed: both are hints.
        let now = LastSent {
            position: outbox.side(Role::Producer).cursor.position.load(Relaxed),
            woken_at: outbox.side(Role::Consumer).state.woken_at.load(Relaxed),
        };
        let before = std::mem::replace(last, now);
        Peer { owes_answer: last.position != before.position, was_woken: last.woken_at != before.woken_at }
    }
}
