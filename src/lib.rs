//! Messages between processes on one Linux machine, over shared memory.
//!
//! A [`Connection`] is used like a Unix socket, but its messages cross in a ring that both sides map. It
//! makes no system call while it is busy, sleeps while it is idle, and reports a dead peer.
//!
//! ```
//! use shmpipe::{Connection, Listener};
//!
//! let listener = Listener::bind_unique()?;
//! let mut client = Connection::connect(listener.address())?; // from any process
//! let mut server = listener.accept()?;
//! client.send(b"hello")?;
//! assert_eq!(server.recv()?, b"hello");
//! # Ok::<(), shmpipe::Error>(())
//! ```
//!
//! | for | see |
//! |---|---|
//! | blocking calls | [`Listener`], [`Connection`] |
//! | callbacks on one thread | [`callback`] |
//! | one writer and many readers | [`broadcast`] |
//! | settings and limits | [`ContextBuilder`] |
//! | memory that crosses without a copy | [`buffer`] |
//! | arrays and dicts that are found by name | [`named`] |
//! | locks and queues | [`sync`] |
//! | the parts, to use alone | [`ring`], [`reactor`] |
//!
//! What this reference hides serves the Python and C packages, and may change in any release.
//!
//! # Features
//!
//! None is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `tokio`, `tonic`, `tarpc`, `axum`, `hyper`, `mio` | an adapter, in the module of that name |
//! | `serde` | typed messages, in `typed` |
//! | `ndarray` | views of named arrays |
//! | `cli` | the `shmpipe` command |

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("shmpipe works only on 64-bit Linux");

#[cfg(any(feature = "mio", feature = "tokio"))]
mod adapters;
pub mod broadcast;
pub mod buffer;
pub mod cleanup;
#[cfg(all(doctest, feature = "ndarray", feature = "serde", feature = "tokio"))]
mod docs;
mod error;
pub mod named;
pub mod reactor;
pub mod ring;
pub mod sync;
mod sys;
mod transport;
mod waiting;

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
pub use ring::Reservation;
#[doc(hidden)]
pub use sys::fd::interrupt::interrupted_by;
pub use sys::fd::socket::Credentials;
pub use sys::memory::segment::Backing;
#[cfg(feature = "serde")]
pub use transport::typed;
pub use transport::{
    Address, Connection, Context, ContextBuilder, Listener, Message, Receiver, Sender, ShutdownHandle,
    ToAddress, Wake, callback,
};
