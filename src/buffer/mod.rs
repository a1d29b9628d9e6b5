//! Shared buffers: memory that crosses a connection without a copy.
