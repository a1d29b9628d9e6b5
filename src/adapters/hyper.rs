//! A connector for [hyper-util](https://docs.rs/hyper-util)'s client, for HTTP/1.1 and HTTP/2.
//!
//! A hyper server needs no adapter: wrap each [`Stream`] in `TokioIo`, as you would a `UnixStream`.

use std::io;
use std::pin::Pin;
use std::task::{self, Poll};

use hyper::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use tower_service::Service;

use crate::adapters::tokio::{self, DualStream, Stream};
use crate::error::{Error, Result};
use crate::{Address, Context, ToAddress};

/// Connects every request to one listener, whatever host its URI names.
///
/// Each response has the server's [`Peer`](crate::tokio::Peer) among its extensions.
///
/// ```
/// use hyper_util::client::legacy::Client;
/// use hyper_util::rt::TokioExecutor;
///
/// let connector = shmpipe::hyper::Connector::new("render")?;
/// let client: Client<_, String> = Client::builder(TokioExecutor::new()).build(connector);
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Connector {
    context: Context,
    address: Address,
    tcp: Option<HttpConnector>,
}

impl Connector {
    /// A connector to `address`. It connects only when it is called.
    pub fn new(address: impl ToAddress) -> Result<Self> {
        Self::new_in(&Context::global(), address)
    }

    /// As [`new`](Self::new), in `context`.
    pub fn new_in(context: &Context, address: impl ToAddress) -> Result<Self> {
        Ok(Self { context: context.clone(), address: address.to_address()?, tcp: None })
    }

    /// Falls back to TCP, to the URI's host and port, unless a listener at the address accepts this process
    /// within a second. Each new connection decides afresh. See [`DualStream::connect`] on choosing the address.
    ///
    /// It adds no TLS, and so refuses to fall back for an `https` URI.
    #[must_use]
    pub fn or_tcp(self) -> Self {
        self.or_tcp_with(HttpConnector::new())
    }

    /// As [`or_tcp`](Self::or_tcp), with your own TCP settings. Under a layer that adds TLS, turn their
    /// `enforce_http` off.
    #[must_use]
    pub fn or_tcp_with(self, tcp: HttpConnector) -> Self {
        Self { tcp: Some(tcp), ..self }
    }

    async fn connect(self, uri: Uri) -> Result<DualStream> {
        let Some(mut tcp) = self.tcp else {
            let connection =
                tokio::Connection::connect_for_framework(&self.context, self.address, true).await?;
            return Ok(Stream::from(connection).into());
        };
        let why = match DualStream::accepted(&self.context, self.address).await {
            Ok(stream) => return Ok(stream),
            Err(why) => why,
        };
        // `HttpConnector` with its own resolver is always ready.
        let connected = tcp.call(uri).await.map_err(|error| match std::error::Error::source(&error) {
            Some(cause) => {
                let kind = cause.downcast_ref().map_or(io::ErrorKind::Other, io::Error::kind);
                io::Error::new(kind, format!("{error}: {cause}"))
            }
            None => io::Error::other(error),
        });
        connected
            .and_then(|stream| DualStream::from_tcp(stream.into_inner()))
            .map_err(|cause| Error::os(format!("connect over shared memory ({why}), or over TCP"), cause))
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<DualStream>;
    type Error = Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Cancel safe: the server then sees at most a client that closes.
    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = self.clone().connect(uri);
        Box::pin(async { connecting.await.map(TokioIo::new) })
    }
}

impl Connection for DualStream {
    fn connected(&self) -> Connected {
        Connected::new().extra(self.peer())
    }
}
