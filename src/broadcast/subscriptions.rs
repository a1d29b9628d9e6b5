//! A publisher's subscribers, as its admission thread, its sends and its handles all see them.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use super::attachments::ListSender;
use super::ring::headers::{Header, State, Status};
use super::ring::write_cursor::Peer;
use crate::error::{Error, Result};
use crate::sys::fd::edges::Edges;
use crate::sys::lock;
use crate::sys::process::fork::Process;
use crate::sys::shim::Shared;
use crate::transport::link::Link;
use crate::transport::{Connection, Context, Listener, Receiver};

/// The most subscribers that one publisher has at a time. One more gets [`Error::Refused`].
pub const MAX_SUBSCRIBERS: usize = 256;

/// One subscriber, on the publisher's side.
pub(super) struct Subscription {
    pub(super) id: u64,
    pub(super) link: Arc<Link>,
    pub(super) lists: Mutex<ListSender>,
    /// Nothing comes this way, but dropping it would close the direction.
    _receiver: Receiver,
    status: Shared<Status>,
    is_lossy: bool,
    is_gone: AtomicBool,
}

impl Peer for Arc<Subscription> {
    fn status(&self) -> &Shared<Status> {
        &self.status
    }

    fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    #[inline]
    fn is_gone(&self) -> bool {
        // Acquire: pairs with `remove`.
        self.is_gone.load(Acquire)
    }

    fn remove(&self, state: State) {
        self.status.advance_to(state);
        // Release: pairs with `is_gone`, so the state is there before anything that it has not read is overwritten.
        self.is_gone.store(true, Release);
        self.link.hang_up();
    }

    fn nudge(&self) {
        self.link.nudge();
    }
}

pub(super) struct Subscriptions {
    pub(super) context: Context,
    pub(super) listener: Listener,
    pub(super) header: Shared<Header>,
    pub(super) process: Process,
    /// What a send sleeps on: nudges from the lossless subscribers, and each removal.
    pub(super) send_events: Edges,
    hang_ups: Edges,
    /// The list has changed since a send last copied it. Relaxed: the lock orders the list, and a send that
    /// is known to follow a join follows this store too.
    has_changed: AtomicBool,
    list: Mutex<List>,
}

#[derive(Default)]
struct List {
    /// In the order of their ids.
    members: Vec<Arc<Subscription>>,
    last_id: u64,
    /// Those who wait for subscribers.
    watchers: Vec<Weak<Edges>>,
    is_closed: bool,
}

impl Subscriptions {
    pub(super) fn new(context: &Context, listener: Listener, header: Shared<Header>) -> Result<Self> {
        let send_events = Edges::new()?;
        send_events.allow_raising()?;
        Ok(Self {
            context: context.clone(),
            listener,
            header,
            process: Process::current(),
            send_events,
            hang_ups: Edges::new()?,
            has_changed: AtomicBool::new(false),
            list: Mutex::default(),
        })
    }

    /// Readable when a subscriber has hung up, until the next look at the list.
    pub(super) fn hang_ups(&self) -> BorrowedFd<'_> {
        self.hang_ups.as_fd()
    }

    /// The list, without those who have hung up by now.
    fn current(&self) -> Result<MutexGuard<'_, List>> {
        self.process.check()?;
        let (mut list, mut hung_up) = (lock(&self.list), Vec::new());
        self.hang_ups.take(|id| hung_up.push(id));
        // A context that closes hangs up on everyone, and they may still read what has been sent.
        if list.is_closed || self.context.is_closed() {
            return Err(Error::Closed);
        }
        hung_up.into_iter().for_each(|id| drop(self.remove(&mut list, id, State::HungUp)));
        Ok(list)
    }

    fn remove(&self, list: &mut List, id: u64, state: State) -> Option<Arc<Subscription>> {
        let removed = list.members.remove(list.members.binary_search_by_key(&id, |member| member.id).ok()?);
        removed.remove(state);
        self.has_changed.store(true, Relaxed);
        self.send_events.raise();
        Some(removed)
    }

    /// Removes those who have hung up. Fails once the publisher is closed.
    pub(super) fn refresh(&self) -> Result<()> {
        self.current().map(drop)
    }

    pub(super) fn members(&self) -> Result<Vec<Arc<Subscription>>> {
        self.current().map(|list| list.members.clone())
    }

    pub(super) fn count(&self) -> Result<usize> {
        self.current().map(|list| list.members.len())
    }

    #[inline]
    pub(super) fn has_changed(&self) -> bool {
        self.has_changed.load(Relaxed)
    }

    /// For a send: those who have joined since the one called `last_id`.
    pub(super) fn take_changes(&self, last_id: u64) -> Result<Vec<Arc<Subscription>>> {
        let list = self.current()?;
        self.has_changed.store(false, Relaxed);
        Ok(list.members.iter().filter(|member| member.id > last_id).cloned().collect())
    }

    /// Adds a subscriber, whom `welcome` tells. Any send that begins after that is for it too.
    pub(super) fn admit(
        &self,
        mut connection: Connection,
        is_lossy: bool,
        welcome: impl FnOnce(&mut Connection) -> Result<Shared<Status>>,
    ) -> Result<()> {
        let link = connection.link().clone();
        let admitted = self.current().and_then(|mut list| {
            if list.members.len() >= MAX_SUBSCRIBERS {
                return Err(Error::Refused(format!(
                    "a publisher takes at most {MAX_SUBSCRIBERS} subscribers"
                )));
            }
            list.last_id += 1;
            self.hang_ups.watch_hang_up(link.as_fd(), list.last_id)?;
            if !is_lossy {
                self.send_events.watch_arrivals(link.as_fd(), list.last_id)?;
            }
            // Before the welcome: a send that sees this waits for the lock, and then finds the subscriber.
            self.has_changed.store(true, Relaxed);
            Ok((welcome(&mut connection)?, list))
        });
        let (status, mut list) = admitted.map_err(|why| link.fail(why))?;
        let (id, (sender, _receiver)) = (list.last_id, connection.split());
        let (lists, is_gone) = (Mutex::new(ListSender::new(sender)), AtomicBool::new(false));
        list.members.push(Arc::new(Subscription { id, link, lists, _receiver, status, is_lossy, is_gone }));
        list.watchers.iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.raise());
        Ok(())
    }

    /// False if there is no such subscriber.
    pub(super) fn disconnect(&self, id: u64) -> bool {
        self.current().is_ok_and(|mut list| self.remove(&mut list, id, State::Disconnected).is_some())
    }

    /// Raises `watcher` for each subscriber that joins, and when the publisher closes.
    pub(super) fn add_watcher(&self, watcher: &Arc<Edges>) -> Result<()> {
        let mut list = self.current()?;
        list.watchers.retain(|watcher| watcher.strong_count() > 0);
        list.watchers.push(Arc::downgrade(watcher));
        Ok(())
    }

    /// Frees the address, and ends every subscriber's stream after what has been sent.
    pub(super) fn close(&self) {
        if !self.process.is_current() {
            return;
        }
        let mut list = lock(&self.list);
        list.is_closed = true;
        self.has_changed.store(true, Relaxed);
        list.members.drain(..).for_each(|member| member.link.hang_up());
        list.watchers.iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.raise());
        drop(list);
        self.send_events.raise();
        self.listener.close();
    }
}
