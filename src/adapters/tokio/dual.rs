//! Shared memory on this machine, and TCP beyond it.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{self, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, ToSocketAddrs};

use super::alarm::Alarm;
use super::{Connection, Listener, Stream};
use crate::error::{During, Error, Result};
use crate::{Address, Context, Credentials, ToAddress};

/// The rest after a failed TCP accept, which at the descriptor limit would fail again at once.
const PAUSE: Duration = Duration::from_millis(50);
/// A listener that takes longer is passed over, so that the caller's timeouts can start, as they do on a socket.
const LONGEST_WAIT_FOR_ACCEPT: Duration = Duration::from_secs(1);

/// Who is at the other end, and by which way.
///
/// ```
/// fn is_root(peer: shmpipe::tokio::Peer) -> bool {
///     peer.credentials().is_some_and(|credentials| credentials.uid == 0)
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Peer {
    /// A process on this machine.
    SharedMemory(Credentials),
    /// Whoever has this address.
    Tcp(SocketAddr),
}

impl Peer {
    /// The process and its user, which are known only over shared memory.
    pub fn credentials(self) -> Option<Credentials> {
        match self {
            Self::SharedMemory(credentials) => Some(credentials),
            Self::Tcp(_) => None,
        }
    }
}

/// Accepts clients over shared memory and over TCP at once.
///
/// The context's check of users covers shared memory only: anyone who can reach the TCP port is let in.
///
/// ```
/// use shmpipe::tokio::{DualListener, DualStream, Listener, Peer};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let (near, far) = (Listener::bind_unique()?, tokio::net::TcpListener::bind("127.0.0.1:0").await?);
/// let (name, port) = (near.address(), far.local_addr()?);
/// let mut listener = DualListener::new(near, far)?;
/// let (client, _server) = tokio::try_join!(DualStream::connect(name, port), listener.accept())?;
/// assert!(matches!(client.peer(), Peer::SharedMemory(_)));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct DualListener {
    shared_memory: Listener,
    tcp: Tcp,
    /// The two take turns to go first, so that a flood on one does not shut the other out.
    tcp_first: bool,
}

struct Tcp {
    listener: TcpListener,
    /// Made beforehand: when it is needed there may be no descriptor left.
    pause: Alarm,
}

impl DualListener {
    /// Joins two listeners. TCP streams get `TCP_NODELAY`.
    pub fn new(shared_memory: Listener, tcp: TcpListener) -> Result<Self> {
        Ok(Self { shared_memory, tcp: Tcp { listener: tcp, pause: Alarm::new()? }, tcp_first: false })
    }

    /// Where clients on this machine find the listener.
    pub fn address(&self) -> Address {
        self.shared_memory.address()
    }

    /// Where other clients find it.
    pub fn tcp_address(&self) -> Result<SocketAddr> {
        self.tcp.listener.local_addr().during("read a TCP listener's address")
    }

    /// Waits for the next client of either kind. After an error it can be called again, and does not spin.
    /// Cancel safe: no client is lost.
    pub async fn accept(&mut self) -> Result<DualStream> {
        poll_fn(|cx| {
            let tcp =
                |tcp: &mut Tcp, cx: &mut task::Context<'_>| tcp.poll_accept(cx).map(|accepted| accepted?);
            self.poll_either(cx, |listener, cx| listener.poll_accept(cx).map_ok(DualStream::from), tcp)
        })
        .await
    }

    /// As [`Listener::poll_incoming`].
    #[cfg(any(feature = "axum", feature = "tonic"))]
    pub(crate) fn poll_incoming(&mut self, cx: &mut task::Context<'_>) -> Poll<Option<DualStream>> {
        let shared_memory = |listener: &Listener, cx: &mut task::Context<'_>| {
            listener.poll_incoming(cx).map(|client| Some(Stream::from(client?).into()))
        };
        self.poll_either(cx, shared_memory, |tcp, cx| {
            loop {
                match ready!(tcp.poll_accept(cx)) {
                    Ok(Err(error)) => tracing::warn!(%error, "could not accept a client"),
                    accepted => return Poll::Ready(accepted.ok().and_then(Result::ok)),
                }
            }
        })
    }

    fn poll_either<T>(
        &mut self,
        cx: &mut task::Context<'_>,
        shared_memory: impl Fn(&Listener, &mut task::Context<'_>) -> Poll<T>,
        tcp: impl Fn(&mut Tcp, &mut task::Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        for is_tcp in [self.tcp_first, !self.tcp_first] {
            let accepted =
                if is_tcp { tcp(&mut self.tcp, cx) } else { shared_memory(&self.shared_memory, cx) };
            if accepted.is_ready() {
                self.tcp_first = !is_tcp;
                return accepted;
            }
        }
        Poll::Pending
    }
}

impl Tcp {
    /// The outer error is the runtime's, and final.
    fn poll_accept(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<Result<DualStream>>> {
        ready!(self.pause.poll(cx))?;
        let accepted = ready!(self.listener.poll_accept(cx)).inspect_err(|_| self.pause.set(PAUSE));
        let accepted = accepted.during("accept a TCP client");
        Poll::Ready(Ok(accepted.map(|(stream, peer)| DualStream::without_delay(stream, peer))))
    }
}

impl std::fmt::Debug for Tcp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.listener.fmt(f)
    }
}

