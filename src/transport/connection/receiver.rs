//! The receiving half of a connection.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Message;
use super::attachments::Incoming;
use super::blocking::Blocking;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::sys::fd::socket::Credentials;
use crate::sys::process::fork::Process;
use crate::transport::frames::{Reader, Whole};
use crate::transport::link::{Link, RoleState};
use crate::waiting::Deadline;

/// The receiving half of a [`Connection`](super::Connection). Dropping it makes the peer's sends fail
/// with [`Error::Closed`].
///
/// Messages arrive whole and in order. After the last one every call fails with [`Error::Closed`] if
/// the peer closed, or [`Error::PeerDied`] if it died. A call that gives up in the middle of a large
/// message keeps what has arrived for the next one.
pub struct Receiver {
    pub(crate) link: Arc<Link>,
    pub(in crate::transport) reader: Reader<Incoming>,
    /// What comes after the last message.
    ending: Option<Error>,
    /// `ending` is the answer to every call from now on.
    ended: bool,
    blocking: Blocking,
    /// Whether a call takes a pair's end from the process that used it last.
    takes_over: bool,
    /// The process in which a drop closes this direction.
    pub(in crate::transport) closer: Option<Process>,
}

impl Receiver {
    pub(in crate::transport) fn new(link: Arc<Link>, inbox: End) -> Self {
        let reader =
            Reader::new(inbox.with_router(link.clone()), link.max_message_size(), Incoming::new(&link));
        Self {
            blocking: Blocking::new(&link),
            link,
            reader,
            ending: None,
            ended: false,
            takes_over: true,
            closer: None,
        }
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.link.credentials()
    }

