//! Which process holds an end of a pair.

use std::os::fd::BorrowedFd;

use super::state::{Link, Socket, State};
use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::header::{CLOSED, Role};
use crate::sys::fd::socket::{read_urgent_inline, status};

impl Link {
    pub(super) fn claim(state: &mut State) -> u64 {
        *state.claim.get_or_insert_with(|| crate::sys::random::uuid().as_u64_pair().0 | Self::ORDINARY_CLAIM)
    }

    /// Whether another process has taken a pair's end since this one used it.
    pub(in crate::transport) fn has_lost(&self, end: &End) -> bool {
        self.is_portable()
            && ![CLOSED, Self::claim(&mut self.state.lock())].contains(&end.own_side().holder())
    }

    /// Makes this process the holder of a pair's end. True if it was not before.
    pub(in crate::transport) fn take_over(&self, end: &mut End) -> Result<bool> {
        self.take_role(end, End::take_over)
    }

    /// As [`Link::take_over`], but it fails with `InUse` if another process holds the end.
    pub(in crate::transport) fn take_if_free(&self, end: &mut End) -> Result<bool> {
        self.take_role(end, End::claim)
    }

    fn take_role(&self, end: &mut End, take: fn(&mut End, u64) -> Result<()>) -> Result<bool> {
        let Socket::Portable { socket, .. } = &self.socket else { return Ok(false) };
        let claim = Self::claim(&mut self.state.lock());
        if end.own_side().holder() == claim {
            return Ok(false);
        }
        read_urgent_inline(&socket.get()?);
        let was_held = end.own_side().holder() > CLOSED;
        take(end, claim)?;
        if was_held {
            // The last holder may have died after it took the peer's announcement, and before it woke the peer.
            self.nudge();
        }
        if end.role() == Role::Consumer {
            self.announce_reader(claim);
        }
        Ok(true)
    }

    /// Gives up a pair's role without closing it, so that the peer will not take our exit for a death.
    pub(in crate::transport) fn release(&self, role: Role) {
        if let (true, Some(ring)) = (self.is_portable(), self.ring(role)) {
            let state = self.state.lock();
            if role == Role::Consumer {
                self.remove_standing_record_now(&state);
            }
            state.claim.inspect(|&claim| ring.side(role).release(claim));
        }
    }

    /// Whether the peer's socket has closed. It takes nothing from ours.
    pub(in crate::transport) fn has_hung_up(&self) -> bool {
        matches!(&self.socket, Socket::Portable { socket, .. } if socket.get().is_ok_and(|fd| status(fd).hung_up))
    }

    /// Whether a nudge for `role` is sure to reach this process. Another may begin to receive on a pair's end
    /// while this one sends.
    pub(super) fn can_rely_on_nudges(&self, state: &State, role: Role) -> bool {
        !self.is_portable() || role == Role::Consumer && self.owns_socket(state)
    }

    /// Whether no other process can be reading the socket.
    pub(super) fn owns_socket(&self, state: &State) -> bool {
        !self.is_portable() || state.claim == Some(self.inbox.side(Role::Consumer).holder())
    }

    /// The descriptors of a pair's end: the socket, then the inbox's header and data, then the outbox's.
    pub(in crate::transport) fn portable_fds(&self) -> Result<Vec<BorrowedFd<'_>>> {
        let Socket::Portable { socket, inbox, outbox, .. } = &self.socket else {
            return Err(Error::InvalidInput("only the ends of Connection::pair() can be handed over".into()));
        };
        // The next reader may be of release 0.1.0.
        self.announce_reader(0);
        Ok([socket.get()?].into_iter().chain(inbox.checked_fds()?).chain(outbox.checked_fds()?).collect())
    }
}
