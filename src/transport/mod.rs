//! Connections: a socket for the handshake and for news of death, and two rings for everything else.
//!
//! Each folder imports only those before it: `frames`, `socket`, `context`, `link`, `connection`, `setup`,
//! `callback`.

mod address;
pub mod callback;
pub(crate) mod connection;
pub(crate) mod context;
pub(crate) mod frames;
pub(crate) mod link;
pub(crate) mod setup;
mod socket;

pub use address::{Address, ToAddress};
#[cfg(feature = "serde")]
pub use connection::typed;
pub use connection::{Connection, Message, Receiver, Sender, ShutdownHandle};
pub use context::{Context, ContextBuilder, Wake};
pub use setup::Listener;
pub(crate) use socket::purpose::Purpose;
