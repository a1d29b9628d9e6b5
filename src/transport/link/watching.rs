//! Waiting in a reactor, and waking a peer that does.
//!
//! A reactor's token ring is shared by all its peers, so one of them can lose another's token. Sweeps make up
//! for that while a connection is busy. One that has gone quiet asks to be woken through its own socket, which
//! no other peer can touch, and needs no sweep. So an idle reactor has no timer.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::state::{Link, ROLES, State};
use crate::error::Result;
use crate::reactor::Token;
use crate::reactor::handle::{Cause, Handle, Handler};
use crate::ring::end::Router;
use crate::ring::header::Role;
use crate::ring::wait::Route;
#[cfg(feature = "mio")]
use crate::sys::fd::doorbell::Doorbell;
use crate::transport::context::Wake;
use crate::transport::socket::in_flight::InFlight;
use crate::transport::socket::record::Record;
use crate::transport::socket::routes::{PeerWaker, Watcher};

/// A connection that makes no more wake-ups than this is not worth a route.
const NUDGES_BEFORE_ASKING: u32 = 2;

impl Link {
    /// Puts the connection into a reactor. `handler` must pass each cause on to [`Link::notified`].
    pub(crate) fn watch(&self, handle: &Arc<Handle>, handler: Arc<dyn Handler>) -> Result<Token> {
        self.check_process()?;
        self.unwatch();
        let (watcher, token) =
            Watcher::new(handle, handler, self.as_fd(), self.settings().wake == Wake::Eventfd)?;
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
        self.route.store(Route::SOCKET.id(), Relaxed);
        InFlight::forget_route(self.as_fd());
        (state.watcher, state.is_described) = (Some(watcher), false);
        if state.peer_expects_route {
            self.describe_route(state, false);
        }
        self.check_locked(state);
        if !self.may_go_quiet(state) {
            self.announce_own_route(state);
            state.watcher.iter().filter(|watcher| watcher.is_in_reactor()).for_each(Watcher::schedule);
        }
    }

    fn describe_route(&self, state: &mut State, is_asked_for: bool) {
        if state.watcher.as_ref().is_some_and(|watcher| watcher.describe_to_peer(self.as_fd(), is_asked_for))
        {
            state.is_described = true;
            // So that the peer takes the descriptors now, and does not leave them in flight.
            self.post_event_to_peer();
        }
    }

    pub(super) fn answer_request_for_route(&self, state: &mut State) {
        // A peer of release 0.1.0 asks with every nudge, also one that a quiet connection wanted.
        if !state.is_described || self.route() != Route::SOCKET {
            self.describe_route(state, true);
        }
    }

    fn announce_own_route(&self, state: &State) {
        state.watcher.iter().for_each(|watcher| self.route.store(watcher.route.id(), Relaxed));
        self.needs_sweeps.store(true, Relaxed);
    }

    /// Whether nudges alone can be relied on to wake this side. On a pair's end another process could take them.
    fn may_go_quiet(&self, state: &State) -> bool {
        state.watcher.as_ref().is_some_and(Watcher::is_in_reactor)
            && !self.settings().checks_when_idle
            && (state.failure.is_some() || !state.is_blocked && !self.is_portable())
    }

    /// Does what a reactor's `cause` calls for. A sweep must not run beside [`Link::route_for`] and the
    /// announcement that follows it.
    pub(crate) fn notified(&self, cause: Cause) {
        if cause == Cause::Trigger {
            return;
        }
        let has_buffers_to_tidy = cause == Cause::Sweep && crate::buffer::tidy().is_some();
        let mut state = self.state.lock();
        if cause == Cause::Socket || state.is_blocked {
            self.postpone_check();
            self.read_socket(&mut state);
            if state.is_blocked && !state.is_described {
                self.describe_route(&mut state, true);
            }
        }
        // Relaxed: only compared with the last sweep's.
        let position =
            |role: Role| self.ring(role).map_or(0, |ring| ring.side(role).cursor.position.load(Relaxed));
        let progress = position(Role::Producer).wrapping_add(position(Role::Consumer));
        if cause == Cause::Socket || !self.may_go_quiet(&state) {
            self.announce_own_route(&state);
        } else if std::mem::replace(&mut state.swept_at, progress) == progress {
            let route = Route::new(self.route.swap(Route::SOCKET.id(), Relaxed));
            for role in ROLES {
                self.ring(role).inspect(|ring| ring.side(role).state.waiter.reroute(route, Route::SOCKET));
            }
            self.needs_sweeps.store(has_buffers_to_tidy, Relaxed);
        }
    }

    /// See [`Handler::needs_sweeps`].
    pub(crate) fn needs_sweeps(&self) -> bool {
        self.needs_sweeps.load(Relaxed)
    }

    /// For a loop with no reactor: how soon it must look again unasked, since a nudge may not get through.
    #[cfg(feature = "mio")]
    pub(crate) fn next_look(&self, role: Role) -> Option<std::time::Duration> {
        let mut state = self.state.lock();
        if state.is_blocked && !state.is_described {
            self.describe_route(&mut state, true);
        }
        let is_sure = !state.is_blocked && self.can_rely_on_nudges(&state, role);
        Some(self.settings().check_interval).filter(|_| !is_sure && state.failure.is_none())
    }

    /// Takes the connection out of its reactor, which drops the handler.
    pub(crate) fn unwatch(&self) {
        let watcher = self.state.lock().watcher.take();
        if let Some(watcher) = watcher {
            watcher.leave(self.as_fd());
        }
    }

    fn route(&self) -> Route {
        Route::new(self.route.load(Relaxed))
    }

    /// What `role` announces to wait in its event loop.
    pub(in crate::transport) fn route_for(&self, role: Role) -> Route {
        self.repeat_ending(role);
        if self.is_portable() && role == Role::Producer {
            let mut state = self.state.lock();
            // The process that receives on this end could take a nudge away.
            if !state.is_described && !self.owns_socket(&state) {
                self.describe_route(&mut state, true);
            }
        }
        self.route()
    }

    /// Wakes the peer through its socket.
    pub(crate) fn nudge(&self) {
        let _ = Record::Nudge { asks: false }.send(self.as_fd(), &[]);
    }
}

impl Router for Link {
    fn wake(&self, route: Route) {
        let mut state = self.state.lock();
        if route != Route::SOCKET && state.peer_route.as_ref().is_none_or(|(known, _)| *known != route) {
            self.check_locked(&mut state);
        }
        match &state.peer_route {
            Some((known, waker)) if *known == route => return waker.wake(),
            Some((_, waker)) if route == Route::SOCKET => {
                // A reactor that is busy with others sees a token sooner than a socket.
                if let PeerWaker::Token(reactor, token) = waker {
                    reactor.hint_without_doorbell(*token);
                }
                return self.nudge();
            }
            _ => state.nudges_sent = state.nudges_sent.saturating_add(1),
        }
        let _ = Record::Nudge { asks: state.nudges_sent > NUDGES_BEFORE_ASKING }.send(self.as_fd(), &[]);
    }
}
