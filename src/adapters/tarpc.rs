//! A transport for [tarpc](https://docs.rs/tarpc): each request or response is one message, encoded as in
//! [`typed`](crate::typed), with no second framing.
//!
//! ```
//! use tarpc::server::{BaseChannel, Channel};
//! use tarpc::{client, context};
//! # use futures_core::Stream;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let listener = shmpipe::tokio::Listener::bind_unique()?;
//! let transport = shmpipe::tarpc::connect(listener.address()).await?;
//! let client = client::new::<u32, u32, _>(client::Config::default(), transport).spawn();
//!
//! let transport = shmpipe::tarpc::Transport::from(listener.accept_connection().await?);
//! let calls = BaseChannel::with_defaults(transport).execute(tarpc::server::serve(async |_, n: u32| Ok(n + 1)));
//! # let mut calls = Box::pin(calls);
//! # tokio::spawn(async move {
//! #     while let Some(call) = std::future::poll_fn(|cx| calls.as_mut().poll_next(cx)).await {
//! #         tokio::spawn(call);
//! #     }
//! # });
//! // With a task that spawns each of `calls`:
//! assert_eq!(client.call(context::current(), 1).await?, 2);
//! # Ok(())
//! # }
//! ```

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use futures_sink::Sink;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::adapters::tokio::{Connection, Listener};
use crate::error::{Error, Result};
use crate::{Address, Credentials, ToAddress, typed};

/// A buffer that one large message has grown past this is freed after it.
const KEPT_BUFFER: usize = 4 << 20;

/// Connects to a server. In another context, use [`Connection::connect_in`] and [`Transport::from`].
/// Cancel safe: the server then sees no client.
pub async fn connect<Item, SinkItem>(address: impl ToAddress) -> Result<Transport<Item, SinkItem>> {
    Connection::connect_for_framework(&crate::Context::global(), address, false).await.map(Transport::from)
}

/// Listens at `address`. In another context, use [`Listener::bind_in`] and [`Incoming::from`].
pub fn listen<Item, SinkItem>(address: impl ToAddress) -> Result<Incoming<Item, SinkItem>> {
    Listener::bind(address).map(Incoming::from)
}

/// A [`tarpc::Transport`] that receives `Item` and sends `SinkItem`. See the [module](self) for an example.
///
/// Cancel safe: a value is received whole or not at all, and one that it has taken goes out with the next flush.
pub struct Transport<Item, SinkItem> {
    connection: Connection,
    buffer: Vec<u8>,
    values: PhantomData<fn(SinkItem) -> Item>,
}

impl<Item, SinkItem> Transport<Item, SinkItem> {
    /// Who is at the other end.
    pub fn peer_credentials(&self) -> Credentials {
        self.connection.peer_credentials()
    }

    fn trim(&mut self) {
        if self.buffer.capacity() > KEPT_BUFFER {
            self.buffer = Vec::new();
        }
    }
}

impl<Item, SinkItem> From<Connection> for Transport<Item, SinkItem> {
    fn from(connection: Connection) -> Self {
        Self { connection, buffer: Vec::new(), values: PhantomData }
    }
}

impl<Item: DeserializeOwned, SinkItem> Stream for Transport<Item, SinkItem> {
    type Item = Result<Item>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let received = ready!(this.connection.receiver.poll_item(cx, &mut this.buffer));
        let item = received.map(|received| received.and_then(|()| typed::decode(&this.buffer)));
        this.trim();
        Poll::Ready(item)
    }
}

impl<Item, SinkItem: Serialize> Sink<SinkItem> for Transport<Item, SinkItem> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.connection).poll_ready(cx)
    }

    fn start_send(self: Pin<&mut Self>, item: SinkItem) -> Result<()> {
        let this = self.get_mut();
        let result = typed::encode(&item, &mut this.buffer)
            .and_then(|()| this.connection.sender.start(&mut this.buffer));
        this.trim();
        result
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.connection).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.connection).poll_close(cx)
    }
}

/// A transport for each client of a listener.
///
/// Its items are `Result`s only to match tarpc's own listeners: bad clients and errors of an accept are
/// logged and outlasted. It ends when the listener or its context is closed. Cancel safe: no client is lost.
///
/// ```
/// use tarpc::{ClientMessage, Response};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> shmpipe::Result<()> {
/// let incoming = shmpipe::tarpc::listen::<ClientMessage<u32>, Response<u32>>(shmpipe::Address::unique())?;
/// println!("listening at {}", incoming.address());
/// # Ok(())
/// # }
/// ```
pub struct Incoming<Item, SinkItem> {
    listener: Listener,
    values: PhantomData<fn(SinkItem) -> Item>,
}

impl<Item, SinkItem> Incoming<Item, SinkItem> {
    /// Where clients find the server.
    pub fn address(&self) -> Address {
        self.listener.address()
    }
}

impl<Item, SinkItem> From<Listener> for Incoming<Item, SinkItem> {
    fn from(listener: Listener) -> Self {
        Self { listener, values: PhantomData }
    }
}

impl<Item, SinkItem> Stream for Incoming<Item, SinkItem> {
    type Item = Result<Transport<Item, SinkItem>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.listener.poll_incoming(cx).map(|client| Some(Ok(client?.into())))
    }
}

impl<Item, SinkItem> fmt::Debug for Transport<Item, SinkItem> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transport").field(&self.connection).finish()
    }
}

impl<Item, SinkItem> fmt::Debug for Incoming<Item, SinkItem> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Incoming").field(&self.listener).finish()
    }
}
