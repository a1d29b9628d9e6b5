//! What crosses a connection's socket.

pub(super) mod record;
pub(super) mod routes;
