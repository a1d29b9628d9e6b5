//! Reading the socket: records, and the hang-up that tells of a close or a death.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::hello::{self, Outbox};
use super::state::{Link, ROLES, State};
use crate::error::{Error, Result};
use crate::ring::header::{CLOSED, FREE, Role};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::socket;
use crate::transport::socket::record::{Record, refused};
use crate::transport::socket::routes::{PeerWaker, Watcher};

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
            ROLES.into_iter().for_each(|role| self.repeat_ending(role));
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
        if self.read_socket(state) {
            state.watcher.iter().for_each(Watcher::schedule);
        }
    }

    /// True if it took a nudge, which an event loop that has not seen it yet must be told of.
    pub(super) fn read_socket(&self, state: &mut State) -> bool {
        if let Some(sleeper) = &mut state.sleeper {
            sleeper.owes_check = true;
            return false;
        }
        if state.failure.is_some() {
            return false;
        }
        let (status, mut found) = (socket::status(self.as_fd()), Found::default());
        state.is_blocked = status.readable;
        if status.readable && self.may_read_socket(state) {
            if let Err(error) = self.read_records(state, None, &mut found) {
                self.fail_locked(state, error);
                return false;
            }
        }
        if status.hung_up && state.failure.is_none() {
            state.failure = Some(self.cause_of_hang_up());
        }
        if status.hung_up || found.news {
            self.post_event_to_self(state);
        }
        found.nudge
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

    /// Handles records. It stops at descriptors, which wait on the socket until their frame is read; with
    /// `wanted`, it passes over those of any other position.
    fn read_records(&self, state: &mut State, wanted: Option<u64>, found: &mut Found) -> Result<()> {
        // Bounded by what the socket can hold ahead of a wanted record.
        for _ in 0..if wanted.is_some() { 1 << 16 } else { RECORDS_PER_CHECK } {
            let (record, may_have_fds) = match Record::peek(self.as_fd()) {
                Err(Error::WouldBlock | Error::Closed) => {
                    state.is_blocked = false;
                    break;
                }
                peeked => peeked?,
            };
            match record {
                first if self.outbox.get().is_none() => self.take_hello(state, first, may_have_fds)?,
                Record::Descriptors { position }
                    if wanted.is_none() && self.remove_standing_record(state, position) =>
                {
                    continue;
                }
                Record::Descriptors { position } if wanted.is_none_or(|wanted| wanted == position) => break,
                Record::Nudge { asks } => {
                    Record::skip(self.as_fd(), may_have_fds);
                    found.nudge = true;
                    if asks {
                        self.answer_request_for_route(state);
                    }
                    continue;
                }
                record => self.handle_record(state, record, may_have_fds)?,
            }
            found.news = true;
        }
        Ok(())
    }

    fn take_hello(&self, state: &mut State, record: Record, may_have_fds: bool) -> Result<()> {
        let hello = record.into_hello()?;
        self.purpose.check_peer(hello.purpose)?;
        state.peer_purpose = Some(hello.purpose);
        let end =
            hello::take_answer(self.as_fd(), self.settings(), (hello, may_have_fds), state.offer.take())?;
        self.set_outbox(state, Outbox::new(end, hello, self.max_message_size()))
    }

    fn handle_record(&self, state: &mut State, record: Record, may_have_fds: bool) -> Result<()> {
        let (socket, backing) = (self.as_fd(), self.settings().backing);
        let (route, waker) = match record {
            Record::Hello(_) => return Err(Error::Protocol("a second hello".into())),
            Record::TokenRoute(route, token) => {
                let sender =
                    Record::take_fds(socket).and_then(|fds| self.context.peer_reactors().adopt(fds, backing));
                (route, sender.map(|sender| PeerWaker::Token(sender, token)))
            }
            Record::EventfdRoute(route) => {
                (route, Record::take_fds(socket).and_then(|[fd]| Doorbell::adopt(fd)).map(PeerWaker::Eventfd))
            }
            other => {
                Record::skip(socket, may_have_fds);
                match other {
                    Record::Refusal(reason) => drop(state.failure.get_or_insert(refused(&reason))),
                    Record::Finished => drop(self.inbox.close(Role::Producer)),
                    _ => {}
                }
                return Ok(());
            }
        };
        match waker {
            Ok(waker) => state.peer_route = Some((route, waker)),
            // The record could not be removed.
            Err(why @ Error::Refused(_)) => return Err(why),
            // Not fatal even if it looks hostile: another of the reactor's peers may have damaged it.
            Err(why) => tracing::warn!(%why, "waking the peer through its socket instead"),
        }
        Ok(())
    }

    /// Hands the descriptors of the frame at `position` to `import`. They stay on the socket if that fails,
    /// or if they are `standing` leases.
    pub(in crate::transport) fn with_descriptors<T>(
        &self,
        position: u64,
        standing: bool,
        import: impl FnOnce(Vec<OwnedFd>) -> Result<T>,
    ) -> Result<T> {
        let missing = || Error::Protocol("attachments came without their descriptors".into());
        let (mut state, mut found) = (self.state.lock(), Found::default());
        // The record has woken a thread that sleeps on the socket, and keeps it from sleeping there again.
        while state.sleeper.is_some() {
            if !socket::status(self.as_fd()).readable {
                return Err(missing());
            }
            drop(state);
            std::thread::sleep(Duration::from_micros(20));
            state = self.state.lock();
        }
        self.read_records(&mut state, Some(position), &mut found)?;
        if found.news || found.nudge {
            self.post_event_to_self(&state);
        }
        if !matches!(Record::peek(self.as_fd()), Ok((Record::Descriptors { position: next }, _)) if next == position)
        {
            return Err(missing());
        }
        let imported = import(self.copy_descriptors()?)?;
        state.claim.inspect(|&claim| self.announce_reader(claim));
        if standing {
            self.leave_record(position);
        } else {
            Record::discard(self.as_fd());
        }
        // Records that waited behind this one have had their edge already.
        self.check_locked(&mut state);
        Ok(imported)
    }
}

/// What a read of the socket brought.
#[derive(Default)]
struct Found {
    /// A wake-up, whose news is in the rings.
    nudge: bool,
    /// Any other record.
    news: bool,
}
