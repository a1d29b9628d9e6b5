//! Accepting connections.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use std::{fmt, iter};

use super::pending_handshakes::PendingHandshakes;
use super::socket_file::Bound;
use crate::error::{Error, Result};
use crate::sys::fd::poll_set::PollSet;
use crate::sys::fd::socket;
use crate::sys::lock;
use crate::sys::process::fork::Process;
use crate::transport::connection::blocking::Deadline;
use crate::transport::context::Closable;
use crate::transport::{Address, Connection, Context, ToAddress};

/// Accepts connections at an [`Address`]. Dropping it frees the address; its connections go on.
///
/// A client that stalls, sends junk or belongs to another user is turned away, and never fails an
/// `accept`: see [`Listener::take_error`].
///
/// ```
/// use shmpipe::{Connection, Listener};
///
/// let listener = Listener::bind_unique()?;
/// let _client = Connection::connect(listener.address())?;
/// let server = listener.accept()?;
/// assert_eq!(server.peer_credentials().pid, Some(std::process::id()));
/// # Ok::<(), shmpipe::Error>(())
/// ```
pub struct Listener(Arc<Inner>);

struct Inner {
    context: Context,
    address: Address,
    process: Process,
    poll_set: PollSet,
    /// `None` once closed.
    pending: Mutex<Option<PendingHandshakes>>,
}

impl Context {
    /// As [`Listener::bind`], in this context.
    pub fn listen(&self, address: impl ToAddress) -> Result<Listener> {
        Listener::bind_in(self, address.to_address()?)
    }
}

impl Listener {
    /// Listens at `address`. A socket file that a dead listener left is taken over.
    pub fn bind(address: impl ToAddress) -> Result<Self> {
        Context::global().listen(address)
    }

    /// Listens at a new abstract name; [`Listener::address`] tells which.
    pub fn bind_unique() -> Result<Self> {
        Self::bind(Address::unique())
    }

    pub(in crate::transport) fn bind_in(context: &Context, address: Address) -> Result<Self> {
        let poll_set = PollSet::new()?;
        let pending = Mutex::new(Some(PendingHandshakes::new(Bound::new(&address)?, &poll_set)?));
        let inner = Arc::new(Inner {
            context: context.clone(),
            address,
            process: Process::current(),
            poll_set,
            pending,
        });
        context.close_with_context(Arc::downgrade(&inner) as Weak<dyn Closable>)?;
        Ok(Self(inner))
    }

    /// Where clients find this listener.
    pub fn address(&self) -> Address {
        self.0.address.clone()
    }

    /// Waits for the next client. After [`Error::Exhausted`] it can be called again, and does not spin.
    pub fn accept(&self) -> Result<Connection> {
        self.accept_within(Deadline::never())
    }

    /// As [`accept`](Self::accept), giving up after `timeout`.
    pub fn accept_timeout(&self, timeout: Duration) -> Result<Connection> {
        self.accept_within(Deadline::after(timeout))
    }

    /// As [`accept`](Self::accept), failing with [`Error::WouldBlock`] if no client is ready.
    pub fn try_accept(&self) -> Result<Connection> {
        self.0.process.check()?;
        lock(&self.0.pending).as_mut().ok_or(Error::Closed)?.admit(&self.0.context, &self.0.poll_set)
    }

    /// Accepts for ever, or until the listener is closed. In a forked child it ends after one error.
    pub fn incoming(&self) -> impl Iterator<Item = Result<Connection>> {
        let most = if self.check_process().is_ok() { usize::MAX } else { 1 };
        iter::from_fn(|| Some(self.accept()).filter(|accepted| !matches!(accepted, Err(Error::Closed))))
            .take(most)
    }

    /// Why a client was last turned away, if one was since the last call. Each is also a `tracing` warning.
    pub fn take_error(&self) -> Option<Error> {
        self.0.process.check().ok()?;
        lock(&self.0.pending).as_mut()?.last_refusal.take()
    }

    /// Frees the address now. An `accept` on any thread then fails with [`Error::Closed`].
    pub fn close(&self) {
        self.0.close();
    }

    pub(crate) fn check_process(&self) -> Result<()> {
        self.0.process.check()
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.context
    }

    fn accept_within(&self, mut deadline: Deadline) -> Result<Connection> {
        let settings = self.context().settings();
        let longest_nap = Duration::from_secs(3600);
        let nap =
            if settings.interrupt.is_some() { settings.check_interval.min(longest_nap) } else { longest_nap };
        loop {
            match self.try_accept() {
                Err(Error::WouldBlock) => socket::wait_readable(self, deadline.limit(nap)?),
                result => return result,
            }
            settings.check_interrupt()?;
        }
    }
}

impl Closable for Inner {
    fn close(&self) {
        if !self.process.is_current() {
            return;
        }
        if let Some(pending) = lock(&self.pending).take() {
            pending.dismiss();
            self.poll_set.set_alarm(Some(Duration::ZERO));
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.close();
    }
}

impl AsFd for Listener {
    /// A descriptor for poll or epoll. After [`Listener::try_accept`] has failed with `WouldBlock`, it
    /// becomes readable when another try is due.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.poll_set.as_fd()
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.address).finish()
    }
}
