//! Routes: how a side that waits in a reactor is woken by its peer.
//!
//! The waiter announces its route's id in the ring. A waker that does not know the id nudges the socket instead,
//! which the reactor also watches. After a few nudges it asks for the route, and the waiter describes it in a
//! record. So a peer that is idle is sent no descriptor, and a route that is lost or refused costs only speed.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use super::in_flight::InFlight;
use super::record::Record;
use crate::error::Result;
use crate::reactor::Token;
use crate::reactor::handle::{Handle, Handler};
use crate::reactor::trigger::TokenSender;
use crate::ring::wait::Route;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::socket;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::process::per_process::PerProcess;

/// This side's place in a reactor, or in an event loop of the user's.
pub(in crate::transport) struct Watcher {
    reactor: Option<(Arc<Handle>, Token)>,
    pub(in crate::transport) route: Route,
    eventfd: Option<Arc<Doorbell>>,
}

impl Watcher {
    pub(in crate::transport) fn new(
        handle: &Arc<Handle>,
        handler: Arc<dyn Handler>,
        socket: BorrowedFd<'_>,
        by_eventfd: bool,
    ) -> Result<(Self, Token)> {
        let eventfd = by_eventfd.then(Doorbell::new).transpose()?.map(Arc::new);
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
    pub(in crate::transport) fn direct(eventfd: Arc<Doorbell>) -> Self {
        Self { reactor: None, route: fresh_route(), eventfd: Some(eventfd) }
    }

    #[cfg(feature = "mio")]
    pub(in crate::transport) fn direct_eventfd(&self) -> Option<Arc<Doorbell>> {
        self.eventfd.clone().filter(|_| self.reactor.is_none())
    }

    /// True if it was sent.
    pub(in crate::transport) fn describe_to_peer(&self, socket: BorrowedFd<'_>, is_asked_for: bool) -> bool {
        // The rest of the socket's buffer is kept free for nudges.
        if !socket::status(socket).writable || !InFlight::admit_route(socket, is_asked_for) {
            return false;
        }
        let sent = match (&self.eventfd, &self.reactor) {
            (Some(eventfd), _) => Record::EventfdRoute(self.route).send(socket, &[eventfd.as_fd()]),
            (None, Some((handle, token))) => {
                Record::TokenRoute(self.route, *token).send(socket, &handle.fds())
            }
            (None, None) => Ok(()),
        };
        sent.is_ok()
    }

    pub(in crate::transport) fn is_in_reactor(&self) -> bool {
        self.reactor.is_some()
    }

    pub(in crate::transport) fn schedule(&self) {
        match &self.reactor {
            Some((handle, token)) => handle.schedule(*token),
            None => self.eventfd.iter().for_each(|eventfd| eventfd.ring()),
        }
    }

    pub(in crate::transport) fn leave(self, socket: BorrowedFd<'_>) {
        let Some((handle, token)) = self.reactor else { return };
        handle.unwatch(socket);
        self.eventfd.iter().for_each(|eventfd| handle.unwatch(eventfd.as_fd()));
        handle.unregister(token);
    }
}

/// Random, because the holders of a handed-over end share no counter. It is never `Route::SOCKET`.
fn fresh_route() -> Route {
    Route::new(crate::sys::random::uuid().as_u128() as u32 | 4)
}

/// The way to the peer's reactor.
pub(in crate::transport) enum PeerWaker {
    Token(Arc<TokenSender>, Token),
    Eventfd(Doorbell),
}

impl PeerWaker {
    pub(in crate::transport) fn wake(&self) {
        match self {
            Self::Token(sender, token) => sender.hint(*token),
            Self::Eventfd(eventfd) => eventfd.ring(),
        }
    }
}

/// Maps each peer's reactor once, however many connections lead to it.
pub(in crate::transport) struct PeerReactors(PerProcess<HashMap<(u64, u64), Weak<TokenSender>>>);

impl PeerReactors {
    pub(in crate::transport) fn new() -> Self {
        Self(PerProcess::new())
    }

    pub(in crate::transport) fn adopt(
        &self,
        [ring, doorbell]: [OwnedFd; 2],
        backing: Backing,
    ) -> Result<Arc<TokenSender>> {
        let (segment, doorbell) = (Segment::adopt(ring, backing), Doorbell::adopt(doorbell));
        let (segment, doorbell) = (segment?, doorbell?);
        let identity = segment.identity()?;
        let mut known = self.0.lock();
        if let Some(sender) = known.get(&identity).and_then(Weak::upgrade) {
            return Ok(sender);
        }
        if known.len() == known.capacity() {
            known.retain(|_, sender| sender.strong_count() > 0);
        }
        let sender = Arc::new(TokenSender::map(&segment, doorbell)?);
        known.insert(identity, Arc::downgrade(&sender));
        Ok(sender)
    }
}
