//! What the two halves of a connection share: the socket, and the news that comes over it.
//!
//! Whoever learns something (a hello, a hang-up, a local close) records it here and knocks on this
//! side's two ring ends. So a half needs one load per message to know that all is well.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use super::context::Member;
use super::record::Record;
use super::routes::{PeerWaker, Watcher};
use super::settings::Settings;
use super::{Context, handshake};
use crate::error::{Error, Result};
use crate::reactor::Token;
use crate::reactor::handle::{Handle, Handler};
use crate::ring::Ring;
use crate::ring::end::{End, Router};
use crate::ring::header::{CLOSED, FREE, Header, Role};
use crate::ring::wait::Route;
use crate::sys::clock::coarse_millis;
use crate::sys::doorbell::Doorbell;
use crate::sys::fork::{PrivateFd, Process};
use crate::sys::per_process::PerProcess;
use crate::sys::shim::Shared;
use crate::sys::socket::{self, Credentials};

const ROLES: [Role; 2] = [Role::Producer, Role::Consumer];
/// A peer that floods the socket gets no more than this at a time.
const RECORDS_PER_CHECK: usize = 64;
const NEVER: u64 = u64::MAX;

pub(super) enum Socket {
    Private(PrivateFd),
    /// An end of a pair, which keeps its descriptors so that it can be handed over.
    Portable {
        socket: OwnedFd,
        inbox: Ring,
        outbox: Ring,
        _farewell: Farewell,
    },
}

/// Knocks on the peer once the socket before it has closed, so that it looks for the hang-up now.
pub(super) struct Farewell {
    pub(super) inbox: Shared<Header>,
    pub(super) outbox: Shared<Header>,
}

impl Drop for Farewell {
    fn drop(&mut self) {
        // No route is needed: a peer in a reactor watches the socket.
        self.inbox.side(Role::Producer).knock_on_thread();
        self.outbox.side(Role::Consumer).knock_on_thread();
    }
}

/// The peer's inbox, from its hello until the sender takes it.
pub(super) struct Outbox {
    pub(super) end: End,
    pub(super) max_message_size: u64,
}

pub(crate) struct Link {
    pub(super) socket: Socket,
    context: Context,
    process: Process,
    credentials: Credentials,
    inbox: Shared<Header>,
    outbox: OnceLock<Shared<Header>>,
    /// Relaxed, as is `route`: each is a value on its own.
    next_check: AtomicU64,
    route: AtomicU32,
    state: PerProcess<State>,
}

#[derive(Default)]
struct State {
    offered: Option<Outbox>,
    /// Why the connection is over.
    failure: Option<Error>,
    /// The roles that this side has closed.
    shut: [bool; 2],
    /// This process's name in the rings of a pair.
    claim: Option<u64>,
    peer_route: Option<(Route, PeerWaker)>,
    watcher: Option<Watcher>,
}

impl Link {
    /// The only holder that an ordinary connection's roles ever have.
    pub(super) const ORDINARY_CLAIM: u64 = CLOSED + 1;

    pub(super) fn new(
        context: &Context,
        socket: Socket,
        inbox: &End,
        outbox: Option<Outbox>,
    ) -> Result<Arc<Self>> {
        let link = Arc::new(Self {
            credentials: socket::credentials(socket.as_fd())?,
            socket,
            context: context.clone(),
            process: Process::current(),
            inbox: inbox.header().clone(),
            outbox: OnceLock::new(),
            next_check: AtomicU64::new(0),
            route: AtomicU32::new(0),
            state: PerProcess::new(),
        });
        link.postpone_check();
        if let Some(outbox) = outbox {
            link.offer(&mut link.state.lock(), outbox)?;
        }
        context.enrol(Arc::downgrade(&link) as Weak<dyn Member>)?;
        Ok(link)
    }

    pub(crate) fn context(&self) -> &Context {
        &self.context
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        self.context.settings()
    }

    pub(crate) fn credentials(&self) -> Credentials {
        self.credentials
    }

    pub(super) fn is_portable(&self) -> bool {
        matches!(self.socket, Socket::Portable { .. })
    }

    pub(crate) fn check_process(&self) -> Result<()> {
        if self.is_portable() { Ok(()) } else { self.process.check() }
    }

