//! One writer and many readers, with each message written once.
//!
//! ```
//! use shmpipe::Error;
//! use shmpipe::broadcast::{Publisher, Subscriber};
//!
//! let mut publisher = Publisher::bind_unique()?;
//! let mut first = Subscriber::connect(publisher.address())?; // from any process
//! let mut second = Subscriber::connect(publisher.address())?;
//! publisher.send(b"step 1")?;
//! drop(publisher);
//!
//! assert_eq!(first.recv()?, b"step 1");
//! assert_eq!(second.recv()?, b"step 1");
//! assert!(matches!(first.recv(), Err(Error::Closed)));
//! # Ok::<(), Error>(())
//! ```
//!
//! A subscriber gets every message that is sent after it has connected, whole and in order. The slowest one
//! holds the publisher back, until it closes, dies or is [disconnected](Publisher::disconnect). A
//! [lossy](SubscriberOptions::lossy) one never does, and is told how many messages it has missed.

mod admission;
mod attachments;
mod handle;
pub(crate) mod inbox;
pub(crate) mod outbox;
mod publisher;
mod ring;
mod segments;
mod subscriber;
mod subscriptions;
pub(crate) mod wait;

#[doc(hidden)]
pub use handle::JoinWatch;
pub use handle::{PublisherHandle, SubscriberInfo};
#[doc(hidden)]
pub use outbox::Sending;
pub use publisher::Publisher;
pub use subscriber::{Subscriber, SubscriberHandle, SubscriberOptions};
pub use subscriptions::MAX_SUBSCRIBERS;
