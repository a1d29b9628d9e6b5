//! The receiving half, for an event loop.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{fmt, io};

use mio::event::Source;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::watch::Watch;
use crate::Credentials;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::transport::connection::stream::close_as_end_of_file;

/// A [`shmpipe::Receiver`](crate::Receiver) with a descriptor to wait on. See the [module](super) for when
/// that is ready. The sending half may stay blocking, on any thread.
///
/// ```
/// let (mut client, server) = shmpipe::Connection::pair()?;
/// let (_sender, receiver) = server.split();
/// let mut receiver = shmpipe::mio::Receiver::from_blocking(receiver)?;
/// assert!(matches!(receiver.try_peek(), Err(shmpipe::Error::WouldBlock)));
/// client.send(b"hello")?; // The receiver's descriptor is readable now.
/// assert_eq!(receiver.try_recv()?, b"hello");
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub struct Receiver {
    pub(super) half: crate::Receiver,
    pub(super) watch: Watch,
}

impl Receiver {
    /// Gives `half` a descriptor. It fails at the descriptor limit, and drops `half`.
    pub fn from_blocking(half: crate::Receiver) -> Result<Self> {
        Self::from_blocking_or_return(half).map_err(|(error, _)| error)
    }

    /// As `from_blocking`, giving `half` back with the error: for the Python package, whose object must stay usable.
    #[doc(hidden)]
    #[expect(clippy::result_large_err, reason = "the error is smaller than the success")]
    pub fn from_blocking_or_return(half: crate::Receiver) -> Result<Self, (Error, crate::Receiver)> {
        match Watch::new(&half.link, Role::Consumer) {
            Ok(watch) => Ok(Self { half, watch }),
            Err(error) => Err((error, half)),
        }
    }

    /// The next message, or [`Error::WouldBlock`]. What has come of a large message is kept.
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.try_recv_into(&mut message).map(|()| message)
    }

    /// As [`try_recv`](Self::try_recv), replacing the contents of `buffer`.
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.attempt(|half| half.poll_recv(buffer))
    }

    /// Succeeds if a message has begun to arrive, and leaves it there. Otherwise it fails as a receive would.
    pub fn try_peek(&mut self) -> Result<()> {
        self.attempt(crate::Receiver::poll_peek)
    }

    /// See [`shmpipe::Receiver::take_attachments`](crate::Receiver::take_attachments).
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.half.take_attachments()
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.half.peer_credentials()
    }

    /// The half, for blocking calls. The descriptor turns readable, until the next `WouldBlock` from `self`.
    pub fn as_blocking(&mut self) -> &mut crate::Receiver {
        self.watch.make_readable();
        &mut self.half
    }

    /// Closes the descriptor, and gives the half back.
    pub fn into_blocking(self) -> crate::Receiver {
        self.half
    }

    fn attempt<T>(&mut self, step: impl FnMut(&mut crate::Receiver) -> Result<T>) -> Result<T> {
        self.watch.attempt(&mut self.half, crate::Receiver::arm, step)
    }
}

impl io::Read for Receiver {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        close_as_end_of_file(self.attempt(|half| half.poll_read(buffer)))
    }
}

// Through its own descriptor, which leaves the eventfd and the socket for a sender in the same `Poll`.
impl Source for Receiver {
    fn register(&mut self, registry: &Registry, token: Token, _: Interest) -> io::Result<()> {
        self.watch.make_readable();
        SourceFd(&self.as_fd().as_raw_fd()).register(registry, token, Interest::READABLE)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, _: Interest) -> io::Result<()> {
        SourceFd(&self.as_fd().as_raw_fd()).reregister(registry, token, Interest::READABLE)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        SourceFd(&self.as_fd().as_raw_fd()).deregister(registry)
    }
}

impl AsFd for Receiver {
    /// Readable when a receive is worth trying.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.half.fmt(f)
    }
}
