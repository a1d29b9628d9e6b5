//! The ring with one writer and many readers. It makes no system call, and loom checks it.
//!
//! The publisher may write up to a capacity past the *floor*. It raises the floor as far as it needs to, but
//! never past the cursor of a lossless subscriber.
//!
//! A subscriber copies a frame out, and only then checks that it was entitled to it: a lossy one that the
//! floor has not passed the frame, a lossless one that it has not been disconnected. The publisher records
//! either before it overwrites anything, so a copy that passes the check is whole.

pub(crate) mod headers;
pub(crate) mod read_cursor;
pub(crate) mod reader;
pub(crate) mod write_cursor;
pub(crate) mod writer;
