//! Messages between processes on one Linux machine, over shared memory.

#[cfg(any(feature = "mio", feature = "tokio"))]
mod adapters;
pub mod buffer;
pub mod cleanup;
mod error;
pub mod named;
pub mod reactor;
pub mod ring;
pub mod sync;
mod sys;
mod transport;

#[cfg(feature = "axum")]
pub use adapters::axum;
#[cfg(feature = "hyper")]
pub use adapters::hyper;
#[cfg(feature = "mio")]
pub use adapters::mio;
#[cfg(feature = "tarpc")]
pub use adapters::tarpc;
#[cfg(feature = "tokio")]
pub use adapters::tokio;
#[cfg(feature = "tonic")]
pub use adapters::tonic;
pub use buffer::{Attachment, Buffer, FrozenBuffer};
pub use error::{Error, Result};
pub use sys::segment::Backing;
pub use sys::socket::Credentials;
#[cfg(feature = "serde")]
pub use transport::typed;
pub use transport::{
    Address, Connection, Context, ContextBuilder, Listener, Message, Receiver, Sender, ToAddress, Wake,
    callback,
};
