//! Reading the socket: records, and the hang-up that tells of a close or a death.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;

use super::hello;
use super::state::{Link, ROLES, RoleState, State};
use crate::error::{Error, Result};
use crate::ring::header::{CLOSED, FREE, Role};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::socket;
use crate::transport::socket::record::Record;
use crate::transport::socket::routes::PeerWaker;

/// A peer that floods the socket gets no more than this at a time.
const RECORDS_PER_CHECK: usize = 64;
const NEVER: u64 = u64::MAX;

impl Link {
    /// As [`Link::check`], but at most twice in a check interval.
    #[inline]
    pub(crate) fn check_if_due(&self) {
        let due = self.next_check.load(Relaxed);
        if due != NEVER && coarse_millis() >= due {
            self.check();
            self.repeat_last_events();
        }
    }

    /// Knocks again on each half that cannot go on, since the peer can erase a knock before it is heard.
    #[cold]
    pub(crate) fn repeat_last_events(&self) {
        for role in ROLES.into_iter().filter(|&role| !matches!(self.role_state(role), RoleState::Open)) {
            self.ring(role).inspect(|ring| ring.side(role).post_event_to_thread());
        }
    }

    /// For a face whose reactor always watches the socket, so that no send needs to look at it.
    pub(in crate::transport) fn stop_periodic_checks(&self) {
        self.next_check.store(NEVER, Relaxed);
    }

    pub(super) fn postpone_check(&self) {
        let half = u64::try_from(self.settings().check_interval.as_millis() / 2).unwrap_or(u64::MAX);
        let later = coarse_millis().saturating_add(half);
        self.next_check.fetch_max(later, Relaxed);
    }

    /// Reads the socket's news.
    #[cold]
    pub(crate) fn check(&self) {
        self.postpone_check();
        if self.check_process().is_ok() {
            self.check_locked(&mut self.state.lock());
        }
    }

    pub(super) fn check_locked(&self, state: &mut State) {
        if state.failure.is_some() {
            return;
        }
        let status = socket::status(self.as_fd());
        let mut news = status.hung_up;
        if status.readable && self.may_read_socket(state) {
            match self.read_records(state, None) {
                Ok(count) => news |= count > 0,
                Err(error) => return self.fail_locked(state, error),
            }
        }
        if status.hung_up && state.failure.is_none() {
            state.failure = Some(self.cause_of_hang_up());
        }
        if news {
            self.post_event_to_self(state);
        }
    }

    /// Of the processes that hold one end of a pair, only the receiver may take records.
    fn may_read_socket(&self, state: &mut State) -> bool {
        !self.is_portable()
            || [FREE, CLOSED, Self::claim(state)].contains(&self.inbox.side(Role::Consumer).holder())
    }

    fn cause_of_hang_up(&self) -> Error {
        let holders = ROLES.map(|role| self.ring(role).map_or(FREE, |ring| ring.side(role.other()).holder()));
        let still_held = holders.iter().any(|&holder| holder > CLOSED);
        if still_held || !(self.is_portable() || holders.contains(&CLOSED)) {
            Error::PeerDied
        } else {
            Error::Closed
        }
    }

    /// Handles records and returns how many. It stops at descriptors, which wait on the socket until
    /// their frame is read; with `wanted`, it passes over those of any other position.
    fn read_records(&self, state: &mut State, wanted: Option<u64>) -> Result<usize> {
        let socket = self.as_fd();
        // Bounded by what the socket can hold ahead of a wanted record.
        let most = if wanted.is_some() { 1 << 16 } else { RECORDS_PER_CHECK };
        for count in 0..most {
            let record = match Record::peek(socket) {
                Err(Error::WouldBlock | Error::Closed) => return Ok(count),
                Ok(record) if self.outbox.get().is_none() && !record.may_come_first() => {
                    return Err(hello::not_a_hello(&record));
                }
                Ok(Record::Descriptors { position }) if wanted.is_none_or(|wanted| wanted == position) => {
                    return Ok(count);
                }
                record => record?,
            };
            self.handle_record(state, record)?;
        }
        Ok(most)
    }

    fn handle_record(&self, state: &mut State, record: Record) -> Result<()> {
        let (socket, backing) = (self.as_fd(), self.settings().backing);
        let (route, waker) = match record {
            Record::Hello { max_message_size } => {
                return self.offer(state, hello::take_hello(socket, self.settings(), max_message_size)?);
            }
            Record::TokenRoute(route, token) => {
                let sender =
                    Record::take_fds(socket).and_then(|fds| self.context.peer_reactors().adopt(fds, backing));
                (route, sender.map(|sender| PeerWaker::Token(sender, token)))
            }
            Record::EventfdRoute(route) => {
                (route, Record::take_fds(socket).and_then(|[fd]| Doorbell::adopt(fd)).map(PeerWaker::Eventfd))
            }
            plain => {
                Record::discard(socket);
                match plain {
                    Record::Refusal(reason) => drop(state.failure.get_or_insert(hello::refused(&reason))),
                    Record::Nudge => {
                        state.watcher.iter().for_each(|watcher| watcher.describe_to_peer(socket))
                    }
                    Record::Finished => drop(self.inbox.close(Role::Producer)),
                    _ => {}
                }
                return Ok(());
            }
        };
        match waker {
            Ok(waker) => state.peer_route = Some((route, waker)),
            // Not fatal even if it looks hostile: another of the reactor's peers may have damaged it.
            Err(why) => tracing::warn!(%why, "waking the peer through its socket instead"),
        }
        Ok(())
    }

    /// Hands the descriptors of the frame at `position` to `import`. If that fails they stay on the socket.
    pub(in crate::transport) fn with_descriptors<T>(
        &self,
        position: u64,
        import: impl FnOnce(Vec<OwnedFd>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        if self.read_records(&mut state, Some(position))? > 0 {
            self.post_event_to_self(&state);
        }
        if Record::peek(self.as_fd()).ok() != Some(Record::Descriptors { position }) {
            return Err(Error::Protocol("attachments came without their descriptors".into()));
        }
        let imported = import(Record::peek_fds(self.as_fd())?)?;
        Record::discard(self.as_fd());
        // Records that waited behind this one have had their edge already.
        self.check_locked(&mut state);
        Ok(imported)
    }
}
