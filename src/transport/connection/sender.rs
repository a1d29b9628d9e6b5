//! The sending half of a connection.

use std::fmt;
use std::io::IoSlice;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::attachments::Outgoing;
use super::blocking::Blocking;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::ring::Reservation;
use crate::ring::header::{FREE, Role};
use crate::sys::fd::socket::Credentials;
use crate::sys::process::fork::Process;
use crate::transport::frames::{HEADER, Progress, Writer, commit_message, total_len};
use crate::transport::link::{Link, Outbox, RoleState};
use crate::waiting::Deadline;

/// A batch publishes this often, so that the peer reads one part while the next is written.
const BATCH_BYTES: u64 = 4096;

/// The sending half of a [`Connection`](super::Connection). Dropping it closes this direction: the peer
/// gets all that was sent, and then [`Error::Closed`].
///
/// A send is done when the message is in the peer's ring, from where it arrives even if this process
/// dies. Sends fail with [`Error::Closed`] or [`Error::PeerDied`] once the peer is known to be gone.
pub struct Sender {
    pub(crate) link: Arc<Link>,
    /// `None` until the listener's hello arrives.
    writer: Option<Writer>,
    /// False while there is a reason to refuse, so that each call looks again.
    open: bool,
    attachments: Outgoing,
    blocking: Blocking,
    /// The process in which a drop closes this direction.
    pub(in crate::transport) closer: Option<Process>,
}

impl Sender {
    pub(in crate::transport) fn new(link: Arc<Link>) -> Self {
        let (blocking, attachments) = (Blocking::new(&link), Outgoing::new(&link));
        let mut sender = Self { link, writer: None, open: false, attachments, blocking, closer: None };
        sender.take_outbox();
        sender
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

    /// Sends a message of any size up to the limit, waiting while the peer's ring is full.
    #[inline]
    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        if self.send_plain(message) { Ok(()) } else { self.send_parts(&[message], &[], Deadline::never()) }
    }

    /// As [`send`](Self::send), giving up after `timeout`. The peer then gets no part of the message.
    pub fn send_timeout(&mut self, message: &[u8], timeout: Duration) -> Result<()> {
        if self.send_plain(message) {
            Ok(())
        } else {
            self.send_parts(&[message], &[], Deadline::after(timeout))
        }
    }

