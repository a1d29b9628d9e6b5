//! Queued reads and writes. Small callbacks are stored inline, so that a message allocates nothing.

use smallbox::space::{S4, S8};
use smallbox::{SmallBox, smallbox};

use super::contain;
use crate::buffer::Attachment;
use crate::error::Result;

type ReadCallback = dyn FnMut(Result<Vec<Attachment>>, &mut Vec<u8>) + Send;

pub(super) struct Read {
    /// The caller's buffer, if the library's is not to be used.
    pub(super) buffer: Option<Vec<u8>>,
    callback: SmallBox<ReadCallback, S4>,
}

impl Read {
    #[inline]
    pub(super) fn new(
        buffer: Option<Vec<u8>>,
        callback: impl FnOnce(Result<Vec<Attachment>>, &mut Vec<u8>) + Send + 'static,
    ) -> Self {
        let mut callback = Some(callback);
        let once = move |result, buffer: &mut Vec<u8>| {
            if let Some(callback) = callback.take() {
                callback(result, buffer);
            }
        };
        Self { buffer, callback: smallbox!(once) }
    }

    #[inline]
    pub(super) fn finish(mut self, result: Result<Vec<Attachment>>, library_buffer: &mut Vec<u8>) {
        contain(move || (self.callback)(result, self.buffer.as_mut().unwrap_or(library_buffer)));
    }
}

trait Payload: Send {
    /// `None` stands for a half-close.
    fn bytes(&self) -> Option<&[u8]>;
    fn finish(&mut self, result: Result<()>);
}

impl<B: AsRef<[u8]> + Send, F: FnOnce(Result<()>, B) + Send> Payload for Option<(B, F)> {
    fn bytes(&self) -> Option<&[u8]> {
        self.as_ref().map(|(bytes, _)| bytes.as_ref())
    }

    fn finish(&mut self, result: Result<()>) {
        if let Some((bytes, callback)) = self.take() {
            callback(result, bytes);
        }
    }
}

pub(super) struct Write {
    payload: SmallBox<dyn Payload, S8>,
    pub(super) attachments: Vec<Attachment>,
    /// What it counts against the queue's limit.
    pub(super) cost: usize,
}

impl Write {
    /// The memory that a queued write of `len` bytes holds.
    #[inline]
    pub(super) fn cost_of(len: usize) -> usize {
        len.saturating_add(size_of::<Self>())
    }

    #[inline]
    pub(super) fn new<B, F>(message: B, attachments: Vec<Attachment>, cost: usize, callback: F) -> Self
    where
        B: AsRef<[u8]> + Send + 'static,
        F: FnOnce(Result<()>, B) + Send + 'static,
    {
        Self { payload: smallbox!(Some((message, callback))), attachments, cost }
    }

    pub(super) fn half_close() -> Self {
        type Nothing = Option<([u8; 0], fn(Result<()>, [u8; 0]))>;
        Self { payload: smallbox!(Nothing::None), attachments: Vec::new(), cost: 0 }
    }

    /// `None` for a half-close.
    #[inline]
    pub(super) fn bytes(&self) -> Option<&[u8]> {
        self.payload.bytes()
    }

    #[inline]
    pub(super) fn finish(mut self, result: Result<()>) {
        contain(move || self.payload.finish(result));
    }
}
