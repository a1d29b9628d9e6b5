//! The protocols in shared memory. They make no system call but the futex's, and loom checks them.
//!
//! A process can be killed at any instruction, so each change takes effect in one atomic write. One that
//! is killed between that write and its wake-up call leaves sleepers behind, so every sleep is bounded.

pub(crate) mod caller;
pub(crate) mod chunks;
pub(crate) mod countdown;
pub(crate) mod event_count;
pub(crate) mod mutex;
pub(crate) mod permits;
pub(crate) mod queue_state;
pub(crate) mod waitlist;
