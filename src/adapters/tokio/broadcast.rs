//! [Broadcast](crate::broadcast) in tasks. Either side talks to blocking peers as well.
//!
//! ```
//! use shmpipe::tokio::broadcast::{Publisher, Subscriber};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> shmpipe::Result<()> {
//! let mut publisher = Publisher::bind_unique()?;
//! let mut subscriber = Subscriber::connect(publisher.address()).await?;
//! publisher.send(b"hello").await?;
//! assert_eq!(subscriber.recv().await?, b"hello");
//! # Ok(())
//! # }
//! ```
//!
//! For a timeout, wrap a call in `tokio::time::timeout`. Both types stay with the runtime that made them.

use std::fmt;
use std::future::poll_fn;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::{Pin, pin};
use std::task::{self, Poll, ready};
use std::time::Duration;

use tokio::task::{coop, yield_now};

use super::Connection;
use super::alarm::Alarm;
use super::watched::{WAIT_IN_RUNTIME, Watched};
use crate::broadcast::wait::{Side, Waiting};
use crate::broadcast::{self, PublisherHandle, Sending, SubscriberInfo, SubscriberOptions};
use crate::buffer::Attachment;
use crate::error::{During, Error, Result};
use crate::waiting::{Limit, Peer, Spinner};
use crate::{Address, Context, Credentials, ToAddress};

/// A blocking publisher or subscriber, as the runtime watches it, and its brief spin in place.
struct Blocking<T>(T, Spinner);

impl<T: HasSide> Blocking<T> {
    fn watch(blocking: T) -> Result<Watched<Self>> {
        Watched::new(Self(blocking, Spinner::new(Limit::Brief)))
    }

    /// As [`Waiting::attempt_and_arm`], after a spin of a few microseconds.
    #[inline]
    fn attempt(&mut self, step: &mut impl FnMut(&mut T::Side) -> Result<()>) -> Result<Option<()>> {
        let waiting = self.0.waiting_mut();
        let mut result = step(&mut waiting.side);
        if matches!(result, Err(Error::WouldBlock)) {
            let most = match waiting.side.context().settings().spin {
                Limit::Set(limit) => limit,
                _ => Duration::MAX,
            };
            if !most.is_zero() && self.1.spin(Peer::default(), most, || waiting.side.has_news_after_pause()) {
                result = step(&mut waiting.side);
            }
        }
        if matches!(result, Err(Error::WouldBlock)) {
            waiting.attempt_and_arm(step)
        } else {
            result.map(Some)
        }
    }
}

trait HasSide {
    type Side: Side;

    fn waiting(&self) -> &Waiting<Self::Side>;
    fn waiting_mut(&mut self) -> &mut Waiting<Self::Side>;
}

macro_rules! has_side {
    ($owner:ty, $field:ident: $side:ty) => {
        impl HasSide for $owner {
            type Side = $side;

            fn waiting(&self) -> &Waiting<$side> {
                &self.$field
            }

            fn waiting_mut(&mut self) -> &mut Waiting<$side> {
                &mut self.$field
            }
        }
    };
}

has_side!(broadcast::Publisher, outbox: broadcast::outbox::Outbox);
has_side!(broadcast::Subscriber, inbox: broadcast::inbox::Inbox);

impl<T: HasSide> AsFd for Blocking<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.waiting().side.events().as_fd()
    }
}

/// Runs `step`, and turns its `WouldBlock` into `Pending`.
fn poll_step<T: HasSide>(
    watched: &mut Watched<Blocking<T>>,
    cx: &mut task::Context<'_>,
    mut step: impl FnMut(&mut T::Side) -> Result<()>,
) -> Poll<Result<()>> {
    let budget = ready!(coop::poll_proceed(cx));
    let mut attempted = watched.get_mut().attempt(&mut step);
    loop {
        match attempted {
            Ok(None) => {
                ready!(watched.poll_read_ready(cx)).during(WAIT_IN_RUNTIME)?.clear_ready();
                attempted = watched.get_mut().0.waiting_mut().attempt_and_arm(&mut step);
            }
            Err(Error::WouldBlock) => {
                // Unlike `wake_by_ref`, this lets timers and sockets go first.
                let _ = pin!(yield_now()).poll(cx);
                return Poll::Pending;
            }
            done => {
                budget.made_progress();
                return Poll::Ready(done.map(drop));
            }
        }
    }
}

/// A [`broadcast::Publisher`] whose waits are async. See the [module](self) for an example.
pub struct Publisher(Watched<Blocking<broadcast::Publisher>>);

impl Publisher {
    /// See [`broadcast::Publisher::bind`].
    pub fn bind(address: impl ToAddress) -> Result<Self> {
        Self::bind_in(&Context::global(), address)
    }

    /// See [`broadcast::Publisher::bind_unique`].
    pub fn bind_unique() -> Result<Self> {
        Self::bind(Address::unique())
    }

