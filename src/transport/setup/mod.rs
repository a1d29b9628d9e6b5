//! Making connections: by connecting, by accepting, or as a pair.

pub(crate) mod handshake;
mod listener;
mod listening_socket;
mod pair;
mod pending_handshakes;
mod socket_file;

pub use listener::Listener;
