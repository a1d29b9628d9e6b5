//! Accepting connections in a task.

use std::fmt;
use std::task::{self, Poll, ready};

use tokio::io::unix::AsyncFdReadyGuard;
use tokio::task::coop::cooperative;

use super::watched::{Owner, WAIT_IN_RUNTIME, Watched};
use super::{Connection, Stream};
use crate::error::{During, Error, Result};
use crate::{Address, Context, ToAddress};

/// Accepts streams or message connections, in place of a `UnixListener`. See the [module](super) for an example.
///
/// A client that stalls, sends junk or belongs to another user is turned away, and never fails an accept.
/// Dropping the listener frees the address; its connections go on.
pub struct Listener(Watched<crate::Listener>);

impl Listener {
    /// Listens at `address`. A socket file that a dead listener left is taken over.
    pub fn bind(address: impl ToAddress) -> Result<Self> {
        Self::bind_in(&Context::global(), address)
    }

    /// Listens at a new abstract name; [`Listener::address`] tells which.
    pub fn bind_unique() -> Result<Self> {
        Self::bind(Address::unique())
    }

    /// As [`bind`](Self::bind), in `context`.
    pub fn bind_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        Self::from_blocking(context.listen(address)?)
    }

    /// Moves a listener into the current runtime.
    pub fn from_blocking(listener: crate::Listener) -> Result<Self> {
        listener.poll_set()?;
        Watched::new(listener).map(Self)
    }

    /// Takes the listener out of its runtime. In a forked child it fails, and leaves the parent's in place.
    pub fn into_blocking(self) -> Result<crate::Listener> {
        self.0.into_inner()
    }

    /// Where clients find this listener.
    pub fn address(&self) -> Address {
        self.0.get().address()
    }

    /// Waits for the next client, as a byte stream. After [`Error::Exhausted`] it can be called again, and
    /// does not spin. Cancel safe: no client is lost.
    pub async fn accept(&self) -> Result<Stream> {
        self.accept_connection().await.map(Stream::from)
    }

    /// As [`accept`](Self::accept), for whole messages. Cancel safe.
    pub async fn accept_connection(&self) -> Result<Connection> {
        self.0.check_process()?;
        loop {
            // `readable` draws on no budget, so a flood of clients would keep the thread.
            if let Some(accepted) = admit(cooperative(self.0.readable()).await.during(WAIT_IN_RUNTIME)?) {
                return accepted;
            }
        }
    }

    /// As [`accept`](Self::accept), for a future of your own. Only the last waker is woken.
    pub fn poll_accept(&self, cx: &mut task::Context<'_>) -> Poll<Result<Stream>> {
        self.poll_connection(cx).map_ok(Stream::from)
    }

    /// See [`shmpipe::Listener::take_error`](crate::Listener::take_error).
    pub fn take_error(&self) -> Option<Error> {
        self.0.get().take_error()
    }

    /// Frees the address now. An accept in any task then fails with [`Error::Closed`].
    pub fn close(&self) {
        self.0.get().close();
    }

    fn poll_connection(&self, cx: &mut task::Context<'_>) -> Poll<Result<Connection>> {
        self.0.check_process()?;
        loop {
            if let Some(accepted) = admit(ready!(self.0.poll_read_ready(cx)).during(WAIT_IN_RUNTIME)?) {
                return Poll::Ready(accepted);
            }
        }
    }

    /// A server's accept loop: it logs and outlasts errors, and ends only when the listener is of no more use.
    #[cfg(any(feature = "axum", feature = "tarpc", feature = "tonic"))]
    pub(crate) fn poll_incoming(&self, cx: &mut task::Context<'_>) -> Poll<Option<Connection>> {
        if self.0.check_process().is_err() {
            return Poll::Ready(None);
        }
        loop {
            let Ok(readable) = ready!(self.0.poll_read_ready(cx)) else { return Poll::Ready(None) };
            match admit(readable) {
                Some(Ok(connection)) => return Poll::Ready(Some(connection)),
                Some(Err(Error::Closed | Error::Forked)) => return Poll::Ready(None),
                Some(Err(error)) => tracing::warn!(%error, "could not accept a client"),
                None => {}
            }
        }
    }
}

/// `None` if no client is ready.
fn admit(mut readable: AsyncFdReadyGuard<'_, Owner<crate::Listener>>) -> Option<Result<Connection>> {
    match readable.get_inner().0.try_accept() {
        Err(Error::WouldBlock) => {
            readable.clear_ready();
            None
        }
        accepted => Some(accepted.and_then(Connection::from_blocking)),
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.get().fmt(f)
    }
}
