//! Byte streams and message connections for [tokio](https://docs.rs/tokio).
//!
//! [`Listener`] and [`Stream`] stand in for `UnixListener` and `UnixStream`. [`Connection`] carries whole
//! messages. Either talks to a peer of any kind: async, blocking or callback.
//!
//! ```
//! use shmpipe::tokio::{Listener, Stream};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let listener = Listener::bind_unique()?;
//! let mut client = Stream::connect(listener.address()).await?;
//! let mut server = listener.accept().await?;
//! client.write_u32(7).await?;
//! assert_eq!(server.read_u32().await?, 7);
//! # Ok(())
//! # }
//! ```
//!
//! # Runtimes
//!
//! No thread is started. A read whose peer has been answering at once waits for it in place, for a few
//! microseconds. Otherwise a task that has to wait sleeps, and a reactor task wakes it: one for each runtime and
//! context, which ends soon after its last connection. While messages follow each other closely, that task spins
//! for all the connections, whenever the runtime has run its other tasks, timers and sockets.
//!
//! Everything here is made inside a runtime, and fails if that has no I/O driver. A connection follows its task
//! to another runtime, even after the first has shut down. Halves on
//! two runtimes are both woken by the one that a half moved to last, which must keep running or shut down.
//! A listener stays with the runtime that made it.

mod alarm;
pub mod broadcast;
mod connection;
mod driver;
mod dual;
mod early;
mod listener;
mod receiver;
mod registration;
mod sender;
mod stream;
mod stream_halves;
mod wait;
mod watched;

pub use self::connection::Connection;
pub use self::dual::{DualListener, DualStream, Peer};
pub use self::listener::Listener;
pub use self::receiver::Receiver;
pub use self::sender::Sender;
pub use self::stream::Stream;
pub use self::stream_halves::{OwnedReadHalf, OwnedWriteHalf};