    /// Sends a message if the peer's ring has room for all of it now, and otherwise fails with
    /// [`Error::WouldBlock`]. One that could never fit at once is [`Error::TooLarge`].
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        if self.send_plain(message) {
            return Ok(());
        }
        let mut reservation = self.try_reserve(message.len())?;
        reservation.write_at(0, message)?;
        reservation.commit();
        Ok(())
    }

    /// Sends `parts` as one message.
    pub fn send_vectored(&mut self, parts: &[IoSlice<'_>]) -> Result<()> {
        self.send_parts(parts, &[], Deadline::never())
    }

    /// As [`send_vectored`](Self::send_vectored), giving up after `timeout`.
    pub fn send_vectored_timeout(&mut self, parts: &[IoSlice<'_>], timeout: Duration) -> Result<()> {
        self.send_parts(parts, &[], Deadline::after(timeout))
    }

    /// Sends many messages, for less than each would cost alone. If one is over the limit none is
    /// sent; after any other error, some of the first may have been.
    pub fn send_batch(&mut self, messages: &[impl AsRef<[u8]>]) -> Result<()> {
        let longest = messages.iter().map(|message| message.as_ref().len()).max().unwrap_or(0);
        let (mut rest, mut progress) = (messages, Progress::default());
        self.block(Deadline::never(), |sender| {
            sender.attempt(|writer| {
                writer.check_size(longest)?;
                writer.stay_compact(longest);
                let (mut published, mut outcome) = (writer.end.cursor(), Ok(()));
                while let Some((message, later)) = rest.split_first() {
                    if !writer.write_plain(message.as_ref()) {
                        outcome = writer.write(&[message.as_ref()], &mut progress);
                        if outcome.is_err() {
                            break;
                        }
                        progress = Progress::default();
                    }
                    rest = later;
                    if writer.end.cursor().wrapping_sub(published) >= BATCH_BYTES {
                        writer.end.publish();
                        published = writer.end.cursor();
                    }
                }
                writer.end.publish();
                outcome
            })
        })?;
        self.link.check_if_due();
        Ok(())
    }

    /// Sends a message with shared buffers or descriptors, which the peer gets from
    /// [`Receiver::take_attachments`](super::Receiver::take_attachments).
    pub fn send_with(&mut self, message: &[u8], attachments: &[Attachment]) -> Result<()> {
        self.send_parts(&[message], attachments, Deadline::never())
    }

    /// As [`send_with`](Self::send_with), giving up after `timeout`.
    pub fn send_with_timeout(
        &mut self,
        message: &[u8],
        attachments: &[Attachment],
        timeout: Duration,
    ) -> Result<()> {
        self.send_parts(&[message], attachments, Deadline::after(timeout))
    }

    /// Reserves a message of `len` bytes in the peer's ring, to fill in place, waiting for room. It
    /// must fit the ring, less 8 bytes.
    #[inline]
    pub fn reserve(&mut self, len: usize) -> Result<Reservation<'_>> {
        self.reserve_within(len, Deadline::never())
    }

    /// As [`reserve`](Self::reserve), giving up after `timeout`.
    pub fn reserve_timeout(&mut self, len: usize, timeout: Duration) -> Result<Reservation<'_>> {
        self.reserve_within(len, Deadline::after(timeout))
    }

    /// As [`reserve`](Self::reserve), failing with [`Error::WouldBlock`] if there is no room now.
    #[inline]
    pub fn try_reserve(&mut self, len: usize) -> Result<Reservation<'_>> {
        self.link.check_if_due();
        self.attempt(|writer| make_room(writer, len))?;
        self.reservation(len)
    }

    #[inline]
    fn reserve_within(&mut self, len: usize, deadline: Deadline) -> Result<Reservation<'_>> {
        self.link.check_if_due();
        self.block(deadline, |sender| sender.attempt(|writer| make_room(writer, len)))?;
        self.reservation(len)
    }

    #[inline]
    fn reservation(&mut self, len: usize) -> Result<Reservation<'_>> {
        let writer = self.writer.as_mut().ok_or(Error::WouldBlock)?;
        Ok(Reservation::new(&mut writer.end, HEADER, len, commit_message))
    }

    /// Sends a small message if nothing stands in its way. False if it did nothing.
    #[inline(always)]
    pub(crate) fn send_plain(&mut self, message: &[u8]) -> bool {
        let Some(writer) = &mut self.writer else { return false };
        let sent = self.open && writer.end.can_proceed() && {
            writer.stay_compact(message.len());
            writer.write_plain(message)
        };
        if sent {
            writer.end.publish();
            self.link.check_if_due();
        }
        sent
    }

    #[inline(never)]
    fn send_parts<P: Deref<Target = [u8]>>(
        &mut self,
        parts: &[P],
        attachments: &[Attachment],
        deadline: Deadline,
    ) -> Result<()> {
        let mut progress = Progress::default();
        self.block(deadline, |sender| sender.poll_send(parts, attachments, &mut progress))
    }

    /// Sends as much of a message as fits. After `WouldBlock`, call it again with the same arguments, or
    /// drop `progress` to abort the message.
    #[inline]
    pub(crate) fn poll_send<P: Deref<Target = [u8]>>(
        &mut self,
        parts: &[P],
        attachments: &[Attachment],
        progress: &mut Progress,
    ) -> Result<()> {
        if !attachments.is_empty() && !progress.is_opened() {
            self.attach(total_len(parts), attachments, progress)?;
        }
        self.attempt(|writer| {
            writer.stay_compact(total_len(parts));
            writer.write(parts, progress).map(|()| writer.end.publish())
        })?;
        // After the message is on its way, so that reading the clock adds nothing to its latency.
        self.link.check_if_due();
        Ok(())
    }

    fn attach(&mut self, len: usize, attachments: &[Attachment], progress: &mut Progress) -> Result<()> {
        self.attempt(|writer| writer.check_size(len))?;
        let writer = self.writer.as_mut().ok_or(Error::WouldBlock)?;
        match self.attachments.write(&self.link, writer, attachments, progress) {
            // The socket is gone; the link knows whether by a close or a death.
            Err(Error::Closed) => self.handle_events().and(Err(Error::Closed)),
            result => result.map_err(|error| self.noted(error)),
        }
    }

    /// Writes some bytes of a stream, or fails with `WouldBlock`.
    pub(crate) fn poll_write<P: Deref<Target = [u8]>>(&mut self, parts: &[P]) -> Result<usize> {
        let written = self.attempt(|writer| {
            writer.stay_compact(total_len(parts));
            writer.write_some(parts)
        })?;
        self.link.check_if_due();
        Ok(written)
    }

    /// Changes whenever any part of a message is sent.
    pub(crate) fn position(&self) -> u64 {
        self.writer.as_ref().map_or(0, |writer| writer.end.cursor())
    }

    /// After `WouldBlock`: asks for the link's reactor to be woken. False if it is worth trying again now.
    pub(crate) fn arm(&self) -> bool {
        match &self.writer {
            Some(writer) => writer.end.arm(self.link.route_for(Role::Producer)),
            // Another thread may have read the listener's answer since, and told of it already.
            None => self.link.awaits_hello(),
        }
    }

    #[inline]
    pub(in crate::transport) fn block<T>(
        &mut self,
        mut deadline: Deadline,
        mut poll: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        loop {
            match poll(self) {
                Err(Error::WouldBlock) => {}
                result => return result,
            }
            let Some(writer) = &mut self.writer else {
                self.blocking.wait_for_hello(&self.link, &mut deadline)?;
                continue;
            };
            if let Err(error) = self.blocking.wait_for_news(&self.link, &writer.end, &mut deadline) {
                // Frees the peer's part of the message now if there is room, or else with the next send.
                if !self.link.has_lost(&writer.end) {
                    let _ = writer.abort_unfinished();
                }
                return Err(error);
            }
        }
    }

    /// Runs one step on the ring, if the connection is fit for it.
    #[inline]
    fn attempt<T>(&mut self, step: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        if !(self.open && self.writer.as_ref().is_some_and(|writer| writer.end.can_proceed())) {
            self.handle_events()?;
        }
        let Some(writer) = &mut self.writer else { return Err(Error::WouldBlock) };
        step(writer).map_err(|error| self.noted(error))
    }

    #[inline]
    fn noted(&mut self, error: Error) -> Error {
        if !matches!(error, Error::Protocol(_)) {
            return error;
        }
        self.open = false;
        self.link.fail(error)
    }

    fn take_outbox(&mut self) {
        if let Some(Outbox { end, max_message_size }) = self.link.take_outbox() {
            self.writer = Some(Writer::new(end.with_router(self.link.clone()), max_message_size));
        }
    }

    /// Catches up with all that is not bytes: a fork, a hand-over, the hello, a close, a death.
    #[cold]
    fn handle_events(&mut self) -> Result<()> {
        self.open = false;
        self.link.check_process()?;
        if self.writer.is_none() {
            self.link.check();
            self.take_outbox();
        }
        if let Some(writer) = &mut self.writer {
            let is_held = writer.end.own_side().holder() != FREE;
            if self.link.take_over(&mut writer.end)? && (is_held || writer.end.cursor() != 0) {
                self.attachments.forget_leases();
                writer.restart();
            }
            writer.end.take_events();
            self.link.check();
        }
        match (self.link.role_state(Role::Producer), &self.writer) {
            (RoleState::Shut, _) => Err(Error::Closed),
            (RoleState::Over(Error::PeerDied) | RoleState::Open, Some(writer))
                if writer.end.peer_has_closed() =>
            {
                Err(Error::Closed)
            }
            (RoleState::Over(failure), _) => Err(failure),
            (RoleState::Open, _) => {
                self.open = true;
                Ok(())
            }
        }
    }
}

#[inline]
fn make_room(writer: &mut Writer, len: usize) -> Result<()> {
    writer.stay_compact(len);
    writer.make_room(len)
}

impl Drop for Sender {
    fn drop(&mut self) {
        match self.closer {
            Some(process) if process.is_current() => self.link.shut(Role::Producer),
            _ => self.link.release(Role::Producer),
        }
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("peer", &self.link.credentials()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use crate::{Connection, Error, Listener};

    #[test]
    fn a_sender_does_not_sleep_on_an_answer_that_another_thread_has_read() {
        for accepts in [true, false] {
            let listener = Listener::bind_unique().unwrap();
            let mut client = Connection::connect(listener.address()).unwrap();
            assert!(matches!(client.try_send(b"early"), Err(Error::WouldBlock)) && client.sender.arm());
            let _server = accepts.then(|| listener.accept().unwrap());
            drop(listener);
            client.link().check();
            assert!(!client.sender.arm());
        }
    }
}
