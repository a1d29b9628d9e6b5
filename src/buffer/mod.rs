//! Shared buffers: memory that crosses a connection without a copy.
#![allow(dead_code, unused_imports, reason = "the transport and the queue are its users")]

mod channel;

use std::os::fd::OwnedFd;

pub(crate) use channel::{Depot, Exporter, Importer, MAX_PARCEL_BYTES, Parcel, tidy};

/// Something that travels with a message.
#[derive(Debug)]
#[non_exhaustive]
pub enum Attachment {
    /// A descriptor. The receiver gets a duplicate.
    Fd(OwnedFd),
    /// A buffer. Both sides see the same memory.
    Buffer(Buffer),
    /// A buffer that nobody can change.
    Frozen(FrozenBuffer),
}

/// Bytes that several processes can read and write.
#[derive(Clone, Debug)]
pub struct Buffer(std::convert::Infallible);

/// Bytes in shared memory that nobody can change.
#[derive(Clone, Debug)]
pub struct FrozenBuffer(std::convert::Infallible);
