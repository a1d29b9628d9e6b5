//! Connections: a socket for the handshake and for news of death, and two rings for everything else.

mod address;
mod attachments;
mod blocking;
pub mod callback;
mod connection;
mod context;
mod domain;
pub(crate) mod frames;
mod handshake;
mod in_place;
pub(crate) mod link;
mod listener;
mod lobby;
mod pair;
mod receiver;
mod record;
mod routes;
mod sender;
mod settings;
mod shutdown;
mod socket_file;
pub(crate) mod stream;
#[cfg(feature = "serde")]
pub mod typed;

pub use address::{Address, ToAddress};
pub use connection::Connection;
pub use context::Context;
pub use in_place::Message;
pub use listener::Listener;
pub use receiver::Receiver;
pub use sender::Sender;
pub use settings::{ContextBuilder, Wake};
pub use shutdown::ShutdownHandle;
