//! The reading side of a broadcast.

use std::os::fd::BorrowedFd;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use super::inbox::Inbox;
use super::wait::Waiting;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::sys::fd::socket::Credentials;

use crate::transport::link::Link;
use crate::transport::setup::handshake;
use crate::transport::{Address, Connection, Context, Purpose, ToAddress};
use crate::waiting::Deadline;

/// Receives a [`Publisher`](super::Publisher)'s messages. See the [module](super) for an example.
///
/// After the last message every call fails with [`Error::Closed`] if the publisher closed, or
/// [`Error::PeerDied`] if it died. A call that gives up in the middle of a large message keeps what has
/// arrived for the next one. Dropping the subscriber lets the publisher go on without it.
pub struct Subscriber {
    pub(crate) inbox: Waiting<Inbox>,
}

impl Subscriber {
    /// Who the publisher is.
    pub fn peer_credentials(&self) -> Credentials {
        self.inbox.side.link.credentials()
    }

    /// Whether it misses messages in place of holding the publisher back.
    pub fn is_lossy(&self) -> bool {
        self.inbox.side.is_lossy()
    }

    /// Waits for the next message. A lossy subscriber gets [`Error::Lagged`] in place of those that it has
    /// missed, and can go on.
    pub fn recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.recv_into(&mut message).map(|()| message)
    }

    /// As [`recv`](Self::recv), giving up after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.recv_into_timeout(&mut message, timeout).map(|()| message)
    }

    /// As [`recv`](Self::recv), failing with [`Error::WouldBlock`] if no whole message is there.
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        let mut message = Vec::new();
        self.try_recv_into(&mut message).map(|()| message)
    }

    /// Waits for the next message, and replaces the contents of `buffer` with it. It allocates only if the
    /// buffer is too small. After an error the buffer is unchanged or empty.
    #[inline]
    pub fn recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.inbox.block(Deadline::never(), |inbox| inbox.recv(buffer))
    }

    /// As [`recv_into`](Self::recv_into), giving up after `timeout`.
    pub fn recv_into_timeout(&mut self, buffer: &mut Vec<u8>, timeout: Duration) -> Result<()> {
        self.inbox.block(Deadline::after(timeout), |inbox| inbox.recv(buffer))
    }

    /// As [`recv_into`](Self::recv_into), failing with [`Error::WouldBlock`] if no whole message is there.
    #[inline]
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.attempt(|inbox| inbox.recv(buffer))
    }

    /// Receives a message without attachments, if that copies no more than the ring holds. After false, which
    /// has lost nothing, any other receive does the rest or gives the error.
    #[doc(hidden)]
    #[inline]
    pub fn try_recv_plain(&mut self, buffer: &mut Vec<u8>) -> bool {
        let received = self.inbox.side.recv_plain(buffer).unwrap_or(false);
        self.inbox.make_readable();
        received
    }

    /// Waits until a receive would give a message or [`Error::Lagged`] at once. `None` waits for ever. It fails
    /// with [`Error::TimedOut`], or with what follows the last message.
    pub fn wait_for_message(&mut self, timeout: Option<Duration>) -> Result<()> {
        self.inbox.block(timeout.map_or_else(Deadline::never, Deadline::after), Inbox::peek)
    }

    /// As [`wait_for_message`](Self::wait_for_message), failing with [`Error::WouldBlock`] in place of waiting.
    pub fn try_peek(&mut self) -> Result<()> {
        self.attempt(Inbox::peek)
    }

    #[inline]
    fn attempt(&mut self, mut step: impl FnMut(&mut Inbox) -> Result<()>) -> Result<()> {
        self.inbox.attempt(|inbox| match step(inbox) {
            Err(Error::WouldBlock) if inbox.look_at_socket_if_due() => step(inbox),
            result => result,
        })
    }

    /// The attachments of the message that was received last. The next message drops those not taken.
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        mem::take(&mut self.inbox.side.attachments.0)
    }

    /// A descriptor for `poll` or `epoll`. From now on it is readable except from a `try_` call that fails
    /// with [`Error::WouldBlock`] until that is worth trying again.
    pub fn ready_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.inbox.side.link.check_process()?;
        self.inbox.watch()
    }

    /// A handle for other threads. It does not keep the subscriber open.
    pub fn handle(&self) -> SubscriberHandle {
        SubscriberHandle(Arc::downgrade(&self.inbox.side.link))
    }

    /// Subscribes to the publisher at `address`. Every message whose send begins after this returns is received.
    ///
    /// The publisher admits subscribers whatever its program is doing; only if it is stopped does this wait.
    pub fn connect(address: impl ToAddress) -> Result<Self> {
        Self::options().connect(address)
    }

    /// Starts from a lossless subscriber in the default context.
    pub fn options() -> SubscriberOptions {
        SubscriberOptions::default()
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (publisher, lossy) = (self.peer_credentials(), self.is_lossy());
        f.debug_struct("Subscriber")
            .field("publisher", &publisher)
            .field("lossy", &lossy)
            .finish_non_exhaustive()
    }
}

