//! The writing side of a broadcast.

use std::fmt;
use std::mem;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::admission;
use super::handle::{PublisherHandle, SubscriberInfo};
use super::outbox::{Outbox, Sending};
use super::ring::writer::RingWriter;
use super::segments::Offer;
use super::subscriptions::Subscriptions;
use super::wait::Waiting;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::transport::{Address, Context, Listener, Purpose, ToAddress};
use crate::waiting::Deadline;

/// Sends each message to all of its [`Subscriber`](super::Subscriber)s. See the [module](super) for an example.
///
/// A send is done when the message is in the ring, from where it arrives even if this process dies. With no
/// subscriber it goes to nobody. Dropping the publisher frees its address: subscribers get all that was sent,
/// and then [`Error::Closed`].
///
/// It keeps one thread, which sleeps until a subscriber comes or goes.
pub struct Publisher {
    pub(crate) outbox: Waiting<Outbox>,
    admission: Option<JoinHandle<()>>,
}

impl Publisher {
    /// Publishes at `address`. A socket file that a dead publisher left is taken over.
    pub fn bind(address: impl ToAddress) -> Result<Self> {
        Self::bind_in(&Context::global(), address)
    }

    /// Publishes at a new abstract name; [`Publisher::address`] tells which.
    pub fn bind_unique() -> Result<Self> {
        Self::bind(Address::unique())
    }

    /// As [`bind`](Self::bind), in `context`. That says which users may subscribe, and its
    /// [`inbox_capacity`](crate::ContextBuilder::inbox_capacity) is the size of the ring.
    pub fn bind_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        let address = address.to_address()?;
        let (offer, header, data) = Offer::create(context)?;
        let listener = Listener::bind_in(context, address, Purpose::Publisher)?;
        let subscriptions = Arc::new(Subscriptions::new(context, listener, header.clone())?);
        let admission = Some(admission::start(subscriptions.clone(), offer)?);
        let ring = RingWriter::new(header, data, context.settings().max_message_size);
        Ok(Self { outbox: Waiting::new(Outbox::new(ring, subscriptions)), admission })
    }

    /// Where subscribers find this publisher.
    pub fn address(&self) -> Address {
        self.outbox.side.subscriptions.listener.address()
    }

    /// Sends a message of any size up to the limit, waiting while a lossless subscriber is a ring behind.
    #[inline]
    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        if self.outbox.side.send_plain(message) {
            Ok(())
        } else {
            self.send_within(message, &[], Deadline::never())
        }
    }

    /// As [`send`](Self::send), giving up after `timeout`. No subscriber then gets any part of the message.
    pub fn send_timeout(&mut self, message: &[u8], timeout: Duration) -> Result<()> {
        if self.outbox.side.send_plain(message) {
            Ok(())
        } else {
            self.send_within(message, &[], Deadline::after(timeout))
        }
    }

    /// Sends a message if the ring has room for all of it now, and otherwise fails with
    /// [`Error::WouldBlock`]. One that could never fit at once is [`Error::TooLarge`].
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<()> {
        if self.outbox.side.send_plain(message) {
            return Ok(());
        }
        self.outbox.attempt(|outbox| match outbox.send_at_once(message) {
            // Whoever is in the way may have gone a moment ago.
            Err(Error::WouldBlock) => {
                outbox.subscriptions.refresh().and_then(|()| outbox.send_at_once(message))
            }
            sent => sent,
        })
    }

    /// Sends a message with shared buffers or descriptors, which every subscriber gets by reference from
    /// [`Subscriber::take_attachments`](super::Subscriber::take_attachments).
    pub fn send_with(&mut self, message: &[u8], attachments: &[Attachment]) -> Result<()> {
        self.send_within(message, attachments, Deadline::never())
    }

    /// As [`send_with`](Self::send_with), giving up after `timeout`.
    pub fn send_with_timeout(
        &mut self,
        message: &[u8],
        attachments: &[Attachment],
        timeout: Duration,
    ) -> Result<()> {
        self.send_within(message, attachments, Deadline::after(timeout))
    }

    /// Sends as much of a message of any size as there is room for. After [`Error::WouldBlock`], call it again
    /// with the same arguments. If another message is sent in between, this one starts over.
    #[doc(hidden)]
    pub fn try_send_part(
        &mut self,
        message: &[u8],
        attachments: &[Attachment],
        sending: &mut Sending,
    ) -> Result<()> {
        self.outbox.attempt(|outbox| outbox.send(message, attachments, sending))
    }

    /// As [`try_send_part`](Self::try_send_part), waiting up to `timeout`. It goes on after [`Error::TimedOut`] and
    /// [`Error::Interrupted`].
    #[doc(hidden)]
    pub fn send_part(
        &mut self,
        message: &[u8],
        attachments: &[Attachment],
        sending: &mut Sending,
        timeout: Duration,
    ) -> Result<()> {
        self.outbox.block(Deadline::after(timeout), |outbox| outbox.send(message, attachments, sending))
    }

    #[inline(never)]
    fn send_within(&mut self, message: &[u8], attachments: &[Attachment], deadline: Deadline) -> Result<()> {
        let mut sending = Sending::default();
        let sent = self.outbox.block(deadline, |outbox| outbox.send(message, attachments, &mut sending));
        sent.inspect_err(|_| self.outbox.side.abort())
    }

    /// A descriptor for `poll` or `epoll`, to watch for **reading**. From now on it is readable except from a
    /// [`try_send`](Self::try_send) that fails with [`Error::WouldBlock`] until that is worth trying again.
    pub fn ready_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.outbox.side.subscriptions.process.check()?;
        self.outbox.watch()
    }

    /// See [`PublisherHandle::wait_for_subscribers`].
    pub fn wait_for_subscribers(&self, count: usize, timeout: Option<Duration>) -> Result<()> {
        self.handle().wait_for_subscribers(count, timeout)
    }

    /// See [`PublisherHandle::subscribers`].
    pub fn subscribers(&self) -> Vec<SubscriberInfo> {
        self.handle().subscribers()
    }

    /// See [`PublisherHandle::disconnect`].
    pub fn disconnect(&self, id: u64) -> bool {
        self.handle().disconnect(id)
    }

    /// A handle for other threads. It does not keep the publisher open.
    pub fn handle(&self) -> PublisherHandle {
        PublisherHandle(self.outbox.side.subscriptions.clone())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        let (subscriptions, admission) = (&self.outbox.side.subscriptions, self.admission.take());
        if subscriptions.process.is_current() {
            subscriptions.close();
            admission.map(JoinHandle::join);
        } else {
            // The thread is the parent's.
            mem::forget(admission);
        }
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Publisher").field(&self.address()).finish()
    }
}
