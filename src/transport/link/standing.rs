//! The record of leases that a pair's reader leaves on the socket, for later messages and later readers.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;

use super::state::{Link, State};
use crate::buffer::StandingLeases;
use crate::error::Result;
use crate::ring::header::{Role, Standing};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::untrusted::UntrustedFd;
use crate::transport::socket::record::Record;

/// How many milliseconds a record stays. Meanwhile it counts against the user's descriptors in flight, and
/// keeps this side from sleeping on the socket.
pub(in crate::transport) const STANDS_FOR: u64 = 250;

impl Link {
    fn standing(&self) -> &Standing {
        &self.inbox.side(Role::Consumer).state.standing
    }

    /// Tells senders that the reader with this claim leaves records. Zero takes that back.
    pub(super) fn announce_reader(&self, claim: u64) {
        self.standing().reader.store(claim, Relaxed);
    }

    /// Tells senders that the record at `position` was read, and stays.
    pub(super) fn leave_record(&self, position: u64) {
        self.standing().since.store(coarse_millis(), Relaxed);
        self.standing().record.store(position.wrapping_add(1), Relaxed);
    }

    /// Copies of the descriptors in the record that an earlier read has left, if there is one.
    pub(in crate::transport) fn standing_descriptors(&self) -> Result<Option<Vec<OwnedFd>>> {
        let _state = self.state.lock();
        let is_there = matches!(Record::peek(self.as_fd()), Ok((Record::Descriptors { .. }, _)));
        (self.is_portable() && is_there).then(|| self.copy_descriptors()).transpose()
    }

    /// The record on the socket holds them too, so closing these is no last close.
    pub(super) fn copy_descriptors(&self) -> Result<Vec<OwnedFd>> {
        Ok(Record::peek_fds(self.as_fd())?.into_iter().map(UntrustedFd::trust).collect())
    }

    /// Removes the next record, if it was left there, is old or in the way of others, and no message needs it.
    pub(super) fn remove_standing_record(&self, state: &State, position: u64) -> bool {
        // Relaxed: this process wrote it, since it owns the socket.
        let was_read = position < self.inbox.side(Role::Consumer).cursor.position.load(Relaxed);
        if !(self.is_portable() && self.owns_socket(state) && was_read) {
            return false;
        }
        let is_fresh = coarse_millis().abs_diff(self.standing().since.load(Relaxed)) < STANDS_FOR;
        if is_fresh && self.standing().record.load(Relaxed) != 0 && Record::is_last(self.as_fd()) {
            return false;
        }
        // First, so that a busy sender moves on to new leases, and these come to be idle.
        self.standing().record.store(0, Relaxed);
        let Ok(fds) = Record::peek_fds(self.as_fd()) else { return false };
        let is_closed = StandingLeases::close(&fds);
        if is_closed {
            Record::discard(self.as_fd());
        }
        is_closed
    }

    /// Removes the record now if it can, as the reader gives up its role.
    pub(super) fn remove_standing_record_now(&self, state: &State) {
        if self.owns_socket(state) && self.standing().record.swap(0, Relaxed) != 0 {
            if let Ok((Record::Descriptors { position }, _)) = Record::peek(self.as_fd()) {
                self.remove_standing_record(state, position);
            }
        }
    }
}