/// Closes a subscriber that another thread is using.
#[derive(Clone, Debug)]
pub struct SubscriberHandle(Weak<Link>);

impl SubscriberHandle {
    /// Lets the publisher go on without the subscriber. A receive that waits fails with [`Error::Closed`].
    pub fn close(&self) {
        self.0.upgrade().filter(|link| link.check_process().is_ok()).inspect(|link| link.hang_up());
    }
}

/// How to subscribe.
///
/// ```
/// use shmpipe::Error;
/// use shmpipe::broadcast::{Publisher, Subscriber};
///
/// let mut publisher = Publisher::bind_unique()?;
/// let mut slow = Subscriber::options().lossy(true).connect(publisher.address())?;
/// for number in 0..1_000_000u64 {
///     publisher.send(&number.to_le_bytes())?;
/// }
/// let Err(Error::Lagged { missed }) = slow.recv() else { panic!("a million messages do not fit the ring") };
/// assert_eq!(slow.recv()?, missed.to_le_bytes());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SubscriberOptions {
    lossy: bool,
    pub(crate) timeout: Option<Duration>,
    context: Option<Context>,
}

impl SubscriberOptions {
    /// Whether to miss messages in place of holding the publisher back. The default is false.
    pub fn lossy(self, lossy: bool) -> Self {
        Self { lossy, ..self }
    }

    /// How long to wait for a publisher that is stopped. The default is for ever.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// The context whose settings hold, such as which users to trust.
    pub fn context(self, context: &Context) -> Self {
        Self { context: Some(context.clone()), ..self }
    }

    /// As [`Subscriber::connect`].
    pub fn connect(&self, address: impl ToAddress) -> Result<Subscriber> {
        let start = Instant::now();
        let mut connection = self.dial(&address.to_address()?, self.timeout)?;
        let left = self.timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(start.elapsed()));
        let welcome = connection.recv_timeout(left);
        self.join(connection, welcome)
    }

    /// The connection on which the publisher's welcome will come. `timeout` is for room in its backlog.
    pub(crate) fn dial(&self, address: &Address, timeout: Option<Duration>) -> Result<Connection> {
        let purpose = if self.lossy { Purpose::LossySubscriber } else { Purpose::Subscriber };
        let context = self.context.clone().unwrap_or_else(Context::global);
        handshake::connect(&context, address, timeout.map_or_else(Deadline::never, Deadline::after), purpose)
    }

    /// Finishes what `dial` began, with the outcome of the first receive.
    pub(crate) fn join(&self, connection: Connection, welcome: Result<Vec<u8>>) -> Result<Subscriber> {
        let welcome = welcome.map_err(|error| match (error, connection.link().ending()) {
            // A publisher that refuses closes too, and its reason says more.
            (Error::Closed, Some(refusal @ Error::Refused(_))) => refusal,
            (error, _) => error,
        })?;
        Ok(Subscriber { inbox: Waiting::new(Inbox::new(connection, &welcome, self.lossy)?) })
    }
}
