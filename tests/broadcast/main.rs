//! Broadcast, between real processes.
#![allow(clippy::incompatible_msrv, reason = "the tests need a newer Rust than the crate")]

#[macro_use]
mod messages;
#[path = "../support/mod.rs"]
mod support;

mod attachments;
mod chaos;
#[cfg(feature = "cli")]
mod command;
mod delivery;
mod faults;
mod hostile;
mod lossy;
#[cfg(feature = "tokio")]
mod tasks;
mod waiting;
mod wire;
