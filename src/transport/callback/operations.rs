//! Queued reads and writes. Small callbacks are stored inline, so that a message allocates nothing.

use smallbox::space::{S4, S8};
use smallbox::{SmallBox, smallbox};

use super::contain;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::transport::Receiver;

/// Boxed, so that the common success is one word.
pub(super) type Failure = Option<Box<Error>>;

#[inline]
fn into_result(failure: Failure) -> Result<()> {
    failure.map_or(Ok(()), |error| Err(*error))
}

type ReadCallback = dyn FnMut(Failure, &mut Vec<u8>, &mut Receiver) + Send;

pub(super) struct Read {
    /// The caller's buffer, if the library's is not to be used.
    pub(super) buffer: Option<Vec<u8>>,
    callback: SmallBox<ReadCallback, S4>,
}

impl Read {
    #[inline]
    pub(super) fn new(
        buffer: Option<Vec<u8>>,
        callback: impl FnOnce(Result<()>, &mut Vec<u8>, &mut Receiver) + Send + 'static,
    ) -> Self {
        let mut callback = Some(callback);
        let once = move |failure, buffer: &mut Vec<u8>, receiver: &mut Receiver| {
            if let Some(callback) = callback.take() {
                contain(|| callback(into_result(failure), buffer, receiver));
            }
        };
        Self { buffer, callback: smallbox!(once) }
    }

    #[inline]
    pub(super) fn finish(&mut self, failure: Failure, library_buffer: &mut Vec<u8>, receiver: &mut Receiver) {
        (self.callback)(failure, self.buffer.as_mut().unwrap_or(library_buffer), receiver);
    }
}

trait Payload: Send {
    /// `None` stands for a half-close.
    fn bytes(&self) -> Option<&[u8]>;
    fn finish(&mut self, failure: Failure);
}

impl<B: AsRef<[u8]> + Send, F: FnOnce(Result<()>, B) + Send> Payload for Option<(B, F)> {
    fn bytes(&self) -> Option<&[u8]> {
        self.as_ref().map(|(bytes, _)| bytes.as_ref())
    }

    fn finish(&mut self, failure: Failure) {
        if let Some((bytes, callback)) = self.take() {
            contain(|| callback(into_result(failure), bytes));
        }
    }
}

/// A message and its callback.
pub(super) struct Write {
    payload: SmallBox<dyn Payload, S8>,
    pub(super) failure: Failure,
}

/// A write that has not been sent in full.
pub(super) struct Waiting {
    pub(super) write: Write,
    pub(super) attachments: Vec<Attachment>,
    /// What it counts against the queue's limit.
    pub(super) cost: usize,
}

impl Write {
    /// The memory that a queued write of `len` bytes holds.
    #[inline]
    pub(super) fn cost_of(len: usize) -> usize {
        len.saturating_add(size_of::<Waiting>())
    }

    #[inline]
    pub(super) fn new<B, F>(message: B, callback: F) -> Self
    where
        B: AsRef<[u8]> + Send + 'static,
        F: FnOnce(Result<()>, B) + Send + 'static,
    {
        Self { payload: smallbox!(Some((message, callback))), failure: None }
    }

    pub(super) fn half_close() -> Self {
        type Nothing = Option<([u8; 0], fn(Result<()>, [u8; 0]))>;
        Self { payload: smallbox!(Nothing::None), failure: None }
    }

    /// `None` for a half-close.
    pub(super) fn bytes(&self) -> Option<&[u8]> {
        self.payload.bytes()
    }

    #[inline]
    pub(super) fn finish(&mut self) {
        self.payload.finish(self.failure.take());
    }
}
