//! Locks and queues, between real processes.

mod children;
mod handover;
mod kills;
mod locks;
mod queue;
mod signals;
#[path = "../support/mod.rs"]
mod support;