    /// See [`broadcast::Publisher::bind_in`].
    pub fn bind_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        Self::from_blocking(broadcast::Publisher::bind_in(context, address)?)
    }

    /// Moves a publisher into the current runtime.
    pub fn from_blocking(publisher: broadcast::Publisher) -> Result<Self> {
        Blocking::watch(publisher).map(Self)
    }

    /// Takes the publisher out of its runtime.
    pub fn into_blocking(self) -> Result<broadcast::Publisher> {
        self.0.into_inner().map(|blocking| blocking.0)
    }

    /// Where subscribers find this publisher.
    pub fn address(&self) -> Address {
        self.0.get().0.address()
    }

    /// Sends a message of any size. Cancel safe: no subscriber then gets any part of it.
    pub async fn send(&mut self, message: &[u8]) -> Result<()> {
        self.send_with(message, &[]).await
    }

    /// As [`send`](Self::send), with shared buffers or descriptors for every subscriber. Cancel safe.
    pub async fn send_with(&mut self, message: &[u8], attachments: &[Attachment]) -> Result<()> {
        let mut sending = Sending::default();
        poll_fn(|cx| {
            poll_step(&mut self.0, cx, |outbox| {
                if attachments.is_empty() && outbox.send_plain(message) {
                    return Ok(());
                }
                outbox.send(message, attachments, &mut sending)
            })
        })
        .await
    }

    /// See [`broadcast::Publisher::try_send`].
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        self.0.get_mut().0.try_send(message)
    }

    /// Waits until there are at least `count` subscribers. Cancel safe.
    pub async fn wait_for_subscribers(&self, count: usize) -> Result<()> {
        let watch = Watched::new(self.handle().watch_joins(count)?)?;
        while !watch.get().is_met()? {
            watch.readable().await.during(WAIT_IN_RUNTIME)?.clear_ready();
        }
        Ok(())
    }

    /// See [`PublisherHandle::subscribers`].
    pub fn subscribers(&self) -> Vec<SubscriberInfo> {
        self.handle().subscribers()
    }

    /// See [`PublisherHandle::disconnect`].
    pub fn disconnect(&self, id: u64) -> bool {
        self.handle().disconnect(id)
    }

    /// A handle for other tasks and threads. It does not keep the publisher open.
    pub fn handle(&self) -> PublisherHandle {
        self.0.get().0.handle()
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.get().0.fmt(f)
    }
}

/// A [`broadcast::Subscriber`] whose waits are async, and a [`Stream`](futures_core::Stream) of messages.
/// That goes on after [`Error::Lagged`], ends when the publisher closes, and gives any other last error once.
pub struct Subscriber {
    watched: Watched<Blocking<broadcast::Subscriber>>,
    /// The `Stream` has given its last item.
    finished: bool,
}

impl Subscriber {
    /// See [`broadcast::Subscriber::connect`]. Cancel safe: the publisher then goes on without it.
    pub async fn connect(address: impl ToAddress) -> Result<Self> {
        Self::connect_with(&broadcast::Subscriber::options(), address).await
    }

    /// As [`connect`](Self::connect), with `options`: for a lossy subscriber, another context or a timeout.
    pub async fn connect_with(options: &SubscriberOptions, address: impl ToAddress) -> Result<Self> {
        let mut connecting = pin!(Self::join(options, address.to_address()?));
        let Some(timeout) = options.timeout else { return connecting.await };
        let mut alarm = Alarm::new()?;
        alarm.set(timeout);
        poll_fn(|cx| match connecting.as_mut().poll(cx) {
            Poll::Pending => alarm.poll(cx).map(|waited| waited.and(Err(Error::TimedOut))),
            connected => connected,
        })
        .await
    }

    async fn join(options: &SubscriberOptions, address: Address) -> Result<Self> {
        let connection = loop {
            match options.dial(&address, Some(Duration::ZERO)) {
                // The kernel has no event for when a backlog has room.
                Err(Error::TimedOut) => {}
                dialled => break dialled?,
            }
            let mut alarm = Alarm::new()?;
            alarm.set(Duration::from_millis(10));
            poll_fn(|cx| alarm.poll(cx)).await?;
        };
        let mut connection = Connection::from_blocking(connection)?;
        let welcome = connection.recv().await;
        Self::from_blocking(options.join(connection.into_blocking(), welcome)?)
    }

    /// Moves a subscriber into the current runtime.
    pub fn from_blocking(subscriber: broadcast::Subscriber) -> Result<Self> {
        Ok(Self { watched: Blocking::watch(subscriber)?, finished: false })
    }

    /// Takes the subscriber out of its runtime, with nothing lost.
    pub fn into_blocking(self) -> Result<broadcast::Subscriber> {
        self.watched.into_inner().map(|blocking| blocking.0)
    }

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
    pub fn poll_recv_into(&mut self, cx: &mut task::Context<'_>, buffer: &mut Vec<u8>) -> Poll<Result<()>> {
        poll_step(&mut self.watched, cx, |inbox| inbox.recv(buffer))
    }

    /// See [`broadcast::Subscriber::try_recv`].
    pub fn try_recv(&mut self) -> Result<Vec<u8>> {
        self.watched.get_mut().0.try_recv()
    }

    /// See [`broadcast::Subscriber::try_recv_into`].
    pub fn try_recv_into(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.watched.get_mut().0.try_recv_into(buffer)
    }

    /// The attachments of the message that was received last. The next message drops those not taken.
    pub fn take_attachments(&mut self) -> Vec<Attachment> {
        self.watched.get_mut().0.take_attachments()
    }

    /// Who the publisher is.
    pub fn peer_credentials(&self) -> Credentials {
        self.watched.get().0.peer_credentials()
    }
}

impl futures_core::Stream for Subscriber {
    type Item = Result<Vec<u8>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Option<Self::Item>> {
        if self.finished {
            return Poll::Ready(None);
        }
        let mut message = Vec::new();
        let result = ready!(self.poll_recv_into(cx, &mut message)).map(|()| message);
        self.finished = !matches!(result, Ok(_) | Err(Error::Lagged { .. } | Error::Exhausted { .. }));
        Poll::Ready(Some(result).filter(|result| !matches!(result, Err(Error::Closed))))
    }
}

impl fmt::Debug for Subscriber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.watched.get().0.fmt(f)
    }
}
