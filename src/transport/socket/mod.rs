//! What crosses a connection's socket.

pub(super) mod in_flight;
pub(super) mod purpose;
pub(super) mod record;
pub(super) mod routes;
