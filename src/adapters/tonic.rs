//! gRPC with [tonic](https://docs.rs/tonic): [`Incoming`] for the server, and [`Connector`] for the client.
//!
//! Each request has the caller's [`Peer`] among its extensions. A channel connects again by itself after
//! the server has restarted.
//!
//! ```
//! use shmpipe::tonic::{Connector, Incoming};
//! use tonic::transport::Endpoint;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let name = shmpipe::Address::unique();
//! let incoming = Incoming::bind(&name)?; // For `Server::serve_with_incoming`.
//! let channel = Endpoint::from_static("http://render").connect_with_connector_lazy(Connector::new(&name)?);
//! # Ok(())
//! # }
//! ```

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use tonic::transport::server::Connected;

pub use crate::adapters::hyper::Connector;
pub use crate::adapters::tokio::Peer;
use crate::adapters::tokio::{DualListener, DualStream, Listener, Stream};
use crate::error::Result;
use crate::{Address, ToAddress};

/// The clients of a [`Listener`] or a [`DualListener`], for `Server::serve_with_incoming`. See the
/// [module](self) for an example.
///
/// Bad clients and errors of an accept are logged and outlasted. It ends only when the listener or its
/// context is closed. Cancel safe: no client is lost.
#[derive(Debug)]
pub struct Incoming(Source);

#[derive(Debug)]
enum Source {
    SharedMemory(Listener),
    Dual(DualListener),
}

impl Incoming {
    /// Listens at `address`.
    pub fn bind(address: impl ToAddress) -> Result<Self> {
        Listener::bind(address).map(Self::from)
    }

    /// Where clients on this machine find the server.
    pub fn address(&self) -> Address {
        match &self.0 {
            Source::SharedMemory(listener) => listener.address(),
            Source::Dual(listener) => listener.address(),
        }
    }
}

impl From<Listener> for Incoming {
    fn from(listener: Listener) -> Self {
        Self(Source::SharedMemory(listener))
    }
}

impl From<DualListener> for Incoming {
    fn from(listener: DualListener) -> Self {
        Self(Source::Dual(listener))
    }
}

impl futures_core::Stream for Incoming {
    type Item = Result<DualStream, Infallible>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match &mut self.0 {
            Source::SharedMemory(listener) => {
                listener.poll_incoming(cx).map(|client| Some(Ok(Stream::from(client?).into())))
            }
            Source::Dual(listener) => listener.poll_incoming(cx).map(|client| client.map(Ok)),
        }
    }
}

impl Connected for DualStream {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer()
    }
}

impl Connected for Stream {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        Peer::SharedMemory(self.peer_credentials())
    }
}
