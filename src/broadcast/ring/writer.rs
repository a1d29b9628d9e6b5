//! The publisher's messages: numbered, and written as the frames of any other ring.

use std::ops::Deref;

use super::headers::Header;
use super::write_cursor::{Peer, WriteCursor};
use crate::error::Result;
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{Bytes, Shared};
use crate::transport::frames::Cursor;
use crate::transport::frames::{HEADER, Progress, Writer, commit_message};

/// A boundary is noted for each such part of the ring.
const BOUNDARIES: usize = 16;

pub(crate) struct RingWriter<P> {
    pub(crate) frames: Writer<WriteCursor<P>>,
    sent: u64,
    /// A message that would end past this position has its start noted as a boundary.
    next_boundary: u64,
}

impl<P: Peer> RingWriter<P> {
    pub(crate) fn new(header: Shared<Header>, data: Bytes, max_message_size: u64) -> Self {
        let next_boundary = (data.capacity() / BOUNDARIES) as u64;
        Self { frames: Writer::new(WriteCursor::new(header, data), max_message_size), sent: 0, next_boundary }
    }

    /// Starts `peer` at the next message. No message may be under way.
    pub(crate) fn add(&mut self, peer: P) {
        self.frames.end.add(peer, self.sent);
    }

    /// Publishes a small message if nothing stands in its way. False if it did nothing.
    #[inline(always)]
    pub(crate) fn write_plain(&mut self, message: &[u8]) -> bool {
        let written = !self.needs_boundary(message.len()) && self.frames.write_plain(message);
        if written {
            self.frames.end.publish();
            self.count();
        }
        written
    }

    /// Comes before the first frame of a message of `len` bytes.
    pub(crate) fn begin(&mut self, len: usize) -> Result<()> {
        self.frames.check_size(len)?;
        self.frames.abort_unfinished()?;
        let end = &self.frames.end;
        let next_boundary = end.cursor() + (end.data().capacity() / BOUNDARIES) as u64;
        if self.needs_boundary(len) && next_boundary != self.next_boundary {
            self.mark_boundary();
        }
        Ok(())
    }

    /// Opens a message whose attachments go over each subscriber's connection, and returns the position
    /// that names them there.
    pub(crate) fn open_with_attachments(&mut self, progress: &mut Progress) -> Result<u64> {
        let position = self.frames.end.cursor();
        self.frames.write_attachments(&[], progress, |_| Ok(())).map(|()| position)
    }

    /// Publishes as much of the message as there is room for, going on from `progress`.
    pub(crate) fn write<B: Deref<Target = [u8]>>(
        &mut self,
        parts: &[B],
        progress: &mut Progress,
    ) -> Result<()> {
        self.frames.write(parts, progress)?;
        self.frames.end.publish();
        self.finish();
        Ok(())
    }

    /// Publishes all of the message as one frame, or nothing.
    pub(crate) fn write_at_once(&mut self, message: &[u8]) -> Result<()> {
        self.frames.make_room(message.len())?;
        let end = &mut self.frames.end;
        end.data().write(end.cursor() + HEADER as u64, message);
        commit_message(end, message.len());
        self.finish();
        Ok(())
    }

    #[inline(always)]
    fn needs_boundary(&self, len: usize) -> bool {
        self.frames.end.cursor().saturating_add(len as u64) > self.next_boundary
    }

    fn mark_boundary(&mut self) {
        let end = &mut self.frames.end;
        end.mark_boundary(self.sent);
        self.next_boundary = end.cursor() + (end.data().capacity() / BOUNDARIES) as u64;
    }

    #[inline(always)]
    fn count(&mut self) {
        self.sent += 1;
        self.frames.end.header().sent.store(self.sent, Relaxed);
    }

    fn finish(&mut self) {
        self.count();
        if self.frames.end.has_lost_its_boundaries() {
            self.mark_boundary();
            // Wakes those whom this message overtook, who have had nowhere to resume.
            self.frames.end.publish();
        }
    }
}
