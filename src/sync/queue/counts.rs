//! A queue's header: its counts, which need no descriptor.

use std::fmt;
use std::time::Duration;

use super::stream;
use crate::error::{Error, Result};
use crate::sync::participants::Preamble;
use crate::sync::protocol::chunks::Chunks;
use crate::sync::protocol::queue_state::FullQueueState;
use crate::sync::wait::{Wait, in_time};
use crate::sync::watch::Watch;
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{AtomicU64, Shareable, Shared};

#[repr(C)]
pub(super) struct Layout {
    pub(super) preamble: Preamble,
    /// Zero for no limit. Relaxed: it is written before the queue is handed to anyone.
    pub(super) capacity: AtomicU64,
    pub(super) chunks: Chunks<{ stream::SLOTS }>,
    pub(super) state: FullQueueState,
}

// SAFETY: `repr(C)`, and atomic integers and padding all the way down.
unsafe impl Shareable for Layout {}
const _: () = assert!(size_of::<Layout>() <= stream::HEADER_BYTES);

/// What can be done with a [`Queue`](crate::sync::Queue) short of putting and getting. It holds no
/// descriptor, so it can stand in for a queue that was closed.
#[derive(Clone)]
pub struct QueueCounts {
    pub(super) layout: Shared<Layout>,
    pub(super) capacity: Option<u64>,
}

impl QueueCounts {
    pub(super) fn new(layout: Shared<Layout>) -> Self {
        Self { capacity: Some(layout.capacity.load(Relaxed)).filter(|&capacity| capacity != 0), layout }
    }

    /// How many items the queue holds at this moment.
    pub fn len(&self) -> usize {
        self.layout.state.len() as usize
    }

    /// Whether it holds none at this moment.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether `put` would wait for room at this moment.
    pub fn is_full(&self) -> bool {
        self.capacity().is_some_and(|capacity| self.len() >= capacity)
    }

    /// The most items that it holds, if it is bounded.
    pub fn capacity(&self) -> Option<usize> {
        self.capacity.map(|capacity| capacity as usize)
    }

    /// Says that the work on one item is done. It fails if that is more items than were ever put.
    pub fn task_done(&self) -> Result<()> {
        if self.layout.state.task_done() {
            return Ok(());
        }
        Err(Error::InvalidInput("task_done() called too many times".into()))
    }

    /// Starts a wait until every item is done, which can be taken up again after a timeout.
    pub fn watch(&self) -> Watch<'_> {
        Watch::tasks(&self.layout.state)
    }

    /// Waits until there is an item, without taking it, or fails with [`Error::TimedOut`].
    pub fn wait_for_item(&self, timeout: Duration) -> Result<()> {
        in_time(self.layout.state.wait_for_item(&mut Wait::after(timeout)))
    }

    /// Waits until there is room, without using it, or fails with [`Error::TimedOut`].
    pub fn wait_for_room(&self, timeout: Duration) -> Result<()> {
        in_time(self.layout.state.wait_for_room(&mut Wait::after(timeout), self.capacity))
    }
}

impl fmt::Debug for QueueCounts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Queue").field("len", &self.len()).field("capacity", &self.capacity).finish()
    }
}
