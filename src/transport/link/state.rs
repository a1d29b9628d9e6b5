//! A link's state, and the ways in which it ends.

use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use super::hello::Outbox;
use crate::error::{Error, Result};
use crate::ring::end::{End, Router};
use crate::ring::header::{CLOSED, Header, Role};
use crate::ring::wait::Route;
use crate::ring::{Offer, Ring};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::socket::{self, Credentials, PeerSocket};
use crate::sys::process::fork::Process;
use crate::sys::process::per_process::PerProcess;
use crate::sys::shim::Shared;
use crate::transport::context::settings::Settings;
use crate::transport::context::{Closable, Context};
use crate::transport::socket::in_flight::InFlight;
use crate::transport::socket::purpose::Purpose;
use crate::transport::socket::record::Record;
use crate::transport::socket::routes::{PeerWaker, Watcher};

pub(super) const ROLES: [Role; 2] = [Role::Producer, Role::Consumer];

pub(in crate::transport) enum Socket {
    Private(PeerSocket),
    /// An end of a pair, which keeps its descriptors so that it can be handed over.
    Portable {
        socket: CheckedFd,
        inbox: Ring,
        outbox: Ring,
        _notice: HangUpNotice,
    },
}

/// Posts an event to the peer once the socket before it has closed, so that it looks for the hang-up now.
pub(in crate::transport) struct HangUpNotice {
    pub(in crate::transport) inbox: Shared<Header>,
    pub(in crate::transport) outbox: Shared<Header>,
}

impl Drop for HangUpNotice {
    fn drop(&mut self) {
        // No route is needed: a peer in a reactor watches the socket.
        self.inbox.side(Role::Producer).post_event_to_thread();
        self.outbox.side(Role::Consumer).post_event_to_thread();
    }
}

pub(crate) struct Link {
    pub(in crate::transport) socket: Socket,
    pub(super) context: Context,
    process: Process,
    credentials: Credentials,
    pub(super) purpose: Purpose,
    pub(super) inbox: Shared<Header>,
    pub(super) outbox: OnceLock<Shared<Header>>,
    /// Relaxed, as are the next four: each is a value on its own.
    pub(super) next_check: AtomicU64,
    /// What a half announces while it waits in an event loop.
    pub(super) route: AtomicU32,
    /// A role is shut, or the connection is over.
    has_ending: AtomicBool,
    pub(super) needs_sweeps: AtomicBool,
    /// Another thread may shut a role while its half waits.
    pub(super) has_shutdown_handle: AtomicBool,
    pub(super) state: PerProcess<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// A client's, until the listener answers.
    pub(super) offer: Option<Offer>,
    outbox: Option<Outbox>,
    pub(super) peer_purpose: Option<Purpose>,
    /// Why the connection is over.
    pub(super) failure: Option<Error>,
    /// The roles that this side has closed.
    pub(super) shut: [bool; 2],
    /// This process's name in the rings of a pair.
    pub(super) claim: Option<u64>,
    pub(super) peer_route: Option<(Route, PeerWaker)>,
    pub(super) nudges_sent: u32,
    pub(super) watcher: Option<Watcher>,
    /// The watcher's route has been sent.
    pub(super) is_described: bool,
    /// The peer is of a release that expects a route without asking.
    pub(super) peer_expects_route: bool,
    /// Records wait that this side cannot take now, so nudges may fill the socket behind them.
    pub(super) is_blocked: bool,
    /// The rings' progress at the last sweep.
    pub(super) swept_at: u64,
    /// The one thread that sleeps on the socket. No other reads it meanwhile, which could take its wake-up.
    pub(super) sleeper: Option<Sleeper>,
}

pub(super) struct Sleeper {
    pub(super) doorbell: Option<Arc<Doorbell>>,
    /// Another thread has left it a look at the socket.
    pub(super) owes_check: bool,
}

/// How far a link is as it is made.
pub(in crate::transport) enum Opening {
    /// A client's, which awaits the listener's hello.
    Connecting(Option<Offer>),
    Accepted {
        outbox: Outbox,
        peer_purpose: Purpose,
        peer_expects_route: bool,
    },
    Paired(Outbox),
}

impl Link {
    /// The only holder that an ordinary connection's roles ever have.
    pub(in crate::transport) const ORDINARY_CLAIM: u64 = CLOSED + 1;

