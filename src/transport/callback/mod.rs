//! Accepts, reads and writes that finish in callbacks, in the style of TensorPipe.
//!
//! Any number of operations can be queued, from any thread. Each callback runs exactly once, on the
//! thread of its context's reactor, and those of one kind run in the order in which they were queued.
//! After a close they run with an error. A callback must not block, since it holds up all the others;
//! one that panics is logged, and the rest go on. In a forked child, which lacks that thread, a callback
//! runs at once with [`Error::Forked`](crate::Error::Forked).
//!
//! ```
//! use std::sync::mpsc;
//!
//! let (here, there) = shmpipe::Connection::pair()?;
//! let (here, there) = (here.into_callback()?, there.into_callback()?);
//!
//! let (done, received) = mpsc::channel();
//! there.read(move |message| done.send(message.map(<[u8]>::to_vec)).unwrap());
//! here.write(b"hello", |result, _| result.unwrap())?;
//! assert_eq!(received.recv().unwrap()?, b"hello");
//! # Ok::<(), shmpipe::Error>(())
//! ```

mod connection;
mod driver;
mod listener;
mod operations;

use std::panic::{AssertUnwindSafe, catch_unwind};

pub use connection::{Connection, QueueFull};
pub use listener::Listener;

/// Runs a user's callback so that its panic ends nothing else.
#[inline]
fn contain(callback: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(callback)).is_err() {
        tracing::error!("a callback panicked");
    }
}
