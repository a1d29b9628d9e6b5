//! Writes that come before the listener has accepted.
//!
//! A socket's buffer takes those at once, and frameworks count on it: they start a call's timeout only when it is
//! written. There is no ring to write to yet, so they wait here, until a later write, flush or read
//! sends them. A flush waits for that.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker, ready};

use super::wait::Waiting;
use crate::error::Result;
use crate::transport::frames::Progress;

/// About what a Unix socket's buffer holds.
#[cfg_attr(not(any(feature = "hyper", feature = "tarpc")), allow(dead_code))]
const ROOM: usize = 200 << 10;

pub(super) struct EarlyWrites {
    writes: VecDeque<Vec<u8>>,
    /// Of the first write.
    progress: Progress,
    room: usize,
    /// They are parts of a byte stream, and not messages.
    is_stream: bool,
    writer: Option<Waker>,
}

impl EarlyWrites {
    #[cfg_attr(
        not(any(feature = "hyper", feature = "tarpc")),
        expect(dead_code, reason = "only frameworks write early")
    )]
    pub(super) fn new(is_stream: bool) -> Self {
        Self { writes: VecDeque::new(), progress: Progress::default(), room: ROOM, is_stream, writer: None }
    }

    pub(super) fn push(&mut self, write: Vec<u8>) {
        self.room = self.room.saturating_sub(write.len() + size_of::<Vec<u8>>());
        self.writes.push_back(write);
    }

    /// For a writer, since a reader in another task may be the one that sends them.
    pub(super) fn wake_when_sent(&mut self, waker: &Waker) {
        self.writer = Some(waker.clone());
    }

    pub(super) fn has_room(&self) -> bool {
        self.room > 0
    }

    /// Ready once the listener has accepted and all are sent.
    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        sender: &mut Waiting<crate::Sender>,
    ) -> Poll<Result<()>> {
        ready!(sender.poll(cx, |half| half.poll_write::<&[u8]>(&[])))?;
        while let Some(write) = self.writes.front_mut() {
            let sent = if self.is_stream {
                ready!(sender.poll(cx, |half| half.poll_write(&[write.as_slice()])))?
            } else {
                ready!(sender.poll(cx, |half| half.poll_send(&[write.as_slice()], &[], &mut self.progress)))?;
                self.progress = Progress::default();
                write.len()
            };
            write.drain(..sent);
            if write.is_empty() {
                self.writes.pop_front();
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl Drop for EarlyWrites {
    fn drop(&mut self) {
        self.writer.iter().for_each(Waker::wake_by_ref);
    }
}
