//! Locks and queues shared between processes.
