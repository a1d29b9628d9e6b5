//! Receiving a publisher's messages with their attachments, in steps that never wait.

use std::mem;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::attachments::{ListReceiver, Untaken};
use super::ring::read_cursor::{Nudge, ReadCursor};
use super::ring::reader::RingReader;
use super::segments;
use super::wait::Side;
use crate::error::{Error, Result};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::edges::Edges;
use crate::sys::process::fork::Process;
use crate::transport::link::Link;
use crate::transport::{Connection, Context, Sender};

/// Missed messages that one call passes over, after which it reports them.
const MOST_SKIPPED: usize = 4096;

impl Nudge for Arc<Link> {
    fn nudge(&self) {
        Link::nudge(self);
    }
}

/// The message in [`Inbox::ahead`].
enum Next {
    None,
    /// Its attachments are still on the connection, under this position.
    Incomplete(u64),
    Whole(Untaken),
}

pub(crate) struct Inbox {
    ring: RingReader<Arc<Link>>,
    lists: ListReceiver,
    pub(super) link: Arc<Link>,
    /// Nothing goes this way, but dropping it would close the direction.
    _sender: Sender,
    events: Edges,
    process: Process,
    /// A message that has left the ring but is not handed out yet.
    ahead: Vec<u8>,
    next: Next,
    /// Messages before that one which were missed, and are not reported yet.
    missed: u64,
    /// Those of the message that was received last.
    pub(super) attachments: Untaken,
    /// What comes after the last message.
    ending: Option<Error>,
    /// `ending` is the answer to every call that finds nothing ahead.
    has_ended: bool,
    /// The connection may have lists that nobody will ask for.
    has_stale_lists: bool,
    /// When `look_at_socket_if_due` last did.
    last_look: u64,
}

impl Inbox {
    /// Takes over a connection that has received `welcome`.
    pub(super) fn new(mut connection: Connection, welcome: &[u8], is_lossy: bool) -> Result<Self> {
        let link = connection.link().clone();
        let (header, data, status) =
            segments::accept(link.context(), welcome, connection.take_attachments())?;
        let events = Edges::new()?;
        events.watch_arrivals(link.as_fd(), 0)?;
        let limit = link.settings().max_message_size;
        let (_sender, receiver) = connection.split();
        Ok(Self {
            ring: RingReader::new(ReadCursor::new(header, status, data, link.clone(), is_lossy), limit),
            lists: ListReceiver::new(receiver, limit),
            link,
            _sender,
            events,
            process: Process::current(),
            ahead: Vec::new(),
            next: Next::None,
            missed: 0,
            attachments: Untaken::default(),
            ending: None,
            has_ended: false,
            has_stale_lists: false,
            last_look: 0,
        })
    }

    pub(super) fn is_lossy(&self) -> bool {
        self.ring.cursor().is_lossy
    }

    /// Replaces the contents of `buffer` with the next message.
    #[inline]
    pub(crate) fn recv(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        if self.recv_plain(buffer)? { Ok(()) } else { self.recv_ahead(buffer) }
    }

    /// The common case of [`Inbox::recv`]: no attachments, no gap, and nothing ahead. False leaves the rest to it.
    #[inline]
    pub(super) fn recv_plain(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        self.process.check()?;
        if matches!(self.next, Next::None) && self.missed == 0 && self.ending.is_none() {
            match self.ring.read(buffer) {
                Ok(()) if self.ring.attachments().is_none() => {
                    if !self.attachments.0.is_empty() {
                        self.attachments = Untaken::default();
                    }
                    self.report_progress();
                    return Ok(true);
                }
                Err(Error::WouldBlock) if !self.has_stale_lists => return Err(Error::WouldBlock),
                Ok(()) => {
                    mem::swap(buffer, &mut self.ahead);
                    buffer.clear();
                    self.note(Ok(()))?;
                }
                read => self.note(read)?,
            }
        }
        Ok(false)
    }

    #[inline(never)]
    fn recv_ahead(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.peek()?;
        let missed = mem::take(&mut self.missed);
        if missed == 0 {
            if let Next::Whole(attachments) = mem::replace(&mut self.next, Next::None) {
                self.attachments = attachments;
                mem::swap(buffer, &mut self.ahead);
            }
        }
        self.report_progress();
        if missed > 0 { Err(Error::Lagged { missed }) } else { Ok(()) }
    }

    #[inline]
    fn report_progress(&self) {
        let received = self.ring.number().wrapping_sub(u64::from(!matches!(self.next, Next::None)));
        // Relaxed: it serves only to report lags.
        self.ring.cursor().status.progress.received.store(received, Relaxed);
    }

