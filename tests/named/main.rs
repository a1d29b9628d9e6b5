//! Named arrays, shared dicts and the cleanup daemon, between real processes.

mod arrays;
mod cleanup;
#[cfg(feature = "cli")]
mod command;
mod damage;
mod dict;
mod dict_races;
mod faults;
mod fixture;
mod namespaces;
mod numpy;
mod scratch;
#[path = "../support/mod.rs"]
mod support;
