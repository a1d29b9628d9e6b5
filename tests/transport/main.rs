//! The transport, between real processes.
#![allow(clippy::incompatible_msrv, reason = "the tests need a newer Rust than the crate")]

#[macro_use]
mod face;
#[path = "../support/mod.rs"]
mod support;

mod addresses;
mod allocations;
mod behaviour;
mod blocking;
mod callback;
mod chaos;
#[cfg(feature = "cli")]
mod command;
mod context;
mod faults;
mod limits;
mod pair;
mod raw;
mod reactor;
mod ring;
#[cfg(feature = "serde")]
mod typed;
mod wire;
