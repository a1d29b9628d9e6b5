//! One half's descriptor: an epoll of its own over the connection's eventfd and socket.
//!
//! Both are watched by edge and neither is ever read here, so the halves share them and cannot steal each
//! other's events. The epoll is readable from an edge until the next `drain`.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};

use crate::error::{During, Error, Result};
use crate::ring::header::Role;
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::fd::poll_set::PollSet;
use crate::sys::process::fork::LeakedInChild;
use crate::transport::link::Link;

const EVENTFD: Token = Token(0);
const SOCKET: Token = Token(1);
const ALARM: Token = Token(2);
/// Tries in one call, after which a peer that keeps making news waits for the loop's next turn.
const TURN: usize = 64;

pub(super) struct Watch {
    link: Arc<Link>,
    role: Role,
    eventfd: Arc<Doorbell>,
    poll: LeakedInChild<Poll>,
    /// Made when it is first needed: see `Link::next_look`.
    alarm: Option<PollSet>,
    events: Events,
    /// The descriptor was drained, and has not been made readable from here since.
    drained: bool,
}

impl Watch {
    pub(super) fn new(link: &Arc<Link>, role: Role) -> Result<Self> {
        let poll = Poll::new().during("create an epoll descriptor")?;
        let eventfd = link.watch_directly()?;
        // An eventfd is always one or the other, so a peer that empties its counter cannot mute it.
        let either = Interest::READABLE | Interest::WRITABLE;
        for (fd, token, interest) in
            [(eventfd.as_fd(), EVENTFD, either), (link.as_fd(), SOCKET, Interest::READABLE)]
        {
            let added = poll.registry().register(&mut SourceFd(&fd.as_raw_fd()), token, interest);
            added.during("add a descriptor to epoll")?;
        }
        let (poll, events) = (LeakedInChild::new(poll), Events::with_capacity(3));
        Ok(Self { link: link.clone(), role, eventfd, poll, alarm: None, events, drained: false })
    }

    /// Runs `step`. If that has to wait, the descriptor is left unreadable until it is worth another try.
    #[inline]
    pub(super) fn attempt<H, T>(
        &mut self,
        half: &mut H,
        arm: fn(&H) -> bool,
        mut step: impl FnMut(&mut H) -> Result<T>,
    ) -> Result<T> {
        match step(half) {
            Err(Error::WouldBlock) => self.poll.process().check()?,
            // If the half was armed, whatever let it go on has rung the eventfd.
            result => return result,
        }
        let mut result = Err(Error::WouldBlock);
        for _ in 0..TURN {
            let had_records = self.drain()?;
            result = step(half);
            match result {
                // Records ring the eventfd, so after them it takes another drain to come to rest.
                Err(Error::WouldBlock) if had_records || !arm(half) => {}
                Err(Error::WouldBlock) => return self.set_alarm().and(result),
                _ => break,
            }
        }
        self.make_readable();
        result
    }

    /// Stands in for a reactor's sweep, while a wake-up could get lost.
    fn set_alarm(&mut self) -> Result<()> {
        let delay = self.link.next_look(self.role);
        if delay.is_some() && self.alarm.is_none() {
            let alarm = PollSet::new()?;
            let added = self.poll.registry().register(
                &mut SourceFd(&alarm.as_fd().as_raw_fd()),
                ALARM,
                Interest::READABLE,
            );
            added.during("add a descriptor to epoll")?;
            self.alarm = Some(alarm);
        }
        self.alarm.iter().for_each(|alarm| alarm.set_alarm(delay));
        Ok(())
    }

    /// True if the socket may have had news.
    fn drain(&mut self) -> Result<bool> {
        self.poll.poll(&mut self.events, Some(Duration::ZERO)).during("read an epoll descriptor")?;
        self.drained = true;
        let news = self.events.iter().any(|event| event.token() != EVENTFD);
        if news {
            self.link.check();
        }
        Ok(news)
    }

    pub(super) fn make_readable(&mut self) {
        if mem::take(&mut self.drained) && self.poll.process().is_current() {
            self.eventfd.ring();
        }
    }

    /// Applies `change` to the eventfd, the socket and, for the alarm, this epoll. Unlike that the first two are
    /// writable too, so a loop that watches them sees events with both flags.
    pub(super) fn each_source(
        &self,
        mut change: impl FnMut(&mut SourceFd<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.poll.process().check()?;
        [self.eventfd.as_fd(), self.link.as_fd(), self.as_fd()]
            .iter()
            .try_for_each(|fd| change(&mut SourceFd(&fd.as_raw_fd())))
    }

    pub(super) fn register(&self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        // Edges come only to those who watch for reading.
        self.each_source(|source| registry.register(source, token, interest | Interest::READABLE))
    }

    pub(super) fn reregister(&self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        self.each_source(|source| registry.reregister(source, token, interest | Interest::READABLE))
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poll.registry().as_fd()
    }
}
