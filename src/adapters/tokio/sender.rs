//! The sending half of an async connection.

use std::fmt;
use std::future::poll_fn;
use std::io::IoSlice;
use std::net::Shutdown;
use std::ops::Deref;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_sink::Sink;
use tokio::task::coop;

use super::early::EarlyWrites;
use super::wait::Waiting;
use crate::Credentials;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::transport::frames::Progress;

/// The sending half of a [`Connection`](super::Connection), and a [`Sink`] of messages. Dropping it closes
/// this direction: the peer gets all that was sent, and then [`Error::Closed`].
///
/// # Cancel safety
///
/// A send that is cancelled sends nothing: the peer gets no part of the message, and the connection stays
/// usable. A message that the `Sink` has taken goes out whole with the next flush or send.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> shmpipe::Result<()> {
/// let (client, mut server) = shmpipe::tokio::Connection::pair()?;
/// let (mut sender, _receiver) = client.split();
/// tokio::spawn(async move { sender.send(b"hello").await });
/// assert_eq!(server.recv().await?, b"hello");
/// # Ok(())
/// # }
/// ```
pub struct Sender {
    pub(super) inner: Waiting<crate::Sender>,
    /// The message that the `Sink` has taken, and how far it has got.
    pub(super) taken: Option<(Vec<u8>, Progress)>,
    /// A framework's, until the listener has accepted and they are sent.
    pub(super) early: Option<Box<EarlyWrites>>,
}

impl Sender {
    /// Sends a message of any size up to the limit, waiting while the peer's ring is full. Cancel safe: the
    /// peer then gets no part of it.
    pub async fn send(&mut self, message: &[u8]) -> Result<()> {
        self.send_parts(&[message], &[]).await
    }

    /// Sends `parts` as one message. Cancel safe, as [`send`](Self::send) is.
    pub async fn send_vectored(&mut self, parts: &[IoSlice<'_>]) -> Result<()> {
        self.send_parts(parts, &[]).await
    }

    /// Sends a message with shared buffers or descriptors. Cancel safe: the peer then gets neither.
    pub async fn send_with(&mut self, message: &[u8], attachments: &[Attachment]) -> Result<()> {
        self.send_parts(&[message], attachments).await
    }

    /// See [`shmpipe::Sender::try_send`](crate::Sender::try_send). It also fails with [`Error::WouldBlock`]
    /// while the `Sink` has a message to flush.
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        if self.taken.is_some() { Err(Error::WouldBlock) } else { self.inner.half.try_send(message) }
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.inner.half.peer_credentials()
    }

    async fn send_parts<P: Deref<Target = [u8]>>(
        &mut self,
        parts: &[P],
        attachments: &[Attachment],
    ) -> Result<()> {
        let mut progress = Progress::default();
        poll_fn(|cx| {
            ready!(self.poll_taken(cx))?;
            self.inner.poll(cx, |half| half.poll_send(parts, attachments, &mut progress))
        })
        .await
    }

    /// Sends `message` now if it can. Otherwise it takes the vector, to send with the next flush.
    pub(crate) fn start(&mut self, message: &mut Vec<u8>) -> Result<()> {
        if self.taken.is_some() {
            return Err(Error::InvalidInput("start_send came before poll_ready was ready".into()));
        }
        if let Some(early) = &mut self.early {
            early.push(std::mem::take(message));
            return Ok(());
        }
        let mut progress = Progress::default();
        match self.inner.half.poll_send(&[message.as_slice()], &[], &mut progress) {
            Err(Error::WouldBlock) => self.taken = Some((std::mem::take(message), progress)),
            result => return result,
        }
        Ok(())
    }

    /// Sends the early writes, if the listener has accepted.
    #[inline]
    pub(super) fn poll_early(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Some(early) = &mut self.early else { return Poll::Ready(Ok(())) };
        let sent = ready!(early.poll_send(cx, &mut self.inner));
        self.early = None;
        Poll::Ready(sent)
    }

    /// Ready when one more write can be taken.
    #[inline]
    fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let flushed = self.poll_taken(cx);
        let has_room = || {
            self.early.as_ref().is_some_and(|early| early.has_room()) && self.inner.half.link.awaits_hello()
        };
        if flushed.is_pending() && has_room() { Poll::Ready(Ok(())) } else { flushed }
    }

    #[inline]
    pub(super) fn poll_taken(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if let Some(early) = &mut self.early {
            early.wake_when_sent(cx.waker());
            ready!(self.poll_early(cx))?;
        }
        let Some((message, progress)) = &mut self.taken else { return Poll::Ready(Ok(())) };
        let result = ready!(self.inner.poll(cx, |half| half.poll_send(&[message.as_slice()], &[], progress)));
        self.taken = None;
        Poll::Ready(result)
    }

    pub(super) fn poll_write(&mut self, cx: &mut Context<'_>, parts: &[IoSlice<'_>]) -> Poll<Result<usize>> {
        ready!(self.poll_room(cx))?;
        if let Some(early) = &mut self.early {
            let first = parts
                .iter()
                .find(|part| !part.is_empty())
                .map_or(&[][..], |part| &part[..part.len().min(64 << 10)]);
            early.push(first.to_vec());
            return Poll::Ready(Ok(first.len()));
        }
        self.inner.poll(cx, |half| half.poll_write(parts))
    }
}

impl Sink<Vec<u8>> for Sender {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // A ring that always has room must not let a loop of sends keep the thread.
        ready!(coop::poll_proceed(cx)).made_progress();
        self.get_mut().poll_room(cx)
    }

    fn start_send(mut self: Pin<&mut Self>, mut message: Vec<u8>) -> Result<()> {
        self.start(&mut message)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        // Pending whenever `poll_ready` is: tarpc, for one, flushes in a loop until the sink is ready.
        let _unspent = ready!(coop::poll_proceed(cx));
        self.poll_taken(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_taken(cx))?;
        Poll::Ready(self.inner.half.link.shutdown(Shutdown::Write))
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.half.fmt(f)
    }
}