/// A byte stream over shared memory or over TCP. See [`DualListener`] for an example. Its reads and writes
/// are cancel safe, as those of a [`Stream`] are.
#[derive(Debug)]
pub struct DualStream(Carrier);

#[derive(Debug)]
enum Carrier {
    SharedMemory(Box<Stream>),
    Tcp(TcpStream, SocketAddr),
}

impl DualStream {
    /// Connects over shared memory if a listener at `address` accepts this process within a second, and
    /// otherwise to `tcp`.
    ///
    /// Nothing checks that both name one server: give each server a name of its own, as a client would
    /// otherwise reach the one on its own machine. Cancel safe: the server then sees at most a client that closes.
    pub async fn connect(address: impl ToAddress, tcp: impl ToSocketAddrs) -> Result<Self> {
        Self::connect_in(&Context::global(), address, tcp).await
    }

    /// As [`connect`](Self::connect), in `context`. Cancel safe.
    pub async fn connect_in(
        context: &Context,
        address: impl ToAddress,
        tcp: impl ToSocketAddrs,
    ) -> Result<Self> {
        let address = address.to_address()?;
        let why = match Self::accepted(context, address).await {
            Ok(stream) => return Ok(stream),
            Err(why) => why,
        };
        let connected = TcpStream::connect(tcp).await.and_then(Self::from_tcp);
        connected.during(&format!("connect over shared memory ({why}), or over TCP"))
    }

    /// Connects over shared memory, and waits for the accept: only then is it known that the server has no objection.
    pub(crate) async fn accepted(context: &Context, address: Address) -> Result<Self> {
        let mut connection = Connection::connect_in(context, address).await?;
        let mut alarm = Alarm::new()?;
        alarm.set(LONGEST_WAIT_FOR_ACCEPT);
        poll_fn(|cx| match connection.sender.inner.poll(cx, |half| half.poll_write::<&[u8]>(&[])) {
            Poll::Pending => alarm.poll(cx).map(|rung| rung.and(Err(Error::TimedOut))),
            accepted => accepted,
        })
        .await?;
        Ok(Stream::from(connection).into())
    }

    pub(crate) fn from_tcp(stream: TcpStream) -> io::Result<Self> {
        stream.peer_addr().map(|peer| Self::without_delay(stream, peer))
    }

    fn without_delay(stream: TcpStream, peer: SocketAddr) -> Self {
        // It fails only on a connection that is lost already, which the first read then tells.
        let _ = stream.set_nodelay(true);
        Self(Carrier::Tcp(stream, peer))
    }

    /// Who is at the other end, and by which way.
    pub fn peer(&self) -> Peer {
        match &self.0 {
            Carrier::SharedMemory(stream) => Peer::SharedMemory(stream.peer_credentials()),
            Carrier::Tcp(_, peer) => Peer::Tcp(*peer),
        }
    }
}

impl From<Stream> for DualStream {
    fn from(stream: Stream) -> Self {
        Self(Carrier::SharedMemory(Box::new(stream)))
    }
}

/// Makes the same call on whichever stream it is.
macro_rules! on_carrier {
    ($dual:ident.$method:ident($($argument:ident),*)) => {
        match &mut $dual.get_mut().0 {
            Carrier::SharedMemory(stream) => Pin::new(&mut **stream).$method($($argument),*),
            Carrier::Tcp(stream, _) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for DualStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_carrier!(self.poll_read(cx, into))
    }
}

impl AsyncWrite for DualStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut task::Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_carrier!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_carrier!(self.poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        on_carrier!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        on_carrier!(self.poll_shutdown(cx))
    }
}
