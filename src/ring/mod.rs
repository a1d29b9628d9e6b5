//! A ring of bytes in shared memory, for one producer and one consumer.
//!
//! ```
//! use shmpipe::ring::Ring;
//!
//! let ring = Ring::new(64 << 10)?;
//! let mut consumer = ring.consumer()?;
//! // The two descriptors can go to another process.
//! let mut producer = Ring::from_fds(ring.to_fds()?)?.producer()?;
//!
//! let mut reservation = producer.reserve(5)?;
//! reservation.write_at(0, b"hello")?;
//! reservation.commit();
//!
//! let reading = consumer.read(5)?;
//! assert_eq!(reading.to_vec(), b"hello");
//! reading.commit();
//! # Ok::<(), shmpipe::Error>(())
//! ```
//!
//! A ring alone cannot tell a dead peer from a quiet one; a [`Connection`](crate::Connection) can.

mod consumer;
pub(crate) mod end;
mod footprint;
pub(crate) mod header;
mod producer;
mod segments;
pub(crate) mod standalone;
pub(crate) mod wait;

pub use consumer::{Consumer, Reading};
pub use producer::{Producer, Reservation};
pub(crate) use segments::Offer;
pub use segments::Ring;
