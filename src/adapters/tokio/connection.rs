//! Both halves of an async message connection as one value.

use std::future::poll_fn;
use std::io::IoSlice;
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{self, Poll};
use std::time::Duration;

use futures_sink::Sink;

use super::alarm::Alarm;
use super::registration::Registration;
use super::wait::Waiting;
use super::{Receiver, Sender};
use crate::adapters::try_connect;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::{Context, Credentials, ToAddress};

/// A two-way channel of whole messages. It is also a [`Stream`](futures_core::Stream) and a [`Sink`] of them.
///
/// Every call is cancel safe: see [`Sender`] and [`Receiver`].
///
/// ```
/// use shmpipe::tokio::{Connection, Listener};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> shmpipe::Result<()> {
/// let listener = Listener::bind_unique()?;
/// let mut client = Connection::connect(listener.address()).await?;
/// let mut server = listener.accept_connection().await?;
/// client.send(b"hello").await?;
/// assert_eq!(server.recv().await?, b"hello");
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Connection {
    pub(crate) sender: Sender,
    pub(crate) receiver: Receiver,
}

impl Connection {
    /// Connects to a listener, waiting only while its backlog is full. It does not wait for `accept`; the
    /// first send does. Cancel safe: the listener then sees no client.
    pub async fn connect(address: impl ToAddress) -> Result<Self> {
        Self::connect_in(&Context::global(), address).await
    }

    /// As [`connect`](Self::connect), in `context`. Cancel safe.
    pub async fn connect_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        let (address, mut pause) = (address.to_address()?, Duration::from_micros(500));
        loop {
            match try_connect(context, &address) {
                // The kernel has no event for when a backlog has room.
                Err(Error::WouldBlock) => {}
                connected => return Self::from_blocking(connected?),
            }
            let mut alarm = Alarm::new()?;
            alarm.set(pause);
            poll_fn(|cx| alarm.poll(cx)).await?;
            pause = (pause * 2).min(Duration::from_millis(20));
        }
    }

    /// As [`connect_in`](Self::connect_in), for a framework that goes on flushing: see `EarlyWrites`.
    #[cfg(any(feature = "hyper", feature = "tarpc"))]
    pub(crate) async fn connect_for_framework(
        context: &Context,
        address: impl ToAddress,
        is_stream: bool,
    ) -> Result<Self> {
        let mut connection = Self::connect_in(context, address).await?;
        connection.sender.early = Some(Box::new(super::early::EarlyWrites::new(is_stream)));
        Ok(connection)
    }

    /// Makes two connected ends. See [`shmpipe::Connection::pair`](crate::Connection::pair).
    pub fn pair() -> Result<(Self, Self)> {
        let (here, there) = crate::Connection::pair()?;
        Ok((Self::from_blocking(here)?, Self::from_blocking(there)?))
    }

    /// Moves a connection into the current runtime, with nothing lost.
    pub fn from_blocking(connection: crate::Connection) -> Result<Self> {
        let registration = Registration::new(connection.link())?;
        Ok(Self {
            sender: Sender {
                inner: Waiting::new(connection.sender, registration.clone()),
                taken: None,
                early: None,
            },
            receiver: Receiver { inner: Waiting::new(connection.receiver, registration), finished: false },
        })
    }

    /// Takes the connection out of its runtime. Flush the `Sink` first: a message that it holds is dropped.
    pub fn into_blocking(self) -> crate::Connection {
        crate::Connection { sender: self.sender.inner.half, receiver: self.receiver.inner.half }
    }

    /// See [`Sender::send`]. Cancel safe.
    pub async fn send(&mut self, message: &[u8]) -> Result<()> {
        self.sender.send(message).await
    }

    /// See [`Sender::send_vectored`]. Cancel safe.
    pub async fn send_vectored(&mut self, parts: &[IoSlice<'_>]) -> Result<()> {
        self.sender.send_vectored(parts).await
    }

    /// See [`Sender::send_with`]. Cancel safe.
    pub async fn send_with(&mut self, message: &[u8], attachments: &[Attachment]) -> Result<()> {
        self.sender.send_with(message, attachments).await
    }

    /// See [`Sender::try_send`].
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        self.sender.try_send(message)
    }

    /// See [`Receiver::recv`]. Cancel safe.
    pub async fn recv(&mut self) -> Result<Vec<u8>> {
        self.receiver.recv().await
    }

    /// See [`Receiver::recv_into`]. Cancel safe.
    pub async fn recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.receiver.recv_into(buffer).await
    }

    /// See [`Receiver::try_recv`].
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        self.receiver.try_recv()
    }

    /// See [`Receiver::try_recv_into`].
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.receiver.try_recv_into(buffer)
    }

    /// See [`Receiver::take_attachments`].
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.receiver.take_attachments()
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.sender.peer_credentials()
    }

    /// See [`shmpipe::Connection::shutdown`](crate::Connection::shutdown). It does not flush the `Sink`.
    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.sender.inner.half.link.shutdown(how)
    }

    /// Splits the connection for two tasks. Dropping a half closes its direction.
    pub fn split(mut self) -> (Sender, Receiver) {
        let (sender, receiver) = (self.sender.inner.half, self.receiver.inner.half);
        (self.sender.inner.half, self.receiver.inner.half) = crate::Connection { sender, receiver }.split();
        (self.sender, self.receiver)
    }

    /// Joins the halves from [`split`](Self::split). Halves of different connections come back as they are.
    #[expect(clippy::result_large_err, reason = "the error is the same two halves as the success")]
    pub fn unsplit(mut sender: Sender, mut receiver: Receiver) -> Result<Self, (Sender, Receiver)> {
        let joined = crate::Connection::unsplit(sender.inner.half, receiver.inner.half);
        let matched = joined.is_ok();
        (sender.inner.half, receiver.inner.half) =
            joined.map_or_else(|halves| halves, |joined| (joined.sender, joined.receiver));
        if matched { Ok(Self { sender, receiver }) } else { Err((sender, receiver)) }
    }
}

impl futures_core::Stream for Connection {
    type Item = Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        Pin::new(&mut self.receiver).poll_next(cx)
    }
}

impl Sink<Vec<u8>> for Connection {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.sender).poll_ready(cx)
    }

    fn start_send(mut self: Pin<&mut Self>, message: Vec<u8>) -> Result<()> {
        Pin::new(&mut self.sender).start_send(message)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.sender).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.sender).poll_close(cx)
    }
}
