//! Accepting connections.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, iter};

use super::listening_socket::ListeningSocket;
use super::pending_handshakes::{Acceptor, PendingHandshakes};
use crate::error::{Error, Result};
use crate::sys::fd::poll_set::PollSet;
use crate::sys::fd::socket;
use crate::sys::process::per_process::{ForkLocal, PerProcess};
use crate::transport::context::Closable;
use crate::transport::socket::purpose::Purpose;
use crate::transport::{Address, Connection, Context, ToAddress};
use crate::waiting::Deadline;

/// Accepts connections at an [`Address`]. Dropping it frees the address; its connections go on.
///
/// A client that stalls, sends junk or belongs to another user is turned away, and never fails an
/// `accept`: see [`Listener::take_error`].
///
/// Forked children can accept on it too. As with a socket, it listens until every process has dropped its copy.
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
    purpose: Purpose,
    socket: ListeningSocket,
    poll_set: ForkLocal<PollSet>,
    /// Its lock also keeps `socket` from closing.
    pending: PerProcess<PendingHandshakes>,
}

impl Context {
    /// As [`Listener::bind`], in this context.
    pub fn listen(&self, address: impl ToAddress) -> Result<Listener> {
        Listener::bind_in(self, address.to_address()?, Purpose::Messages)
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

    pub(crate) fn bind_in(context: &Context, address: Address, purpose: Purpose) -> Result<Self> {
        let socket = ListeningSocket::bind(&address)?;
        let (context, poll_set, pending) = (context.clone(), ForkLocal::new(), PerProcess::new());
        let listener = Self(Arc::new(Inner { context, address, purpose, socket, poll_set, pending }));
        listener.poll_set()?;
        Ok(listener)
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
        let Inner { context, purpose, socket, .. } = &*self.0;
        let poll_set = self.poll_set()?;
        let mut pending = self.0.pending.lock();
        socket.check_open()?;
        pending.admit(Acceptor { context, purpose: *purpose, socket, poll_set })
    }

    /// Accepts for ever, or until the listener is closed. If it is of no use here, it ends after one error.
    pub fn incoming(&self) -> impl Iterator<Item = Result<Connection>> {
        let most = if self.0.socket.is_usable() { usize::MAX } else { 1 };
        iter::from_fn(|| Some(self.accept()).filter(|accepted| !matches!(accepted, Err(Error::Closed))))
            .take(most)
    }

    /// Why a client was last turned away, if one was since the last call. Each is also a `tracing` warning.
    pub fn take_error(&self) -> Option<Error> {
        self.0.pending.lock().last_refusal.take()
    }

    /// Frees the address now. An `accept` on any thread then fails with [`Error::Closed`].
    ///
    /// Forked children keep their copies, and an abstract name stays taken while they do.
    pub fn close(&self) {
        self.0.close();
    }

    /// What this process waits on, made on first use.
    pub(crate) fn poll_set(&self) -> Result<&PollSet> {
        if let Some(poll_set) = self.0.poll_set.get() {
            return Ok(poll_set);
        }
        self.0.context.close_with_context(Arc::downgrade(&self.0) as Weak<dyn Closable>)?;
        let _pending = self.0.pending.lock();
        self.0.poll_set.get_or_build(|| {
            self.0.socket.join()?;
            let poll_set = PollSet::new()?;
            poll_set.add(self.0.socket.as_fd(), PollSet::ANONYMOUS).map(|()| poll_set)
        })
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.context
    }

    fn accept_within(&self, mut deadline: Deadline) -> Result<Connection> {
        let settings = self.context().settings();
        loop {
            match self.try_accept() {
                Err(Error::WouldBlock) => {
                    socket::wait_readable([self.as_fd()], deadline.limit(settings.idle_sleep())?)
                }
                result => return result,
            }
            settings.check_interrupt()?;
        }
    }
}

impl Inner {
    fn close_copy(&self, frees_address: bool) {
        let mut pending = self.pending.lock();
        pending.dismiss();
        if let Some(poll_set) =
            self.poll_set.get().filter(|_| self.socket.check_open().is_ok() && self.socket.is_usable())
        {
            poll_set.remove(self.socket.as_fd());
            poll_set.set_alarm(Some(Duration::ZERO));
        }
        self.socket.close(frees_address);
    }
}

impl Closable for Inner {
    fn close(&self) {
        self.close_copy(true);
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close_copy(false);
    }
}

impl AsFd for Listener {
    /// A descriptor for poll or epoll. After [`Listener::try_accept`] has failed with `WouldBlock`, it
    /// becomes readable when another try is due.
    fn as_fd(&self) -> BorrowedFd<'_> {
        // Without a poll set, the next try says why.
        self.poll_set().map_or(self.0.socket.as_fd(), AsFd::as_fd)
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.0.address).finish()
    }
}
