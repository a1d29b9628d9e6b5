//! Locks, semaphores, conditions, events and counters. Each is one cell in a segment of many.

pub(super) mod cells;
pub(super) mod condition;
pub(super) mod counter;
pub(super) mod event;
pub(super) mod lock;
pub(super) mod rlock;
pub(super) mod semaphore;