    /// As [`Connection::as_fds`](super::Connection::as_fds).
    #[doc(hidden)]
    pub fn as_fds(&self) -> Result<Vec<std::os::fd::BorrowedFd<'_>>> {
        self.link.portable_fds()
    }

    /// While this is off, calls fail with [`Error::InUse`] if another process holds this end of a pair. It
    /// is for a look at an end on which that process may be receiving.
    #[doc(hidden)]
    pub fn set_takes_over(&mut self, takes_over: bool) {
        self.takes_over = takes_over;
    }

    /// Whether the process that holds this end has bytes to read, or the end of the connection.
    #[doc(hidden)]
    pub fn is_ready_for_its_holder(&self) -> bool {
        self.reader.end.has_unread_bytes() || self.reader.end.peer_has_closed() || self.link.has_hung_up()
    }

    /// Waits for the next message.
    pub fn recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.recv_into(&mut message).map(|()| message)
    }

    /// As [`recv`](Self::recv), giving up after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.recv_into_timeout(&mut message, timeout).map(|()| message)
    }

    /// As [`recv`](Self::recv), failing with [`Error::WouldBlock`] if no whole message is there.
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.try_recv_into(&mut message).map(|()| message)
    }

    /// Waits for the next message, and replaces the contents of `buffer` with it. It allocates only if
    /// the buffer is too small. After an error the buffer is unchanged or empty.
    #[inline]
    pub fn recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.recv_within(buffer, Deadline::never())
    }

    /// As [`recv_into`](Self::recv_into), giving up after `timeout`.
    pub fn recv_into_timeout(&mut self, buffer: &mut Vec<u8>, timeout: Duration) -> Result<()> {
        self.recv_within(buffer, Deadline::after(timeout))
    }

    /// As [`recv_into`](Self::recv_into), failing with [`Error::WouldBlock`] if no whole message is there.
    #[inline]
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.link.check_if_due();
        self.poll_recv(buffer)
    }

    /// Waits for the next message, and leaves it in the ring until the [`Message`] is dropped.
    #[inline]
    pub fn recv_in_place(&mut self) -> Result<Message<'_>> {
        let whole = self.block(Deadline::never(), Self::poll_whole)?;
        Ok(Message::new(&mut self.reader, whole))
    }

    /// As [`recv_in_place`](Self::recv_in_place), giving up after `timeout`.
    pub fn recv_in_place_timeout(&mut self, timeout: Duration) -> Result<Message<'_>> {
        let whole = self.block(Deadline::after(timeout), Self::poll_whole)?;
        Ok(Message::new(&mut self.reader, whole))
    }

    /// As [`recv_in_place`](Self::recv_in_place), failing with [`Error::WouldBlock`] if no whole message
    /// is there.
    pub fn try_recv_in_place(&mut self) -> Result<Message<'_>> {
        self.link.check_if_due();
        let whole = self.poll_whole()?;
        Ok(Message::new(&mut self.reader, whole))
    }

    /// Waits until a message has begun to arrive, and leaves it there. `None` waits for ever. It fails
    /// as a receive would: with [`Error::TimedOut`], or with what follows the last message.
    pub fn wait_for_message(&mut self, timeout: Option<Duration>) -> Result<()> {
        self.block(timeout.map_or_else(Deadline::never, Deadline::after), Self::poll_peek)
    }

    /// The attachments of the message that was received last. The next message drops those not taken.
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.reader.sink.take()
    }

    #[inline]
    fn recv_within(&mut self, buffer: &mut Vec<u8>, mut deadline: Deadline) -> Result<()> {
        loop {
            match self.recv_plain(buffer) {
                Some(true) => return Ok(()),
                Some(false) => self.blocking.wait_for_news(&self.link, &self.reader.end, &mut deadline)?,
                None => return self.block(deadline, |receiver| receiver.recv_any(buffer)),
            }
        }
    }

    /// Receives a message, or fails with `WouldBlock`.
    #[inline]
    pub(crate) fn poll_recv(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        match self.recv_plain(buffer) {
            Some(true) => Ok(()),
            Some(false) => Err(Error::WouldBlock),
            None => self.recv_any(buffer),
        }
    }

    /// Whether a small message was received, if nothing else is going on. `None` if it did nothing.
    #[inline(always)]
    fn recv_plain(&mut self, buffer: &mut Vec<u8>) -> Option<bool> {
        if self.ending.is_none() && self.reader.end.can_proceed() {
            self.reader.read_plain(buffer)
        } else {
            None
        }
    }

    #[inline(never)]
    fn recv_any(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.attempt(|reader| reader.read(buffer))
    }

    /// Reads some bytes of a stream, or fails with `WouldBlock`.
    pub(crate) fn poll_read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.attempt(|reader| reader.read_some(buffer))
    }

    /// Succeeds if a message has begun to arrive, or fails with `WouldBlock`.
    pub(crate) fn poll_peek(&mut self) -> Result<()> {
        self.attempt(Reader::peek)
    }

    #[inline]
    fn poll_whole(&mut self) -> Result<Whole> {
        self.attempt(|reader| reader.next_whole(&mut Vec::new()))
    }

    /// Bytes that are known to be in the ring, with their framing.
    #[cfg(feature = "tokio")]
    pub(crate) fn arrived(&self) -> usize {
        self.reader.end.known()
    }

    /// Changes whenever any part of a message is received.
    #[inline]
    pub(crate) fn position(&self) -> u64 {
        self.reader.end.cursor()
    }

    /// After `WouldBlock`: asks for the link's reactor to be woken. False if it is worth trying again now.
    pub(crate) fn arm(&self) -> bool {
        self.reader.end.arm(self.link.route_for(Role::Consumer))
    }

    #[inline]
    pub(in crate::transport) fn block<T>(
        &mut self,
        mut deadline: Deadline,
        mut poll: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        loop {
            match poll(self) {
                Err(Error::WouldBlock) => {
                    self.blocking.wait_for_news(&self.link, &self.reader.end, &mut deadline)?
                }
                result => return result,
            }
        }
    }

    /// Runs one step on the ring, if the connection is fit for it.
    #[inline]
    fn attempt<T>(&mut self, step: impl FnOnce(&mut Reader<Incoming>) -> Result<T>) -> Result<T> {
        if self.ended || !self.reader.end.can_proceed() {
            self.handle_events()?;
        }
        match step(&mut self.reader) {
            Err(Error::WouldBlock) if self.ending.is_none() => Err(Error::WouldBlock),
            Err(error) => Err(self.noted(error)),
            done => done,
        }
    }

    #[cold]
    fn noted(&mut self, error: Error) -> Error {
        let last = match (error, &self.ending) {
            // The ending was known before this look at the ring, so nothing more will come.
            (Error::WouldBlock, Some(ending)) => ending.clone(),
            (error @ Error::Protocol(_), _) => self.link.fail(error),
            (error, _) => return error,
        };
        self.end_with(last)
    }

    fn end_with(&mut self, error: Error) -> Error {
        (self.ended, self.reader.assembled) = (true, Vec::new());
        self.ending.insert(error).clone()
    }

    /// Catches up with all that is not bytes: a fork, a hand-over, a close, a death.
    #[cold]
    fn handle_events(&mut self) -> Result<()> {
        self.link.check_process()?;
        if let (true, Some(error)) = (self.ended, &self.ending) {
            return Err(error.clone());
        }
        let take = if self.takes_over { Link::take_over } else { Link::take_if_free };
        if take(&self.link, &mut self.reader.end)? {
            self.reader.restart();
        }
        self.reader.end.take_events();
        self.link.check();
        self.ending = match self.link.role_state(Role::Consumer) {
            RoleState::Shut => return Err(self.end_with(Error::Closed)),
            _ if self.reader.end.peer_has_closed() => Some(Error::Closed),
            RoleState::Over(failure) => Some(failure),
            RoleState::Open => None,
        };
        Ok(())
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        match self.closer {
            Some(process) if process.is_current() => self.link.shut(Role::Consumer),
            _ => self.link.release(Role::Consumer),
        }
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("peer", &self.link.credentials()).finish_non_exhaustive()
    }
}
