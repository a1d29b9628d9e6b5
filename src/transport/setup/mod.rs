//! Making connections: by connecting, by accepting, or as a pair.

pub(crate) mod handshake;
mod listener;
mod pair;
mod pending_handshakes;
mod socket_file;

pub use listener::Listener;
