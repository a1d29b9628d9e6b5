//! Both halves of a connection as one value.

use std::fmt;
use std::io::IoSlice;
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use super::{Message, Receiver, Sender};
use crate::buffer::Attachment;
use crate::error::Result;
use crate::ring::Reservation;
use crate::ring::end::End;
use crate::sys::fd::socket::Credentials;
use crate::sys::process::fork::Process;
use crate::transport::link::Link;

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
    pub(in crate::transport) fn new(link: Arc<Link>, inbox: End) -> Self {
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
