//! Routes: how a side that waits in a reactor is woken by its peer.
//!
//! The waiter describes its route in a record, and announces the route's id in the ring. A waker that
//! does not know the id nudges the socket instead, which the reactor also watches, and gets the record
//! again. So a route that is lost or refused costs speed, never a wake-up.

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

/// This side's place in a reactor.
pub(super) struct Watcher {
    handle: Arc<Handle>,
    pub(super) token: Token,
    pub(super) route: Route,
    eventfd: Option<Doorbell>,
}

impl Watcher {
    pub(super) fn new(
        handle: &Arc<Handle>,
        handler: Arc<dyn Handler>,
        socket: BorrowedFd<'_>,
        wake: Wake,
    ) -> Result<Self> {
        let eventfd = (wake == Wake::Eventfd).then(Doorbell::new).transpose()?;
        // Random, because the holders of a handed-over end share no counter.
        let route = Route::new(uuid::Uuid::new_v4().as_u128() as u32);
        let watcher = Self { handle: handle.clone(), token: handle.register(handler)?, route, eventfd };
        let watched = handle.watch_socket(socket, watcher.token).and_then(|()| {
            watcher.eventfd.iter().try_for_each(|eventfd| handle.watch_doorbell(eventfd, watcher.token))
        });
        match watched {
            Ok(()) => Ok(watcher),
            Err(error) => {
                watcher.leave(socket);
                Err(error)
            }
        }
    }

    pub(super) fn describe_to_peer(&self, socket: BorrowedFd<'_>) {
        // The rest of the socket's buffer is kept free for nudges.
        if !socket::status(socket).writable {
            return;
        }
        let _ = match &self.eventfd {
            Some(eventfd) => Record::EventfdRoute(self.route).send(socket, &[eventfd.as_fd()]),
            None => Record::TokenRoute(self.route, self.token).send(socket, &self.handle.fds()),
        };
    }

    pub(super) fn schedule(&self) {
        self.handle.schedule(self.token);
    }

    pub(super) fn leave(self, socket: BorrowedFd<'_>) {
        self.handle.unwatch(socket);
        self.eventfd.iter().for_each(|eventfd| self.handle.unwatch(eventfd.as_fd()));
        self.handle.unregister(self.token);
    }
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