    /// The ring in which this side has `role`.
    fn ring(&self, role: Role) -> Option<&Shared<Header>> {
        if role == Role::Consumer { Some(&self.inbox) } else { self.outbox.get() }
    }

    /// Changes whenever there is news for `role`. `None` before the hello.
    #[cfg(feature = "tokio")]
    pub(crate) fn news(&self, role: Role) -> Option<(u64, u32)> {
        // Relaxed: a hint, after which the half loads both again.
        self.ring(role).map(|ring| {
            (ring.side(role.other()).cursor.load(Relaxed), ring.side(role).state.knocks.load(Relaxed))
        })
    }

    fn offer(&self, state: &mut State, mut outbox: Outbox) -> Result<()> {
        self.outbox.set(outbox.end.header().clone()).map_err(|_| Error::Protocol("a second hello".into()))?;
        if !self.is_portable() && !state.shut[Role::Producer as usize] {
            let held = |_| Error::Protocol("the peer's inbox has a producer already".into());
            outbox.end.claim(Self::ORDINARY_CLAIM).map_err(held)?;
        }
        state.offered = Some(outbox);
        Ok(())
    }

    pub(super) fn take_outbox(&self) -> Option<Outbox> {
        self.state.lock().offered.take()
    }

    /// Why this side cannot go on in `role`: it closed the role itself, or the connection is over.
    pub(super) fn verdict(&self, role: Role) -> Verdict {
        let state = self.state.lock();
        match &state.failure {
            _ if state.shut[role as usize] => Verdict::Shut,
            Some(failure) => Verdict::Over(failure.clone()),
            None => Verdict::Open,
        }
    }

    fn claim(state: &mut State) -> u64 {
        *state.claim.get_or_insert_with(|| uuid::Uuid::new_v4().as_u64_pair().0 | Self::ORDINARY_CLAIM)
    }

    /// Whether another process has taken a pair's end since this one used it.
    pub(super) fn has_lost(&self, end: &End) -> bool {
        self.is_portable()
            && ![CLOSED, Self::claim(&mut self.state.lock())].contains(&end.own_side().holder())
    }

    /// Makes this process the holder of a pair's end. True if it was not before.
    pub(super) fn take_over(&self, end: &mut End) -> Result<bool> {
        let claim = Self::claim(&mut self.state.lock());
        if !self.is_portable() || end.own_side().holder() == claim {
            return Ok(false);
        }
        end.take_over(claim).map(|()| true)
    }

    /// Gives up a pair's role without closing it, so that the peer will not take our exit for a death.
    pub(super) fn release(&self, role: Role) {
        if let (true, Some(ring)) = (self.is_portable(), self.ring(role)) {
            ring.side(role).release(Self::claim(&mut self.state.lock()));
        }
    }

