//! A queue of byte strings for many producers and many consumers.

mod counts;
mod item;
mod options;
mod stream;

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::counts::Layout;
pub use self::counts::QueueCounts;
pub use self::item::Item;
use self::item::{Incoming, Outgoing};
pub use self::options::{GetOptions, PutOptions};
use self::stream::{Storage, Stream};
use super::Watch;
use super::participants::{self, Participants, ThisProcess};
use super::protocol::queue_state::{FullQueueState, TAKERS};
use super::wait::{Wait, at_once};
use crate::buffer::{Attachment, QueueChannel, QueueExport};
use crate::error::{Error, Result};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::Shared;

const MAGIC: [u8; 8] = *b"shmpQUEU";
/// How long a `try_` call waits for others who are in the middle of a put or get.
const LOCK_WAIT: Duration = Duration::from_secs(1);

/// A first-in, first-out queue of byte strings, for any number of producers and consumers in any processes.
///
/// An item can have any size, and outlives the process that put it. A process that is killed in `put` or
/// `get` leaves no part of an item and blocks nobody. Clones are handles on one queue.
///
/// ```
/// let queue = shmpipe::sync::Queue::new()?;
/// queue.put(b"first")?;
/// queue.put(b"second")?;
/// assert_eq!(queue.get()?, b"first");
/// assert_eq!(queue.len(), 1);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone)]
pub struct Queue(Arc<Parts>);

struct Parts {
    counts: QueueCounts,
    storage: Storage,
    participants: Participants,
    channel: QueueChannel,
}

impl Queue {
    /// How many takers a queue keeps receipts for.
    pub const TAKERS: u32 = TAKERS;

    /// Makes a queue whose `put` never waits for a consumer.
    pub fn new() -> Result<Self> {
        Self::create(0)
    }

    /// Makes a queue that holds at most `capacity` items, whatever their size.
    ///
    /// ```
    /// let queue = shmpipe::sync::Queue::bounded(1)?;
    /// queue.put(b"fits")?;
    /// assert!(matches!(queue.try_put(b"does not"), Err(shmpipe::Error::WouldBlock)));
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn bounded(capacity: usize) -> Result<Self> {
        if capacity == 0 {
            return Err(Error::InvalidInput("a bounded queue needs a capacity of at least 1".into()));
        }
        Self::create(capacity as u64)
    }

    fn create(capacity: u64) -> Result<Self> {
        let segment = Segment::create(c"shmpipe-queue", stream::file_size()?, Backing::Memfd)?;
        let layout = Shared::<Layout>::map(&segment)?;
        layout.preamble.write(MAGIC);
        layout.capacity.store(capacity, Relaxed);
        Self::assemble(segment, layout, QueueChannel::new)
    }

    fn assemble(
        segment: Segment,
        layout: Shared<Layout>,
        channel: impl FnOnce(Arc<CheckedFd>) -> Result<QueueChannel>,
    ) -> Result<Self> {
        let (storage, participants) = (Storage::map(&segment)?, Participants::new(segment));
        let channel = channel(participants.file.clone())?;
        Ok(Self(Arc::new(Parts { counts: QueueCounts::new(layout), storage, participants, channel })))
    }

