//! Routes: how a side that waits in a reactor is woken by its peer.
//!
//! The waiter describes its route in a record, and announces the route's id in the ring. A waker that
//! does not know the id nudges the socket instead, which the reactor also watches, and gets the record
//! again. So a route that is lost or refused costs only speed, unless nudges fill the socket behind
//! descriptors that the waiter leaves unread. Then it takes a sweep, or that read, to go on.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use super::record::Record;
use super::settings::Wake;
use crate::error::Result;
use crate::reactor::Token;
use crate::reactor::handle::{Handle, Handler};
use crate::reactor::trigger::Remote;
use crate::ring::wait::Route;
use crate::sys::doorbell::Doorbell;
use crate::sys::per_process::PerProcess;
use crate::sys::segment::{Backing, Segment};
use crate::sys::socket;

/// This side's place in a reactor, or in an event loop of the user's.
pub(super) struct Watcher {
    reactor: Option<(Arc<Handle>, Token)>,
    pub(super) route: Route,
    eventfd: Option<Arc<Doorbell>>,
}

impl Watcher {
    pub(super) fn new(
        handle: &Arc<Handle>,
        handler: Arc<dyn Handler>,
        socket: BorrowedFd<'_>,
        wake: Wake,
    ) -> Result<(Self, Token)> {
        let eventfd = (wake == Wake::Eventfd).then(Doorbell::new).transpose()?.map(Arc::new);
        let token = handle.register(handler)?;
        let watcher = Self { reactor: Some((handle.clone(), token)), route: fresh_route(), eventfd };
        let watched = handle.watch_socket(socket, token).and_then(|()| {
            watcher.eventfd.iter().try_for_each(|eventfd| handle.watch_doorbell(eventfd, token))
        });
        match watched {
            Ok(()) => Ok((watcher, token)),
            Err(error) => {
                watcher.leave(socket);
                Err(error)
            }
        }
    }

    /// With no reactor: the peer and this process both ring `eventfd`.
    #[cfg(feature = "mio")]
    pub(super) fn direct(eventfd: Arc<Doorbell>) -> Self {
        Self { reactor: None, route: fresh_route(), eventfd: Some(eventfd) }
    }

    #[cfg(feature = "mio")]
    pub(super) fn direct_eventfd(&self) -> Option<Arc<Doorbell>> {
        self.eventfd.clone().filter(|_| self.reactor.is_none())
    }

    pub(super) fn describe_to_peer(&self, socket: BorrowedFd<'_>) {
        // The rest of the socket's buffer is kept free for nudges.
        if !socket::status(socket).writable {
            return;
        }
        let _ = match (&self.eventfd, &self.reactor) {
            (Some(eventfd), _) => Record::EventfdRoute(self.route).send(socket, &[eventfd.as_fd()]),
            (None, Some((handle, token))) => {
                Record::TokenRoute(self.route, *token).send(socket, &handle.fds())
            }
            (None, None) => Ok(()),
        };
    }

    pub(super) fn schedule(&self) {
        match &self.reactor {
            Some((handle, token)) => handle.schedule(*token),
            None => self.eventfd.iter().for_each(|eventfd| eventfd.ring()),
        }
    }

    pub(super) fn leave(self, socket: BorrowedFd<'_>) {
        let Some((handle, token)) = self.reactor else { return };
        handle.unwatch(socket);
        self.eventfd.iter().for_each(|eventfd| handle.unwatch(eventfd.as_fd()));
        handle.unregister(token);
    }
}

/// Random, because the holders of a handed-over end share no counter.
fn fresh_route() -> Route {
    Route::new(crate::sys::random::uuid().as_u128() as u32)
}

/// The way to the peer's reactor.
pub(super) enum PeerWaker {
    Token(Arc<Remote>, Token),
    Eventfd(Doorbell),
}

impl PeerWaker {
    pub(super) fn wake(&self) {
        match self {
            Self::Token(remote, token) => remote.hint(*token),
            Self::Eventfd(eventfd) => eventfd.ring(),
        }
    }
}

/// Maps each peer's reactor once, however many connections lead to it.
pub(super) struct PeerReactors(PerProcess<HashMap<(u64, u64), Weak<Remote>>>);

impl PeerReactors {
    pub(super) fn new() -> Self {
        Self(PerProcess::new())
    }

    pub(super) fn adopt(&self, [ring, doorbell]: [OwnedFd; 2], backing: Backing) -> Result<Arc<Remote>> {
        let (segment, doorbell) = (Segment::adopt(ring, backing)?, Doorbell::adopt(doorbell)?);
        let identity = segment.identity()?;
        let mut known = self.0.lock();
        if let Some(remote) = known.get(&identity).and_then(Weak::upgrade) {
            return Ok(remote);
        }
        if known.len() == known.capacity() {
            known.retain(|_, remote| remote.strong_count() > 0);
        }
        let remote = Arc::new(Remote::map(&segment, doorbell)?);
        known.insert(identity, Arc::downgrade(&remote));
        Ok(remote)
    }
}
