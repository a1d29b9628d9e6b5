//! A connection as an async byte stream.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{self, Poll};

use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};

use super::{Connection, OwnedReadHalf, OwnedWriteHalf};
use crate::error::Result;
use crate::{Context, Credentials, ToAddress};

/// A byte stream to another process, in place of a `UnixStream`. See the [module](super) for an example.
///
/// Two things differ from a socket. The first write waits until the listener has accepted. And a peer that
/// ends without closing gives `ConnectionReset` after its last byte, where a socket gives the end of file.
///
/// # Cancel safety
///
/// A poll that returns `Pending` has read or written nothing. So `read`, `read_buf`, `fill_buf`, `write`,
/// `write_vectored`, `flush` and `shutdown` are cancel safe. As on any stream, `read_exact` and `write_all` are not.
#[derive(Debug)]
pub struct Stream {
    pub(super) reader: OwnedReadHalf,
    pub(super) writer: OwnedWriteHalf,
}

impl Stream {
    /// Connects to a listener, waiting only while its backlog is full. Cancel safe: the listener then sees no client.
    pub async fn connect(address: impl ToAddress) -> Result<Self> {
        Connection::connect(address).await.map(Self::from)
    }

    /// As [`connect`](Self::connect), in `context`. Cancel safe.
    pub async fn connect_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        Connection::connect_in(context, address).await.map(Self::from)
    }

    /// Makes two connected streams.
    pub fn pair() -> Result<(Self, Self)> {
        Connection::pair().map(|(here, there)| (here.into(), there.into()))
    }

    /// Moves a connection into the current runtime, with nothing lost.
    pub fn from_blocking(connection: crate::Connection) -> Result<Self> {
        Connection::from_blocking(connection).map(Self::from)
    }

    /// Takes the stream out of its runtime. The bytes are those that `AsyncBufRead` has read ahead, if any.
    pub fn into_blocking(self) -> (crate::Connection, Vec<u8>) {
        let unread = self.reader.buffered().to_vec();
        (Connection { sender: self.writer.sender, receiver: self.reader.receiver }.into_blocking(), unread)
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.writer.peer_credentials()
    }

    /// Borrows both halves, to read and write at once in one task.
    pub fn split(&mut self) -> (impl AsyncBufRead + Unpin + Send, impl AsyncWrite + Unpin + Send) {
        (&mut self.reader, &mut self.writer)
    }

    /// Splits the stream for two tasks. Dropping a half closes its direction.
    pub fn into_split(self) -> (OwnedReadHalf, OwnedWriteHalf) {
        let Self { mut reader, mut writer } = self;
        (writer.sender, reader.receiver) =
            Connection { sender: writer.sender, receiver: reader.receiver }.split();
        (reader, writer)
    }
}

impl OwnedReadHalf {
    /// Joins the halves from [`Stream::into_split`]. Halves of different streams come back as they are.
    #[expect(clippy::result_large_err, reason = "the error is the same two halves as the success")]
    pub fn reunite(mut self, mut writer: OwnedWriteHalf) -> Result<Stream, (Self, OwnedWriteHalf)> {
        match Connection::unsplit(writer.sender, self.receiver) {
            Ok(joined) => {
                (writer.sender, self.receiver) = (joined.sender, joined.receiver);
                Ok(Stream { reader: self, writer })
            }
            Err(halves) => {
                (writer.sender, self.receiver) = halves;
                Err((self, writer))
            }
        }
    }
}

impl From<Connection> for Stream {
    /// Ignores the boundaries between messages from now on.
    fn from(Connection { sender, receiver }: Connection) -> Self {
        Self { reader: OwnedReadHalf::new(receiver), writer: OwnedWriteHalf { sender } }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Whatever stops them also ends the read.
        let _ = self.writer.sender.poll_early(cx);
        Pin::new(&mut self.reader).poll_read(cx, into)
    }
}

impl AsyncBufRead for Stream {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<&[u8]>> {
        Pin::new(&mut self.get_mut().reader).poll_fill_buf(cx)
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        Pin::new(&mut self.reader).consume(count);
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(cx)
    }
}
