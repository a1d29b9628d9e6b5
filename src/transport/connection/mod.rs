//! An open connection and its two halves, with blocking calls.

mod attachments;
mod blocking;
mod in_place;
mod pair_leases;
mod receiver;
mod sender;
mod shutdown;
pub(crate) mod stream;
#[cfg(feature = "serde")]
pub mod typed;
mod whole;

pub use in_place::Message;
pub use receiver::Receiver;
pub use sender::Sender;
pub use shutdown::ShutdownHandle;
pub use whole::Connection;
