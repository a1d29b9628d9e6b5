//! Carrying attachments to another process: over a connection, through a queue, or as a ticket.
//!
//! A reference in flight is counted on a *lease*: a slot whose lock travels with a descriptor, so that it
//! outlives the sender and goes with the channel. A receiver takes its own reference before it drops the
//! lease's.

pub(super) mod connection;
mod copy_out;
pub(super) mod export;
mod import;
pub(super) mod pair;
pub(super) mod queue;
mod ticket;
pub(super) mod wire;
