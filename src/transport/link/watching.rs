//! Waiting in a reactor, and waking a peer that does.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::state::{Link, State};
use crate::error::Result;
use crate::reactor::Token;
use crate::reactor::handle::{Handle, Handler};
use crate::ring::end::Router;
use crate::ring::wait::Route;
#[cfg(feature = "mio")]
use crate::sys::fd::doorbell::Doorbell;
use crate::transport::context::Wake;
use crate::transport::socket::record::Record;
use crate::transport::socket::routes::Watcher;

impl Link {
    /// Puts the connection into a reactor. `handler` must call [`Link::check`] for `Cause::Socket`.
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
    pub(in crate::transport) fn route(&self) -> Route {
        Route::new(self.route.load(Relaxed))
    }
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
