//! Shared memory: making it, mapping it, and copying out of it.

pub(crate) mod copy;
pub(crate) mod mapping;
pub(crate) mod ring_bytes;
pub(crate) mod segment;
pub(crate) mod window;