    /// Closes one direction, for every holder of this end.
    pub(crate) fn shut(&self, role: Role) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.shut[role as usize], true) {
            return;
        }
        let route = match self.ring(role) {
            Some(ring) => ring.close(role),
            None => {
                let _ = Record::Finished.send(self.as_fd(), &[]);
                None
            }
        };
        self.knock_on_self(&state);
        drop(state);
        route.inspect(|&route| self.wake(route));
    }

    /// Ends the connection because of `error`, tells the peer why, and returns the error.
    pub(super) fn fail(&self, error: Error) -> Error {
        self.fail_locked(&mut self.state.lock(), error.clone());
        error
    }

    fn fail_locked(&self, state: &mut State, error: Error) {
        if state.failure.is_none() {
            tracing::debug!(%error, "a connection failed");
            Record::refuse(self.as_fd(), &error);
            socket::shutdown(self.as_fd());
            state.failure = Some(error);
            self.knock_on_peer();
            self.knock_on_self(state);
        }
    }

    /// Follows a record or a hang-up, which a peer in a reactor sees without a route.
    pub(super) fn knock_on_peer(&self) {
        for role in ROLES {
            self.ring(role).inspect(|ring| ring.side(role.other()).knock_on_thread());
        }
    }

    fn knock_on_self(&self, state: &State) {
        for role in ROLES {
            let _ = self.ring(role).map(|ring| ring.side(role).knock());
        }
        state.watcher.iter().for_each(Watcher::schedule);
    }

    /// As [`Link::check`], but at most twice in a check interval.
    #[inline]
    pub(crate) fn check_if_due(&self) {
        let due = self.next_check.load(Relaxed);
        if due != NEVER && coarse_millis() >= due {
            self.check();
        }
    }

    /// For a face whose reactor always watches the socket, so that no send needs to look at it.
    pub(super) fn stop_periodic_checks(&self) {
        self.next_check.store(NEVER, Relaxed);
    }

    fn postpone_check(&self) {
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

    fn check_locked(&self, state: &mut State) {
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
            self.knock_on_self(state);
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
                    return Err(handshake::not_a_hello(&record));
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
                return self.offer(state, handshake::take_hello(socket, self.settings(), max_message_size)?);
            }
            Record::TokenRoute(route, token) => {
                let remote =
                    Record::take_fds(socket).and_then(|fds| self.context.peer_reactors().adopt(fds, backing));
                (route, remote.map(|remote| PeerWaker::Token(remote, token)))
            }
            Record::EventfdRoute(route) => {
                (route, Record::take_fds(socket).and_then(|[fd]| Doorbell::adopt(fd)).map(PeerWaker::Eventfd))
            }
            plain => {
                Record::discard(socket);
                match plain {
                    Record::Refusal(reason) => drop(state.failure.get_or_insert(handshake::refused(&reason))),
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
    pub(super) fn with_descriptors<T>(
        &self,
        position: u64,
        import: impl FnOnce(Vec<OwnedFd>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        if self.read_records(&mut state, Some(position))? > 0 {
            self.knock_on_self(&state);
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

    /// Puts the connection into a reactor. `handler` must call [`Link::check`] for `Cause::Socket`.
    pub(crate) fn watch(&self, handle: &Arc<Handle>, handler: Arc<dyn Handler>) -> Result<Token> {
        self.check_process()?;
        self.unwatch();
        let (watcher, token) = Watcher::new(handle, handler, self.as_fd(), self.settings().wake)?;
        self.install(&mut self.state.lock(), watcher);
        Ok(token)
    }

    /// Has all news ring an eventfd, the same for both halves, with no reactor. The caller watches the
    /// socket too, and calls [`Link::check`] for each of its edges.
    #[cfg(feature = "mio")]
    pub(crate) fn watch_directly(&self) -> Result<Arc<Doorbell>> {
        self.check_process()?;
        let mut state = self.state.lock();
        if let Some(eventfd) = state.watcher.as_ref().and_then(Watcher::direct_eventfd) {
            return Ok(eventfd);
        }
        let eventfd = Arc::new(Doorbell::new()?);
        let old = state.watcher.take();
        self.install(&mut state, Watcher::direct(eventfd.clone()));
        drop(state);
        if let Some(old) = old {
            old.leave(self.as_fd());
        }
        Ok(eventfd)
    }

    fn install(&self, state: &mut State, watcher: Watcher) {
        self.route.store(watcher.route.id(), Relaxed);
        state.watcher.insert(watcher).describe_to_peer(self.as_fd());
        self.check_locked(state);
    }

    /// Takes the connection out of its reactor, which drops the handler.
    pub(crate) fn unwatch(&self) {
        let watcher = self.state.lock().watcher.take();
        if let Some(watcher) = watcher {
            watcher.leave(self.as_fd());
        }
    }

    /// What a half announces while it waits in the reactor.
    pub(super) fn route(&self) -> Route {
        Route::new(self.route.load(Relaxed))
    }
}

/// See [`Link::verdict`].
pub(super) enum Verdict {
    Open,
    Shut,
    Over(Error),
}

impl Router for Link {
    fn wake(&self, route: Route) {
        let mut state = self.state.lock();
        if state.peer_route.as_ref().is_none_or(|(known, _)| *known != route) {
            self.check_locked(&mut state);
        }
        match &state.peer_route {
            Some((known, waker)) if *known == route => waker.wake(),
            _ => drop(Record::Nudge.send(self.as_fd(), &[])),
        }
    }
}

impl Member for Link {
    fn close(&self) {
        ROLES.into_iter().for_each(|role| self.shut(role));
        socket::shutdown(self.as_fd());
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.unwatch();
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Private(socket) => socket.as_fd(),
            Self::Portable { socket, .. } => socket.as_fd(),
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
