//! The receiving half of an async connection.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::wait::Waiting;
use crate::Credentials;
use crate::buffer::Attachment;
use crate::error::{Error, Result};

/// The receiving half of a [`Connection`](super::Connection), and a [`Stream`](futures_core::Stream) of
/// messages. That ends when the peer closes; if the peer dies it gives [`Error::PeerDied`] once, and then ends.
///
/// # Cancel safety
///
/// A receive that is cancelled loses nothing: what has come of a large message is kept for the next one.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> shmpipe::Result<()> {
/// let (mut client, server) = shmpipe::tokio::Connection::pair()?;
/// let (_sender, mut receiver) = server.split();
/// client.send(b"hello").await?;
/// assert_eq!(receiver.recv().await?, b"hello");
/// # Ok(())
/// # }
/// ```
pub struct Receiver {
    pub(super) inner: Waiting<crate::Receiver>,
    /// The `Stream` has given its last item.
    pub(super) finished: bool,
}

impl Receiver {
    /// Waits for the next message. Cancel safe: nothing is lost.
    pub async fn recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.recv_into(&mut message).await.map(|()| message)
    }

    /// Waits for the next message, and replaces the contents of `buffer` with it. Cancel safe: no message is
    /// lost, and the buffer is then unchanged or empty.
    pub async fn recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        poll_fn(|cx| self.poll_recv_into(cx, buffer)).await
    }

    /// As [`recv_into`](Self::recv_into), for a future of your own. Only the last waker is woken.
    #[inline]
    pub fn poll_recv_into(&mut self, cx: &mut Context<'_>, buffer: &mut Vec<u8>) -> Poll<Result<()>> {
        self.inner.poll(cx, |half| half.poll_recv(buffer))
    }

    /// See [`shmpipe::Receiver::try_recv`](crate::Receiver::try_recv).
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        self.inner.half.try_recv()
    }

    /// See [`shmpipe::Receiver::try_recv_into`](crate::Receiver::try_recv_into).
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.inner.half.try_recv_into(buffer)
    }

    /// The attachments of the message that was received last. The next message drops those not taken.
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.inner.half.take_attachments()
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.inner.half.peer_credentials()
    }

    /// A `Stream`'s next item, in `buffer`.
    pub(crate) fn poll_item(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
    ) -> Poll<Option<Result<()>>> {
        if self.finished {
            return Poll::Ready(None);
        }
        let result = ready!(self.poll_recv_into(cx, buffer));
        // Only a lack of memory or descriptors can pass.
        self.finished = !matches!(result, Ok(()) | Err(Error::Exhausted { .. }));
        Poll::Ready(Some(result).filter(|result| !matches!(result, Err(Error::Closed))))
    }
}

impl futures_core::Stream for Receiver {
    type Item = Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let mut message = Vec::new();
        self.poll_item(cx, &mut message).map_ok(|()| message)
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.half.fmt(f)
    }
}
