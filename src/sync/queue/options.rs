//! The less common ways to put and get.

use std::time::Duration;

use crate::buffer::Attachment;

/// How to put an item. See [`Queue::put_with`](super::Queue::put_with) for an example.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct PutOptions<'a> {
    pub(super) attachments: &'a [Attachment],
    pub(super) tag: u64,
    pub(super) timeout: Option<Duration>,
}

impl<'a> PutOptions<'a> {
    /// No attachments, a tag of zero, and no timeout.
    pub fn new() -> Self {
        Self::default()
    }

    /// Buffers and descriptors that travel with the item, by reference.
    pub fn attachments(self, attachments: &'a [Attachment]) -> Self {
        Self { attachments, ..self }
    }

    /// A number that names the item in a consumer's receipt.
    pub fn tag(self, tag: u64) -> Self {
        Self { tag, ..self }
    }

    /// The longest to wait, for room and for other producers.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

/// How to get an item. See [`Queue::get_with`](super::Queue::get_with) for an example.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct GetOptions {
    pub(super) taker: Option<u32>,
    pub(super) max_len: Option<u64>,
    pub(super) interruptible: bool,
    pub(super) drops_attachments: bool,
    pub(super) timeout: Option<Duration>,
}

impl GetOptions {
    /// No receipt, any length, and no timeout.
    pub fn new() -> Self {
        Self::default()
    }

    /// Writes the item's tag into this taker's receipt, in the very step that takes the item. Takers are
    /// numbered by the caller, from zero to below [`Queue::TAKERS`](super::Queue::TAKERS).
    pub fn taker(self, taker: u32) -> Self {
        Self { taker: Some(taker), ..self }
    }

    /// A longer item stays in the queue, and the call fails with [`Error::TooLarge`](crate::Error::TooLarge).
    pub fn max_len(self, bytes: usize) -> Self {
        Self { max_len: Some(bytes as u64), ..self }
    }

    /// Fails with [`Error::Interrupted`](crate::Error::Interrupted) after any sleep that brought no item, so
    /// that a caller can act on a signal before it takes one. It also happens with no signal.
    #[doc(hidden)]
    pub fn interruptible(self) -> Self {
        Self { interruptible: true, ..self }
    }

    /// Drops the item's attachments unopened, which needs no descriptor and no mapping. It is the way past
    /// an item whose attachments are over this process's limits.
    #[doc(hidden)]
    pub fn without_attachments(self) -> Self {
        Self { drops_attachments: true, ..self }
    }

    /// The longest to wait, for an item and for other consumers.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}