    /// Copies of the descriptors that another process needs for [`Queue::from_fds`]. A forked child simply
    /// goes on using its copy of the queue.
    ///
    /// ```
    /// use shmpipe::sync::Queue;
    ///
    /// let queue = Queue::new()?;
    /// let fds = queue.to_fds()?;
    /// // In the other process:
    /// Queue::from_fds(fds)?.put(b"hello")?;
    /// assert_eq!(queue.get()?, b"hello");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn to_fds(&self) -> Result<Vec<OwnedFd>> {
        self.fds().map(CheckedFd::duplicate).collect()
    }

    /// As [`Queue::to_fds`], without copying them.
    #[doc(hidden)]
    pub fn as_fds(&self) -> Vec<BorrowedFd<'_>> {
        self.fds().map(AsFd::as_fd).collect()
    }

    fn fds(&self) -> impl Iterator<Item = &CheckedFd> {
        [&*self.0.participants.file].into_iter().chain(self.0.channel.fds())
    }

    /// Opens a queue from the descriptors of [`Queue::to_fds`], in the same order.
    pub fn from_fds(fds: Vec<OwnedFd>) -> Result<Self> {
        let [file, channel @ ..] = <[OwnedFd; 3]>::try_from(fds).map_err(|given| {
            Error::InvalidInput(format!("a queue has 3 descriptors, not {}", given.len()))
        })?;
        let segment = participants::adopt(file)?;
        let layout = Shared::<Layout>::map(&segment)?;
        layout.preamble.check(MAGIC, "a queue")?;
        Self::assemble(segment, layout, |file| QueueChannel::from_fds(channel, file))
    }

    /// Adds an item, waiting for room if the queue is bounded and full.
    pub fn put(&self, bytes: &[u8]) -> Result<()> {
        self.put_with(bytes, PutOptions::new())
    }

    /// Adds an item, or fails with [`Error::WouldBlock`] if the queue is full. It waits up to a second for
    /// producers that are in the middle of a put.
    pub fn try_put(&self, bytes: &[u8]) -> Result<()> {
        without_waiting(|timeout| self.put_timeout(bytes, timeout), || self.is_full())
    }

    /// Adds an item, or fails with [`Error::TimedOut`].
    pub fn put_timeout(&self, bytes: &[u8], timeout: Duration) -> Result<()> {
        self.put_with(bytes, PutOptions::new().timeout(timeout))
    }

    /// Adds an item, with attachments or a tag. After an error nothing was added.
    ///
    /// ```
    /// use shmpipe::Buffer;
    /// use shmpipe::sync::{GetOptions, Item, PutOptions, Queue};
    ///
    /// let (batches, batch) = (Queue::new()?, Buffer::new(1 << 20)?);
    /// batches.put_with(b"batch 1", PutOptions::new().attachments(&[batch.into()]))?;
    ///
    /// let mut item = Item::default();
    /// batches.get_with(&mut item, GetOptions::new())?;
    /// assert_eq!(Buffer::try_from(item.attachments.remove(0))?.len(), 1 << 20);
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn put_with(&self, bytes: &[u8], options: PutOptions<'_>) -> Result<()> {
        let PutOptions { attachments, tag, timeout } = options;
        let wait = &mut wait_for(timeout);
        let attempt = || wait.retry(|_| self.0.channel.export(attachments));
        let export = (!attachments.is_empty()).then(attempt).transpose()?;
        let mut outgoing = Outgoing {
            stream: self.stream(),
            list: export.as_ref().map_or(&[], QueueExport::bytes),
            bytes,
            tag,
        };
        let put = self.state().put(&self.me()?, wait, self.0.counts.capacity, &mut outgoing);
        put.map_err(|error| self.0.participants.explain(error))?;
        if let Some(export) = export {
            export.sent();
        }
        Ok(())
    }

    /// Waits for an item and takes it. Its attachments, if it has any, are dropped.
    pub fn get(&self) -> Result<Vec<u8>> {
        self.get_timeout(Duration::MAX)
    }

    /// Takes an item, or fails with [`Error::WouldBlock`] if the queue is empty. It waits up to a second for
    /// consumers that are in the middle of a get.
    pub fn try_get(&self) -> Result<Vec<u8>> {
        without_waiting(|timeout| self.get_timeout(timeout), || self.is_empty())
    }

    /// Takes an item, or fails with [`Error::TimedOut`].
    pub fn get_timeout(&self, timeout: Duration) -> Result<Vec<u8>> {
        let mut item = Item::default();
        self.get_with(&mut item, GetOptions::new().timeout(timeout))?;
        Attachment::discard(item.attachments);
        Ok(item.bytes)
    }

    /// Replaces `item` with the next one. After an error `item` is empty, and nothing was taken. The
    /// exception is [`Error::InvalidData`]: the item's attachments are lost for good, and it is dropped.
    ///
    /// ```
    /// use shmpipe::sync::{GetOptions, Item, PutOptions, Queue};
    ///
    /// let jobs = Queue::new()?;
    /// jobs.put_with(b"grid chunk 7", PutOptions::new().tag(41))?;
    /// // In worker 3:
    /// let mut job = Item::default();
    /// jobs.get_with(&mut job, GetOptions::new().taker(3))?;
    /// // In its supervisor, once that worker has died:
    /// assert_eq!(jobs.take_receipt(3)?, Some(41));
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn get_with(&self, item: &mut Item, options: GetOptions) -> Result<()> {
        item.bytes.clear();
        item.attachments.clear();
        let taker = options.taker.map(checked_taker).transpose()?;
        let wait = &mut wait_for(options.timeout).interruptible(options.interruptible);
        let got = wait.retry(|wait| {
            let mut incoming = self.incoming(item, options);
            let got = self.state().get(&self.me()?, wait, taker, &mut incoming);
            got.and(incoming.loss.map_or(Ok(()), Err)).inspect_err(|_| item.bytes.clear())
        });
        got.map_err(|error| self.0.participants.explain(wait.explain(error)))
    }

    /// Removes and returns the tag of the last item that `taker` got, if it got one since the last call.
    ///
    /// Wherever a consumer was killed, an item is either still in the queue or in its receipt.
    pub fn take_receipt(&self, taker: u32) -> Result<Option<u64>> {
        self.take_receipt_timeout(taker, Duration::MAX)
    }

    /// As [`Queue::take_receipt`], or fails with [`Error::TimedOut`] if a consumer stays in the middle of a get.
    pub fn take_receipt_timeout(&self, taker: u32, timeout: Duration) -> Result<Option<u64>> {
        let (me, wait) = (self.me()?, &mut Wait::for_lock(timeout));
        self.state()
            .take_receipt(
                &me,
                wait,
                checked_taker(taker)?,
                &mut self.incoming(&mut Item::default(), GetOptions::new()),
            )
            .map_err(|error| self.0.participants.explain(error))
    }

    /// Says that the work on one item is done. It fails if that is more items than were ever put.
    pub fn task_done(&self) -> Result<()> {
        self.0.counts.task_done()
    }

    /// How many items were put and are not yet done.
    pub fn unfinished(&self) -> usize {
        self.state().unfinished() as usize
    }

    /// Waits until [`Queue::task_done`] has been called for every item.
    ///
    /// ```
    /// let jobs = shmpipe::sync::Queue::new()?;
    /// jobs.put(b"resize")?;
    /// std::thread::scope(|scope| {
    ///     scope.spawn(|| jobs.get().and_then(|_job| jobs.task_done()));
    ///     jobs.join();
    /// });
    /// assert_eq!(jobs.unfinished(), 0);
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn join(&self) {
        self.watch().wait();
    }

    /// As [`Queue::join`], or fails with [`Error::TimedOut`].
    pub fn join_timeout(&self, timeout: Duration) -> Result<()> {
        self.watch().wait_timeout(timeout)
    }

    /// Starts a [`Queue::join`] that can be taken up again after a timeout.
    #[doc(hidden)]
    pub fn watch(&self) -> Watch<'_> {
        self.0.counts.watch()
    }

    /// The part that needs no descriptor.
    #[doc(hidden)]
    pub fn counts(&self) -> &QueueCounts {
        &self.0.counts
    }

    /// How many items the queue holds at this moment.
    pub fn len(&self) -> usize {
        self.0.counts.len()
    }

    /// Whether it holds none at this moment.
    pub fn is_empty(&self) -> bool {
        self.0.counts.is_empty()
    }

    /// Whether `put` would wait for room at this moment.
    pub fn is_full(&self) -> bool {
        self.0.counts.is_full()
    }

    /// The most items that it holds, if it is bounded.
    pub fn capacity(&self) -> Option<usize> {
        self.0.counts.capacity()
    }

    fn state(&self) -> &FullQueueState {
        &self.0.counts.layout.state
    }

    fn me(&self) -> Result<ThisProcess<'_>> {
        self.0.participants.me(&self.0.counts.layout.preamble)
    }

    fn stream(&self) -> Stream<'_> {
        Stream {
            storage: &self.0.storage,
            chunks: &self.0.counts.layout.chunks,
            file: &self.0.participants.file,
        }
    }

    fn incoming<'a>(&'a self, item: &'a mut Item, options: GetOptions) -> Incoming<'a> {
        Incoming {
            stream: self.stream(),
            channel: &self.0.channel,
            options,
            list: Vec::new(),
            item,
            loss: None,
        }
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.counts.fmt(formatter)
    }
}

fn wait_for(timeout: Option<Duration>) -> Wait {
    Wait::after(timeout.unwrap_or(Duration::MAX))
}

fn checked_taker(taker: u32) -> Result<u32> {
    if taker < Queue::TAKERS {
        return Ok(taker);
    }
    Err(Error::InvalidInput(format!("a taker is numbered below {}, not {taker}", Queue::TAKERS)))
}

/// Makes `attempt` without waiting, and again for as long as only a busy lock is in its way.
fn without_waiting<T>(attempt: impl Fn(Duration) -> Result<T>, hopeless: impl Fn() -> bool) -> Result<T> {
    let (mut result, mut started) = (attempt(Duration::ZERO), None);
    while matches!(result, Err(Error::TimedOut))
        && !hopeless()
        && started.get_or_insert_with(Instant::now).elapsed() < LOCK_WAIT
    {
        result = attempt(Duration::from_millis(1));
    }
    at_once(result)
}
