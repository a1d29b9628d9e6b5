//! Shared buffers, between real processes.

#[allow(dead_code, reason = "shared with another test")]
#[path = "../sync/children.rs"]
mod children;
#[allow(dead_code, reason = "shared with another test")]
#[path = "../named/scratch.rs"]
mod scratch;
#[path = "../support/mod.rs"]
mod support;

#[macro_use]
mod tools;

mod chaos;
mod daemons;
mod examples;
mod forks;
mod handles;
mod handover;
mod hostile;
mod lifetime;
mod limits;
mod named_files;
mod pairs;
mod queue;
mod sending;
mod short_lived;