    /// Succeeds if the next receive gives a message or `Lagged`, and otherwise fails as that would.
    pub(crate) fn peek(&mut self) -> Result<()> {
        self.process.check()?;
        for _ in 0..MOST_SKIPPED {
            let step = match self.next {
                Next::Whole(_) => return Ok(()),
                Next::Incomplete(position) => self.take_list(position),
                Next::None => self.read_ahead(),
            };
            match step {
                Ok(()) => {}
                Err(_) if self.missed > 0 => break,
                Err(error) => return Err(error),
            }
        }
        if self.missed > 0 { Ok(()) } else { Err(Error::WouldBlock) }
    }

    fn read_ahead(&mut self) -> Result<()> {
        if let (true, Some(ending)) = (self.has_ended, &self.ending) {
            return Err(ending.clone());
        }
        let read = self.ring.read(&mut self.ahead);
        self.note(read)
    }

    /// Takes note of how a read into `ahead` went.
    fn note(&mut self, read: Result<()>) -> Result<()> {
        match read {
            Ok(()) => {
                self.next = self.ring.attachments().map_or(Next::Whole(Untaken::default()), Next::Incomplete)
            }
            Err(Error::Lagged { missed }) => {
                (self.missed, self.has_stale_lists) = (self.missed.saturating_add(missed), true);
            }
            // The ending was known before this look at the ring, so nothing more will come.
            Err(Error::WouldBlock) => match self.ending.clone() {
                Some(_) if self.ring.has_news() => {}
                Some(ending) => return Err(self.end_with(ending)),
                None => return self.drop_stale_lists().and(Err(Error::WouldBlock)),
            },
            Err(error) => return Err(self.end_unless_passing(error)),
        }
        Ok(())
    }

    fn take_list(&mut self, position: u64) -> Result<()> {
        let taken = self.lists.take(position, &mut self.ahead, &self.ring.cursor().status);
        self.ring.cursor().wake_publisher();
        match taken {
            Ok(Some(attachments)) => self.next = Next::Whole(attachments),
            Ok(None) if self.is_lossy() => {
                (self.next, self.missed) = (Next::None, self.missed.saturating_add(1))
            }
            Ok(None) => {
                let why = self.ring.cursor().status.state().error().or_else(|| self.link.ending());
                let unexplained = || Error::Protocol("a message came without its attachments".into());
                return Err(self.end_with(why.unwrap_or_else(unexplained)));
            }
            Err(error) => return Err(self.end_unless_passing(error)),
        }
        Ok(())
    }

    fn drop_stale_lists(&mut self) -> Result<()> {
        if self.has_stale_lists {
            let dropped = self.lists.drop_before(self.ring.next_attachments(), &self.ring.cursor().status);
            self.ring.cursor().wake_publisher();
            dropped.map_err(|error| self.end_unless_passing(error))?;
            self.has_stale_lists = false;
        }
        Ok(())
    }

    /// A lack of memory or descriptors may pass, and has lost nothing.
    fn end_unless_passing(&mut self, error: Error) -> Error {
        if matches!(error, Error::Exhausted { .. }) { error } else { self.end_with(error) }
    }

    /// Hangs up too, so that a subscriber which cannot go on holds nobody back.
    fn end_with(&mut self, error: Error) -> Error {
        self.link.hang_up();
        (self.has_ended, self.next, self.ahead) = (true, Next::None, Vec::new());
        self.ending.insert(error).clone()
    }

    /// For a caller that never sleeps: learns of a close or a death within a few milliseconds. True if it looked.
    pub(super) fn look_at_socket_if_due(&mut self) -> bool {
        let now = coarse_millis();
        let is_due = mem::replace(&mut self.last_look, now) != now;
        if is_due {
            self.look_at_socket();
        }
        is_due
    }

    fn look_at_socket(&mut self) {
        self.link.check();
        self.ending = self.ending.take().or_else(|| self.link.ending());
        self.has_stale_lists = true;
    }
}

impl Side for Inbox {
    const PAUSES: usize = 0;

    #[inline]
    fn has_news(&self) -> bool {
        self.ring.has_news() || self.ending.is_some()
    }

    fn read_sockets(&mut self) -> Result<()> {
        self.process.check()?;
        let mut has_events = false;
        self.events.take(|_| has_events = true);
        if has_events {
            self.look_at_socket();
        }
        self.has_stale_lists = true;
        Ok(())
    }

    fn arm(&self) -> bool {
        self.ending.is_none() && self.ring.arm()
    }

    fn events(&self) -> &Edges {
        &self.events
    }

    fn context(&self) -> &Context {
        self.link.context()
    }
}