    pub(in crate::transport) fn new(
        context: &Context,
        (socket, credentials): (Socket, Credentials),
        purpose: Purpose,
        inbox: &End,
        opening: Opening,
    ) -> Result<Arc<Self>> {
        let link = Arc::new(Self {
            credentials,
            purpose,
            socket,
            context: context.clone(),
            process: Process::current(),
            inbox: inbox.header().clone(),
            outbox: OnceLock::new(),
            next_check: AtomicU64::new(0),
            route: AtomicU32::new(Route::SOCKET.id()),
            has_ending: AtomicBool::new(false),
            needs_sweeps: AtomicBool::new(false),
            has_shutdown_handle: AtomicBool::new(false),
            state: PerProcess::new(),
        });
        link.postpone_check();
        let mut state = link.state.lock();
        match opening {
            Opening::Connecting(offer) => state.offer = offer,
            Opening::Accepted { outbox, peer_purpose, peer_expects_route } => {
                (state.peer_purpose, state.peer_expects_route) = (Some(peer_purpose), peer_expects_route);
                link.set_outbox(&mut state, outbox)?;
            }
            Opening::Paired(outbox) => link.set_outbox(&mut state, outbox)?,
        }
        drop(state);
        context.close_with_context(Arc::downgrade(&link) as Weak<dyn Closable>)?;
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

    /// `None` before the listener's hello.
    pub(crate) fn peer_purpose(&self) -> Option<Purpose> {
        self.state.lock().peer_purpose
    }

    pub(in crate::transport) fn max_message_size(&self) -> u64 {
        self.purpose.sizes(0, self.settings().max_message_size).1
    }

    pub(in crate::transport) fn is_portable(&self) -> bool {
        matches!(self.socket, Socket::Portable { .. })
    }

    pub(crate) fn check_process(&self) -> Result<()> {
        if self.is_portable() { Ok(()) } else { self.process.check() }
    }

    /// The ring in which this side has `role`.
    pub(super) fn ring(&self, role: Role) -> Option<&Shared<Header>> {
        if role == Role::Consumer { Some(&self.inbox) } else { self.outbox.get() }
    }

    /// Changes whenever there is news for `role`. `None` before the hello.
    #[cfg(feature = "tokio")]
    pub(crate) fn news(&self, role: Role) -> Option<(u64, u32)> {
        // Relaxed: a hint, after which the half loads both again.
        self.ring(role).map(|ring| {
            (
                ring.side(role.other()).cursor.position.load(Relaxed),
                ring.side(role).state.events.load(Relaxed),
            )
        })
    }

    pub(super) fn set_outbox(&self, state: &mut State, mut outbox: Outbox) -> Result<()> {
        self.outbox.set(outbox.end.header().clone()).map_err(|_| Error::Protocol("a second hello".into()))?;
        if !self.is_portable() && !state.shut[Role::Producer as usize] {
            let held = |_| Error::Protocol("the peer's inbox has a producer already".into());
            outbox.end.claim(Self::ORDINARY_CLAIM).map_err(held)?;
        }
        state.outbox = Some(outbox);
        Ok(())
    }

    pub(in crate::transport) fn take_outbox(&self) -> Option<Outbox> {
        self.state.lock().outbox.take()
    }

    /// Why this side cannot go on in `role`: it closed the role itself, or the connection is over.
    pub(in crate::transport) fn role_state(&self, role: Role) -> RoleState {
        let state = self.state.lock();
        match &state.failure {
            _ if state.shut[role as usize] => RoleState::Shut,
            Some(failure) => RoleState::Over(failure.clone()),
            None => RoleState::Open,
        }
    }

    /// What follows the last message, once that is known.
    pub(crate) fn ending(&self) -> Option<Error> {
        match self.role_state(Role::Consumer) {
            RoleState::Open => None,
            RoleState::Shut => Some(Error::Closed),
            RoleState::Over(failure) => Some(failure),
        }
    }

    /// Call it before `role` waits. If it cannot go on, it is told again, since the peer can erase an event.
    #[inline]
    pub(crate) fn repeat_ending(&self, role: Role) {
        if self.has_ending.load(Relaxed) && !matches!(self.role_state(role), RoleState::Open) {
            self.ring(role).inspect(|ring| ring.side(role).post_event_to_thread());
        }
    }

    /// Closes both directions and the socket, for every holder of this end.
    pub(crate) fn hang_up(&self) {
        ROLES.into_iter().for_each(|role| self.shut(role));
        socket::shutdown(self.as_fd());
    }

    /// True while the listener has neither answered nor gone, and this side still means to send.
    pub(crate) fn awaits_hello(&self) -> bool {
        // The state comes first: its lock orders this after whoever read the socket.
        matches!(self.role_state(Role::Producer), RoleState::Open) && self.outbox.get().is_none()
    }

    pub(crate) fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.check_process()?;
        if how != Shutdown::Read {
            self.shut(Role::Producer);
        }
        if how != Shutdown::Write {
            self.shut(Role::Consumer);
        }
        Ok(())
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
                // A listener that has not sent its hello yet will look at the socket after it has.
                self.check_locked(&mut state);
                self.post_event_to_peer();
                None
            }
        };
        self.post_event_to_self(&state);
        state
            .sleeper
            .iter()
            .flat_map(|sleeper| &sleeper.doorbell)
            .for_each(|doorbell| doorbell.ring_for_good());
        drop(state);
        route.inspect(|&route| self.wake(route));
    }

    /// Ends the connection because of `error`, tells the peer why, and returns the error.
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.fail_locked(&mut self.state.lock(), error.clone());
        error
    }

    pub(super) fn fail_locked(&self, state: &mut State, error: Error) {
        if state.failure.is_none() {
            tracing::debug!(%error, "a connection failed");
            Record::refuse(self.as_fd(), &error);
            socket::shutdown(self.as_fd());
            state.failure = Some(error);
            self.post_event_to_peer();
            self.post_event_to_self(state);
        }
    }

    /// Follows a record or a hang-up, which a peer in a reactor sees without a route.
    pub(in crate::transport) fn post_event_to_peer(&self) {
        for role in ROLES {
            self.ring(role).inspect(|ring| ring.side(role.other()).post_event_to_thread());
        }
    }

    pub(super) fn post_event_to_self(&self, state: &State) {
        self.has_ending.store(state.failure.is_some() || state.shut.contains(&true), Relaxed);
        // A route stays announced, since it may be that of another process which shares a pair's end.
        for role in ROLES {
            self.ring(role).inspect(|ring| ring.side(role).post_event_to_thread());
        }
        state.watcher.iter().for_each(Watcher::schedule);
    }
}

/// See [`Link::role_state`].
pub(in crate::transport) enum RoleState {
    Open,
    Shut,
    Over(Error),
}

impl Closable for Link {
    fn close(&self) {
        self.hang_up();
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.unwatch();
        if self.check_process().is_ok() {
            InFlight::forget(self.as_fd());
        }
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
