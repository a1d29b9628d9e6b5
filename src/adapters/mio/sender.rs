//! The sending half, for an event loop.

use std::fmt;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};

use mio::event::Source;
use mio::{Interest, Registry, Token};

use super::watch::Watch;
use crate::Credentials;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::ring::header::Role;
use crate::transport::frames::Progress;
use crate::transport::link::Link;

/// A [`shmpipe::Sender`](crate::Sender) with a descriptor to wait on. See the [module](super) for when that
/// is ready. The receiving half may stay blocking, on any thread.
///
/// ```
/// let (client, mut server) = shmpipe::Connection::pair()?;
/// let (sender, _receiver) = client.split();
/// shmpipe::mio::Sender::from_blocking(sender)?.try_send(b"hello")?;
/// assert_eq!(server.recv()?, b"hello");
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub struct Sender {
    pub(super) half: crate::Sender,
    pub(super) watch: Watch,
}

impl Sender {
    /// Gives `half` a descriptor. It fails at the descriptor limit, and drops `half`.
    pub fn from_blocking(half: crate::Sender) -> Result<Self> {
        Self::from_blocking_or_return(half).map_err(|(error, _)| error)
    }

    /// As `from_blocking`, giving `half` back with the error: for the Python package, whose object must stay usable.
    #[doc(hidden)]
    #[expect(clippy::result_large_err, reason = "the error is smaller than the success")]
    pub fn from_blocking_or_return(half: crate::Sender) -> Result<Self, (Error, crate::Sender)> {
        match Watch::new(&half.link, Role::Producer) {
            Ok(watch) => Ok(Self { half, watch }),
            Err(error) => Err((error, half)),
        }
    }

    /// Sends all of a message that fits the peer's ring, or nothing and fails with [`Error::WouldBlock`].
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        self.attempt(|half| half.try_send(message))
    }

    /// Sends as much of a message of any size as there is room for. After [`Error::WouldBlock`], call it
    /// again to go on. After a success, another call sends the message once more.
    pub fn try_send_outgoing(&mut self, outgoing: &mut Outgoing<impl AsRef<[u8]>>) -> Result<()> {
        let Outgoing { message, attachments, paused } = outgoing;
        // Anything else that was sent since has aborted the part in the ring.
        let link = Arc::downgrade(&self.half.link);
        let unbroken = |paused: &Paused| paused.link.ptr_eq(&link) && paused.position == self.half.position();
        let mut progress = paused.take().filter(unbroken).map(|paused| paused.progress).unwrap_or_default();
        let result = self.attempt(|half| half.poll_send(&[message.as_ref()], attachments, &mut progress));
        if matches!(result, Err(Error::WouldBlock)) {
            *paused = Some(Paused { link, position: self.half.position(), progress });
        }
        result
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.half.peer_credentials()
    }

    /// The half, for blocking calls. The descriptor turns readable, until the next `WouldBlock` from `self`.
    pub fn as_blocking(&mut self) -> &mut crate::Sender {
        self.watch.make_readable();
        &mut self.half
    }

    /// Closes the descriptor, and gives the half back.
    pub fn into_blocking(self) -> crate::Sender {
        self.half
    }

    fn attempt<T>(&mut self, step: impl FnMut(&mut crate::Sender) -> Result<T>) -> Result<T> {
        self.watch.attempt(&mut self.half, crate::Sender::arm, step)
    }
}

/// A message that goes out over many calls to [`Sender::try_send_outgoing`], without a copy of its own.
///
/// If it is dropped midway the peer gets no part of it. If another message is sent in between, it starts over.
///
/// ```
/// use shmpipe::mio::{Connection, Outgoing};
///
/// let (client, server) = shmpipe::Connection::pair()?;
/// let (mut client, mut server) = (Connection::from_blocking(client)?, Connection::from_blocking(server)?);
/// let mut large = Outgoing::new(vec![7; 5 << 20]);
/// while let Err(shmpipe::Error::WouldBlock) = client.try_send_outgoing(&mut large) {
///     assert!(matches!(server.try_recv(), Err(shmpipe::Error::WouldBlock)));
/// }
/// assert_eq!(server.try_recv()?, large.into_inner());
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub struct Outgoing<M> {
    message: M,
    attachments: Vec<Attachment>,
    paused: Option<Paused>,
}

/// Where a message stopped.
struct Paused {
    link: Weak<Link>,
    position: u64,
    progress: Progress,
}

impl<M: AsRef<[u8]>> Outgoing<M> {
    /// A message that is not sent yet.
    pub fn new(message: M) -> Self {
        Self::with_attachments(message, Vec::new())
    }

    /// A message with shared buffers or descriptors.
    pub fn with_attachments(message: M, attachments: Vec<Attachment>) -> Self {
        Self { message, attachments, paused: None }
    }

    /// Gives the message back, sent or not.
    pub fn into_inner(self) -> M {
        self.message
    }
}

impl io::Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        Ok(self.attempt(|half| half.poll_write(parts))?)
    }

    /// Does nothing: written bytes are in the peer's ring already.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Source for Sender {
    fn register(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        self.watch.register(registry, token, interest)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        self.watch.reregister(registry, token, interest)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.watch.each_source(|source| registry.deregister(source))
    }
}

impl AsFd for Sender {
    /// Readable, not writable, when a send is worth trying.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.half.fmt(f)
    }
}

impl<M: AsRef<[u8]>> fmt::Debug for Outgoing<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing").field("len", &self.message.as_ref().len()).finish_non_exhaustive()
    }
}
