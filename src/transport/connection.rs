//! Both halves of a connection as one value.

use std::fmt;
use std::io::IoSlice;
use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use super::link::Link;
use super::{Context, Message, Receiver, Sender, ToAddress, pair};
use crate::buffer::Attachment;
use crate::error::{During, Result};
use crate::ring::Reservation;
use crate::ring::end::End;
use crate::sys::fork::Process;
use crate::sys::socket::Credentials;

/// A two-way channel of messages to another process. Dropping it closes it.
///
/// It is also a byte stream, through [`Read`](std::io::Read) and [`Write`](std::io::Write). Its calls
/// start no thread, and make no system call while both sides are busy.
///
/// ```
/// use shmpipe::{Connection, Error, Listener};
///
/// let listener = Listener::bind_unique()?;
/// let mut client = Connection::connect(listener.address())?;
/// let mut server = listener.accept()?;
/// client.send(b"hello")?;
/// drop(client);
/// assert_eq!(server.recv()?, b"hello");
/// assert!(matches!(server.recv(), Err(Error::Closed)));
/// # Ok::<(), Error>(())
/// ```
pub struct Connection {
    pub(crate) sender: Sender,
    pub(crate) receiver: Receiver,
}

/// Offers a half's methods on the whole connection.
macro_rules! forward {
    ($half:ident: $owner:ident { $(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)* }) => {$(
        #[doc = concat!("See [`", stringify!($owner), "::", stringify!($name), "`].")]
        #[inline]
        pub fn $name(&mut self, $($argument: $type),*) -> $result {
            self.$half.$name($($argument),*)
        }
    )*};
}

impl Connection {
    pub(super) fn new(link: Arc<Link>, inbox: End) -> Self {
        let (sender, receiver) = (Sender::new(link.clone()), Receiver::new(link, inbox));
        Self::joined(sender, receiver)
    }

    fn joined(mut sender: Sender, mut receiver: Receiver) -> Self {
        // A copy of a pair's end closes nothing: the peer sees the end when the last copy has gone.
        let link = &sender.link;
        let closer = (!link.is_portable() && link.check_process().is_ok()).then(Process::current);
        (sender.closer, receiver.closer) = (closer, closer);
        Self { sender, receiver }
    }

    /// Connects to a listener. It does not wait for `accept`; the first send does.
    pub fn connect(address: impl ToAddress) -> Result<Self> {
        Context::global().connect(address)
    }

    /// As [`connect`](Self::connect), giving up if the listener's backlog stays full for `timeout`.
    pub fn connect_timeout(address: impl ToAddress, timeout: Duration) -> Result<Self> {
        Context::global().connect_timeout(address, timeout)
    }

    /// Makes two connected ends, each of which can move to another process: by `fork`, or through
    /// [`to_fds`](Self::to_fds).
    ///
    /// As with a socket, an end stays open until every copy of it is dropped. Copies may take turns
    /// between messages (a receive that gave up midway must be finished first), but two processes must
    /// not send, or receive, on one end at the same time. The peer gets `PeerDied` only if the last
    /// process that used the end did not drop it.
    ///
    /// Splitting an end, or moving it to callbacks, takes it for this process: a drop here then closes it
    /// for every copy. So do that after the hand-over.
    ///
    /// ```
    /// use shmpipe::Connection;
    ///
    /// let (mut here, there) = Connection::pair()?;
    /// let fds = there.to_fds()?;
    /// drop(there);
    /// Connection::from_fds(fds)?.send(b"moved")?;
    /// assert_eq!(here.recv()?, b"moved");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn pair() -> Result<(Self, Self)> {
        Context::global().pair()
    }

    /// Copies of the descriptors of an end from [`pair`](Self::pair), to send to another process.
    pub fn to_fds(&self) -> Result<Vec<OwnedFd>> {
        self.as_fds()?.iter().map(|fd| fd.try_clone_to_owned().during("copy a descriptor")).collect()
    }

    /// As [`to_fds`](Self::to_fds), without copies: for a new program that inherits them by number.
    #[doc(hidden)]
    pub fn as_fds(&self) -> Result<Vec<BorrowedFd<'_>>> {
        pair::fds(self.link())
    }

    /// Rebuilds an end of a pair from [`to_fds`](Self::to_fds), after checking the descriptors.
    ///
    /// The ends exchange no hello, so their contexts should agree on the largest message: one over the
    /// receiver's limit ends the connection.
    pub fn from_fds(fds: Vec<OwnedFd>) -> Result<Self> {
        Context::global().connection_from_fds(fds)
    }

    /// Who is at the other end. For an end of a pair, this is the process that made the pair.
    pub fn peer_credentials(&self) -> Credentials {
        self.link().credentials()
    }

    /// Closes one direction, or both. After [`Shutdown::Write`] the peer gets all that was sent and then
    /// `Closed`, and can still answer.
    pub fn shutdown(&self, how: Shutdown) -> Result<()> {
        self.link().shutdown(how)
    }

    /// Splits the connection for two threads. Dropping a half closes its direction.
    pub fn split(mut self) -> (Sender, Receiver) {
        let closer = self.link().check_process().ok().map(|()| Process::current());
        (self.sender.closer, self.receiver.closer) = (closer, closer);
        (self.sender, self.receiver)
    }

    /// Joins the halves from [`split`](Self::split). Halves of different connections come back as they are.
    #[expect(clippy::result_large_err, reason = "the error is the same two halves as the success")]
    pub fn unsplit(sender: Sender, receiver: Receiver) -> Result<Self, (Sender, Receiver)> {
        if Arc::ptr_eq(&sender.link, &receiver.link) {
            Ok(Self::joined(sender, receiver))
        } else {
            Err((sender, receiver))
        }
    }

    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.sender.link
    }

    forward!(sender: Sender {
        fn send(message: &[u8]) -> Result<()>;
        fn send_timeout(message: &[u8], timeout: Duration) -> Result<()>;
        fn try_send(message: &[u8]) -> Result<()>;
        fn send_vectored(parts: &[IoSlice<'_>]) -> Result<()>;
        fn send_vectored_timeout(parts: &[IoSlice<'_>], timeout: Duration) -> Result<()>;
        fn send_batch(messages: &[impl AsRef<[u8]>]) -> Result<()>;
        fn send_with(message: &[u8], attachments: &[Attachment]) -> Result<()>;
        fn send_with_timeout(message: &[u8], attachments: &[Attachment], timeout: Duration) -> Result<()>;
        fn reserve(len: usize) -> Result<Reservation<'_>>;
        fn reserve_timeout(len: usize, timeout: Duration) -> Result<Reservation<'_>>;
        fn try_reserve(len: usize) -> Result<Reservation<'_>>;
    });

    forward!(receiver: Receiver {
        fn recv() -> Result<Vec<u8>>;
        fn recv_timeout(timeout: Duration) -> Result<Vec<u8>>;
        fn try_recv() -> Result<Vec<u8>>;
        fn recv_into(buffer: &mut Vec<u8>) -> Result<()>;
        fn recv_into_timeout(buffer: &mut Vec<u8>, timeout: Duration) -> Result<()>;
        fn try_recv_into(buffer: &mut Vec<u8>) -> Result<()>;
        fn recv_in_place() -> Result<Message<'_>>;
        fn recv_in_place_timeout(timeout: Duration) -> Result<Message<'_>>;
        fn try_recv_in_place() -> Result<Message<'_>>;
        fn wait_for_message(timeout: Option<Duration>) -> Result<()>;
        fn take_attachments() -> Vec<Attachment>;
    });
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("peer", &self.peer_credentials()).finish_non_exhaustive()
    }
}
