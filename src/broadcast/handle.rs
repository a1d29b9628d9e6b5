//! Watching and managing a publisher's subscribers, from any thread.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::ring::headers::State;
use super::ring::write_cursor::Peer;
use super::subscriptions::{MAX_SUBSCRIBERS, Subscription, Subscriptions};
use crate::error::{Error, Result};
use crate::sys::fd::edges::Edges;
use crate::sys::fd::socket::{self, Credentials};
use crate::waiting::Deadline;

/// One subscriber, at the moment of [`Publisher::subscribers`](super::Publisher::subscribers).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberInfo {
    /// Names it to [`Publisher::disconnect`](super::Publisher::disconnect). A publisher uses no id twice.
    pub id: u64,
    /// Its process and user.
    pub credentials: Credentials,
    /// Whether it misses messages in place of holding the publisher back.
    pub lossy: bool,
    /// How many of the messages for it are still to be received or reported missed, by its own account.
    pub lag: u64,
}

/// A publisher's calls other than sending, for another thread: they work while a send is held up.
///
/// ```
/// use shmpipe::broadcast::{Publisher, Subscriber};
///
/// let mut publisher = Publisher::bind_unique()?;
/// let _never_reads = Subscriber::connect(publisher.address())?;
/// let handle = publisher.handle();
/// let sending = std::thread::spawn(move || publisher.send(&vec![0; 8 << 20]));
/// handle.disconnect(handle.subscribers()[0].id);
/// sending.join().unwrap()?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct PublisherHandle(pub(super) Arc<Subscriptions>);

impl PublisherHandle {
    /// The subscribers, oldest first. There are none once the publisher is closed, and in a forked child.
    pub fn subscribers(&self) -> Vec<SubscriberInfo> {
        let describe = |member: Arc<Subscription>| {
            let has_started = member.status().state() != State::Joining;
            // Relaxed: the two counts guard no other memory.
            let (sent, received) = (self.0.header.sent.load(Relaxed), &member.status().progress.received);
            let lag = if has_started { sent.saturating_sub(received.load(Relaxed)) } else { 0 };
            SubscriberInfo {
                id: member.id,
                credentials: member.link.credentials(),
                lossy: member.is_lossy(),
                lag,
            }
        };
        self.0.members().unwrap_or_default().into_iter().map(describe).collect()
    }

    /// Stops serving a subscriber, whose receives then fail with [`Error::Disconnected`]. False if it had gone.
    pub fn disconnect(&self, id: u64) -> bool {
        self.0.disconnect(id)
    }

    /// Waits until there are at least `count` subscribers. `None` waits for ever.
    pub fn wait_for_subscribers(&self, count: usize, timeout: Option<Duration>) -> Result<()> {
        let mut deadline = timeout.map_or_else(Deadline::never, Deadline::after);
        let (watch, settings) = (self.watch_joins(count)?, self.0.context.settings());
        while !watch.is_met()? {
            socket::wait_readable([watch.as_fd()], deadline.limit(settings.idle_sleep())?);
            settings.check_interrupt()?;
        }
        Ok(())
    }

    /// [`wait_for_subscribers`](Self::wait_for_subscribers) in steps, for an event loop.
    #[doc(hidden)]
    pub fn watch_joins(&self, count: usize) -> Result<JoinWatch> {
        if count > MAX_SUBSCRIBERS {
            let limit = format!("a publisher takes at most {MAX_SUBSCRIBERS} subscribers");
            return Err(Error::InvalidInput(format!("{limit}, so it cannot wait for {count}")));
        }
        let events = Arc::new(Edges::new()?);
        events.allow_raising()?;
        self.0.add_watcher(&events)?;
        Ok(JoinWatch { subscriptions: self.0.clone(), events, count })
    }

    /// Closes the publisher as a drop would. Its calls, also one that is waiting, fail with [`Error::Closed`].
    pub fn close(&self) {
        self.0.close();
    }
}

impl fmt::Debug for PublisherHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PublisherHandle").field(&self.0.listener.address()).finish()
    }
}

/// A wait for subscribers. Its descriptor is readable when it is worth asking again.
pub struct JoinWatch {
    subscriptions: Arc<Subscriptions>,
    events: Arc<Edges>,
    count: usize,
}

impl JoinWatch {
    /// Whether there are enough.
    pub fn is_met(&self) -> Result<bool> {
        self.subscriptions.process.check()?;
        self.events.take(drop);
        Ok(self.subscriptions.count()? >= self.count)
    }
}

impl AsFd for JoinWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
