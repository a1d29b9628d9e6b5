//! The handle through which reads and writes are queued.

use std::sync::{Arc, MutexGuard};
use std::{fmt, mem};

use super::driver::{Driver, Queues};
use super::operations::{Read, Waiting, Write};
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::reactor::Token;
use crate::reactor::thread::ReactorThread;
use crate::sys::fd::socket::Credentials;
use crate::sys::process::fork::Process;
use crate::transport::{self, Receiver};

/// A connection whose reads and writes finish in callbacks. See the [module](super).
///
/// Clones are the same connection. Dropping the last one closes it, so keep one, or let a queued
/// callback hold one, until the writes that matter have finished.
#[derive(Clone)]
pub struct Connection(Arc<Inner>);

struct Inner {
    driver: Arc<Driver>,
    thread: Arc<ReactorThread>,
    token: Token,
    process: Process,
}

impl transport::Connection {
    /// Moves the connection to its context's reactor, and starts that thread if it is not running.
    pub fn into_callback(self) -> Result<Connection> {
        self.link().check_process()?;
        let thread = self.link().context().reactor_thread()?;
        let driver = Arc::new(Driver::new(self));
        let token = driver.link.watch(thread.handle(), driver.clone())?;
        driver.link.stop_periodic_checks();
        Ok(Connection(Arc::new(Inner { driver, thread, token, process: Process::current() })))
    }
}

impl Connection {
    /// Reads the next message into the library's buffer, which lasts until `callback` returns.
    pub fn read(&self, callback: impl FnOnce(Result<&[u8]>) + Send + 'static) {
        self.queue_read(None, |result, buffer, _| callback(result.map(|()| &buffer[..])));
    }

    /// Reads the next message into `buffer`, replacing its contents, and gives it to `callback`.
    pub fn read_into(&self, buffer: Vec<u8>, callback: impl FnOnce(Result<()>, Vec<u8>) + Send + 'static) {
        self.queue_read(Some(buffer), |result, buffer, _| callback(result, mem::take(buffer)));
    }

    /// As [`read`](Self::read), with the message's attachments.
    pub fn read_with(&self, callback: impl FnOnce(Result<(&[u8], Vec<Attachment>)>) + Send + 'static) {
        self.queue_read(None, |result, buffer, receiver| {
            let attachments = receiver.map(Receiver::take_attachments).unwrap_or_default();
            callback(result.map(|()| (&buffer[..], attachments)));
        });
    }

    /// Writes a message, and gives it back to `callback` once it is in the peer's ring or has failed.
    ///
    /// If the queue is over [`max_queued_bytes`](crate::ContextBuilder::max_queued_bytes), the message
    /// comes back at once and `callback` never runs.
    #[inline]
    pub fn write<B, F>(&self, message: B, callback: F) -> Result<(), QueueFull<B>>
    where
        B: AsRef<[u8]> + Send + 'static,
        F: FnOnce(Result<()>, B) + Send + 'static,
    {
        self.write_with(message, Vec::new(), callback)
    }

    /// As [`write`](Self::write), with shared buffers or descriptors.
    #[inline]
    pub fn write_with<B, F>(
        &self,
        message: B,
        attachments: Vec<Attachment>,
        callback: F,
    ) -> Result<(), QueueFull<B>>
    where
        B: AsRef<[u8]> + Send + 'static,
        F: FnOnce(Result<()>, B) + Send + 'static,
    {
        let cost = Write::cost_of(message.as_ref().len());
        let Some(mut queues) = self.0.queues() else {
            callback(Err(Error::Forked), message);
            return Ok(());
        };
        let (size, limit) =
            (queues.queued_bytes.saturating_add(cost), self.0.driver.link.settings().max_queued_bytes);
        if queues.queued_bytes > 0 && size > limit {
            drop(queues);
            return Err(QueueFull { message, attachments, size, limit });
        }
        if attachments.is_empty() && queues.send_plain(message.as_ref()) {
            queues.push_written(Write::new(message, callback), cost);
        } else {
            queues.push_waiting(Waiting { write: Write::new(message, callback), attachments, cost });
        }
        self.0.changed(queues);
        Ok(())
    }

    /// Closes the sending direction after the writes that are queued now. The peer can still answer.
    pub fn shutdown_write(&self) {
        if let Some(mut queues) = self.0.queues() {
            queues.push_waiting(Waiting { write: Write::half_close(), attachments: Vec::new(), cost: 0 });
            self.0.changed(queues);
        }
    }

    /// Closes the connection now. Reads and writes that have not finished get [`Error::Closed`].
    pub fn close(&self) {
        if let Some(queues) = self.0.queues() {
            self.0.driver.link.hang_up();
            self.0.changed(queues);
        }
    }

    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.0.driver.link.credentials()
    }

    #[inline]
    fn queue_read(
        &self,
        buffer: Option<Vec<u8>>,
        callback: impl FnOnce(Result<()>, &mut Vec<u8>, Option<&mut Receiver>) + Send + 'static,
    ) {
        let Some(mut queues) = self.0.queues() else {
            return callback(Err(Error::Forked), &mut buffer.unwrap_or_default(), None);
        };
        queues.reads.push_back(Read::new(buffer, |result, buffer, receiver| {
            callback(result, buffer, Some(receiver))
        }));
        self.0.changed(queues);
    }
}

impl Inner {
    /// `None` in a forked child.
    #[inline]
    fn queues(&self) -> Option<MutexGuard<'_, Queues>> {
        self.process.is_current().then(|| self.driver.queues())
    }

    #[inline]
    fn changed(&self, queues: MutexGuard<'_, Queues>) {
        if self.driver.changed(queues) {
            self.thread.schedule(self.token);
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if let Some(mut queues) = self.queues() {
            self.driver.link.hang_up();
            queues.abandoned = true;
            self.changed(queues);
        }
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("peer", &self.peer_credentials()).finish_non_exhaustive()
    }
}

/// A write that was refused because too many bytes are queued. It converts to [`Error::TooLarge`].
#[derive(thiserror::Error)]
#[error("the write queue would hold {size} bytes, over the limit of {limit} bytes")]
pub struct QueueFull<B> {
    /// The message, which was not sent.
    pub message: B,
    /// Its attachments.
    pub attachments: Vec<Attachment>,
    size: usize,
    limit: usize,
}

impl<B> fmt::Debug for QueueFull<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueFull")
            .field("size", &self.size)
            .field("limit", &self.limit)
            .finish_non_exhaustive()
    }
}

impl<B> From<QueueFull<B>> for Error {
    fn from(full: QueueFull<B>) -> Self {
        Self::too_large("the write queue", full.size as u64, full.limit as u64)
    }
}
