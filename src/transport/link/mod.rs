//! What the two halves of a connection share: the socket, and the news that comes over it.
//!
//! Whoever learns something (a hello, a hang-up, a local close) records it here and bumps the event
//! counters of this side's two ring ends. So a half needs one load per message to know that all is well.

mod hello;
mod holding;
mod news;
mod sleeping;
mod standing;
mod state;
mod watching;

pub(super) use hello::{Outbox, take_inbox};
pub(crate) use sleeping::LastSent;
pub(super) use standing::STANDS_FOR;
pub(crate) use state::Link;
pub(super) use state::{HangUpNotice, Opening, RoleState, Socket};
