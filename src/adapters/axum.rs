//! Listeners for [`axum::serve`](fn@axum::serve). A client connects with [`hyper::Connector`](crate::hyper::Connector).
//!
//! A handler learns who calls from `ConnectInfo<Peer>`. Errors of an accept are logged and outlasted. Once
//! the listener or its context is closed no client comes any more, and `serve` runs until its shutdown signal.
//!
//! ```
//! use axum::extract::ConnectInfo;
//! use shmpipe::axum::{Listener, Peer};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let who = async |ConnectInfo(peer): ConnectInfo<Peer>| format!("{peer:?}");
//! let app = axum::Router::new().route("/", axum::routing::get(who));
//! # let stop = async {};
//! axum::serve(Listener::bind_unique()?, app.into_make_service_with_connect_info::<Peer>())
//!     .with_graceful_shutdown(stop)
//!     .await
//! # }
//! ```

use std::future::{pending, poll_fn};
use std::io;

use axum::extract::connect_info::Connected;
use axum::serve::IncomingStream;

pub use crate::adapters::tokio::{DualListener, Listener, Peer};
use crate::adapters::tokio::{DualStream, Stream};

impl axum::serve::Listener for Listener {
    type Io = Stream;
    type Addr = Peer;

    async fn accept(&mut self) -> (Stream, Peer) {
        let Some(connection) = poll_fn(|cx| self.poll_incoming(cx)).await else { return pending().await };
        let peer = Peer::SharedMemory(connection.peer_credentials());
        (connection.into(), peer)
    }

    /// Fails, as axum has one type for both a listener's address and its clients'.
    fn local_addr(&self) -> io::Result<Peer> {
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "a shared-memory address is no Peer; use Listener::address",
        ))
    }
}

impl axum::serve::Listener for DualListener {
    type Io = DualStream;
    type Addr = Peer;

    async fn accept(&mut self) -> (DualStream, Peer) {
        let Some(stream) = poll_fn(|cx| self.poll_incoming(cx)).await else { return pending().await };
        let peer = stream.peer();
        (stream, peer)
    }

    fn local_addr(&self) -> io::Result<Peer> {
        Ok(Peer::Tcp(self.tcp_address()?))
    }
}

impl Connected<IncomingStream<'_, Listener>> for Peer {
    fn connect_info(stream: IncomingStream<'_, Listener>) -> Self {
        *stream.remote_addr()
    }
}

impl Connected<IncomingStream<'_, DualListener>> for Peer {
    fn connect_info(stream: IncomingStream<'_, DualListener>) -> Self {
        *stream.remote_addr()
    }
}
