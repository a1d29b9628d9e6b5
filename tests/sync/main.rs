//! Locks and queues, between real processes.

mod children;
mod daemons;
mod handover;
mod kills;
mod locks;
mod observers;
mod queue;
mod signals;
#[path = "../support/mod.rs"]
mod support;
