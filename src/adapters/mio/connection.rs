//! Both halves as one source of events.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};

use mio::event::Source;
use mio::{Interest, Registry, Token};

use super::watch::Watch;
use super::{Outgoing, Receiver, Sender};
use crate::adapters::try_connect;
use crate::buffer::Attachment;
use crate::error::Result;
use crate::ring::header::Role;
use crate::{Context, Credentials, ToAddress};

/// A [`shmpipe::Connection`](crate::Connection) for an event loop: messages, or a byte stream through
/// [`Read`](io::Read) and [`Write`](io::Write). See the [module](super) for an example, and for when it is ready.
#[derive(Debug)]
pub struct Connection {
    sender: Sender,
    receiver: Receiver,
}

impl Connection {
    /// Readies `connection` for an event loop, at the cost of three more descriptors.
    pub fn from_blocking(connection: crate::Connection) -> Result<Self> {
        let (sending, receiving) =
            (Watch::new(connection.link(), Role::Producer)?, Watch::new(connection.link(), Role::Consumer)?);
        Ok(Self {
            sender: Sender { half: connection.sender, watch: sending },
            receiver: Receiver { half: connection.receiver, watch: receiving },
        })
    }

    /// Connects to a listener. If its backlog is full, that is [`Error::WouldBlock`](crate::Error::WouldBlock)
    /// and no event follows: try again later.
    pub fn connect(address: impl ToAddress) -> Result<Self> {
        Self::connect_in(&Context::global(), address)
    }

    /// As [`connect`](Self::connect), in `context`.
    pub fn connect_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        Self::from_blocking(try_connect(context, &address.to_address()?)?)
    }

    /// See [`Sender::try_send`].
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        self.sender.try_send(message)
    }

    /// See [`Sender::try_send_outgoing`].
    pub fn try_send_outgoing(&mut self, outgoing: &mut Outgoing<impl AsRef<[u8]>>) -> Result<()> {
        self.sender.try_send_outgoing(outgoing)
    }

    /// See [`Receiver::try_recv`].
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        self.receiver.try_recv()
    }

    /// See [`Receiver::try_recv_into`].
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.receiver.try_recv_into(buffer)
    }

    /// See [`Receiver::try_peek`].
    pub fn try_peek(&mut self) -> Result<()> {
        self.receiver.try_peek()
    }

    /// See [`Receiver::take_attachments`].
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.receiver.take_attachments()
    }

    /// The descriptor that is readable when a send is worth trying. [`AsFd`] gives that for a receive.
    pub fn sender_fd(&self) -> BorrowedFd<'_> {
        self.sender.as_fd()
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.sender.peer_credentials()
    }

    /// See [`shmpipe::Connection::shutdown`](crate::Connection::shutdown).
    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.sender.half.link.shutdown(how)
    }

    /// Splits the connection, which must not be registered. Dropping a half closes its direction.
    pub fn split(self) -> (Sender, Receiver) {
        let Self { sender, receiver } = self;
        let halves = crate::Connection { sender: sender.half, receiver: receiver.half }.split();
        (Sender { half: halves.0, watch: sender.watch }, Receiver { half: halves.1, watch: receiver.watch })
    }

    /// Gives the connection back for blocking use, with nothing lost.
    pub fn into_blocking(self) -> crate::Connection {
        crate::Connection { sender: self.sender.half, receiver: self.receiver.half }
    }
}

impl io::Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.receiver.read(buffer)
    }
}

impl io::Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sender.write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.sender.write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sender.flush()
    }
}

// The sender registers the eventfd and the socket, which carry the news of both directions.
impl Source for Connection {
    fn register(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        self.sender.register(registry, token, interest)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        self.sender.reregister(registry, token, interest)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.sender.deregister(registry)
    }
}

impl AsFd for Connection {
    /// Readable when a receive is worth trying. See also [`Connection::sender_fd`].
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.receiver.as_fd()
    }
}
