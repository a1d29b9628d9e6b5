//! The two directions of a byte stream.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_sink::Sink;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};

use super::{Receiver, Sender};
use crate::Credentials;
use crate::transport::connection::stream::close_as_end_of_file;

const BUFFER: usize = 8 << 10;
/// A read zeroes at most this much ahead of its copy, which then finds it in the cache.
const LONGEST_READ: usize = 128 << 10;

/// The reading half of a [`Stream`](super::Stream). Dropping it makes the peer's writes fail. Its reads are cancel safe.
///
/// ```
/// use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let (mut client, server) = shmpipe::tokio::Stream::pair()?;
/// let (reader, _writer) = server.into_split();
/// client.write_all(b"hello\n").await?;
/// assert_eq!(reader.lines().next_line().await?.unwrap(), "hello");
/// # Ok(())
/// # }
/// ```
pub struct OwnedReadHalf {
    pub(super) receiver: Receiver,
    /// For `AsyncBufRead` alone, which may not lend the ring: the peer can write to that.
    buffer: Vec<u8>,
    consumed: usize,
}

/// The writing half of a [`Stream`](super::Stream). Dropping it shuts this direction down. Its writes are cancel safe.
///
/// ```
/// use tokio::io::AsyncReadExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let (client, mut server) = shmpipe::tokio::Stream::pair()?;
/// let (_reader, writer) = client.into_split();
/// drop(writer);
/// assert_eq!(server.read(&mut [0]).await?, 0);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct OwnedWriteHalf {
    pub(super) sender: Sender,
}

impl OwnedReadHalf {
    pub(super) fn new(receiver: Receiver) -> Self {
        Self { receiver, buffer: Vec::new(), consumed: 0 }
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.receiver.peer_credentials()
    }

    pub(super) fn buffered(&self) -> &[u8] {
        &self.buffer[self.consumed..]
    }
}

/// Reads into the room that `room` makes in `into` for so many bytes. Making it only once bytes have come keeps a
/// fruitless poll from zeroing a buffer.
#[inline]
fn poll_bytes<B>(
    receiver: &mut Receiver,
    cx: &mut Context<'_>,
    most: usize,
    into: &mut B,
    room: impl Fn(&mut B, usize) -> &mut [u8],
) -> Poll<io::Result<usize>> {
    let read = receiver.inner.poll(cx, |half| {
        half.poll_peek()?;
        half.poll_read(room(into, half.arrived().clamp(1, most)))
    });
    read.map(close_as_end_of_file)
}

impl AsyncRead for OwnedReadHalf {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let buffered = self.buffered().len().min(into.remaining());
        if buffered > 0 || into.remaining() == 0 {
            into.put_slice(&self.buffered()[..buffered]);
            self.consumed += buffered;
        } else {
            let most = into.remaining().min(LONGEST_READ);
            let count =
                ready!(poll_bytes(&mut self.receiver, cx, most, into, ReadBuf::initialize_unfilled_to))?;
            into.advance(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncBufRead for OwnedReadHalf {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.buffered().is_empty() {
            let read = poll_bytes(&mut this.receiver, cx, BUFFER, &mut this.buffer, |buffer, len| {
                buffer.resize(len, 0);
                buffer
            });
            this.buffer.truncate(if let Poll::Ready(Ok(count)) = read { count } else { 0 });
            this.consumed = 0;
            ready!(read)?;
        }
        Poll::Ready(Ok(this.buffered()))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        self.consumed += count.min(self.buffered().len());
    }
}

impl std::fmt::Debug for OwnedReadHalf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OwnedReadHalf").field("receiver", &self.receiver).finish_non_exhaustive()
    }
}

impl OwnedWriteHalf {
    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.sender.peer_credentials()
    }
}

impl AsyncWrite for OwnedWriteHalf {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.sender.poll_write(cx, parts).map_err(io::Error::from)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sender.poll_taken(cx).map_err(io::Error::from)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.sender).poll_close(cx).map_err(io::Error::from)
    }
}
