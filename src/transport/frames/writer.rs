//! Cutting messages into frames.

use std::ops::Deref;

use super::cursor::Cursor;
use super::{ABORT, ATTACHMENTS, BEGIN, CHUNK, HEADER, MAX_ATTACHMENTS_LEN, MESSAGE, frame_size, require};
use crate::error::{Error, Result};
use crate::ring::end::End;

/// A longer message is cut into chunks, so that the reader copies one out while the next is copied in.
const MIN_CHUNK: usize = 16 << 10;
/// Chunks grow with the message, up to this, since each costs a cache miss on the cursor.
const MAX_CHUNK: usize = 64 << 10;

/// Kept free behind an unfinished message, so that the reader learns at once if it is given up.
const ROOM_TO_ABORT: usize = HEADER;

/// How far one message has got. Dropping it midway makes the next message abort this one.
#[derive(Default)]
pub(crate) struct Progress {
    /// Some frame of this message is in the ring.
    opened: bool,
    /// Payload bytes in the ring, once `BEGIN` is.
    sent: Option<usize>,
}

impl Progress {
    pub(crate) fn is_opened(&self) -> bool {
        self.opened
    }
}

pub(crate) struct Writer<E = End> {
    pub(crate) end: E,
    limit: u64,
    chunk: usize,
    /// The longest message that is one frame and within the limit.
    plain: usize,
    /// The ring may end in a part of a message.
    unfinished: bool,
}

impl<E: Cursor> Writer<E> {
    pub(crate) fn new(end: E, limit: u64) -> Self {
        let chunk = MIN_CHUNK.min(end.data().capacity() / 4);
        Self { end, limit, chunk, plain: limit.min(chunk as u64) as usize, unfinished: false }
    }

    /// For a new holder of the ring, who cannot know where the last one stopped.
    pub(crate) fn restart(&mut self) {
        self.unfinished = true;
    }

    #[inline]
    pub(crate) fn check_size(&self, len: usize) -> Result<()> {
        if len as u64 > self.limit {
            Err(Error::too_large("the message", len as u64, self.limit))
        } else {
            Ok(())
        }
    }

    /// The common case of [`Writer::write`]: one frame that is known to fit. False if it did nothing.
    #[inline(always)]
    pub(crate) fn write_plain(&mut self, message: &[u8]) -> bool {
        let len = message.len();
        let is_plain = len <= self.plain && !self.unfinished && frame_size(len) <= self.end.known();
        if is_plain {
            self.end.data().write(self.end.cursor().wrapping_add(HEADER as u64), message);
            seal(&mut self.end, MESSAGE, len, len);
        }
        is_plain
    }

    /// Writes as much of the message as fits, going on from `progress`. Its last frame is left for the
    /// caller to publish, so that a batch can publish many at once.
    #[inline]
    pub(crate) fn write<P: Deref<Target = [u8]>>(
        &mut self,
        parts: &[P],
        progress: &mut Progress,
    ) -> Result<()> {
        let len = total_len(parts);
        self.check_size(len)?;
        if !progress.opened {
            self.abort_unfinished()?;
        }
        if len > self.chunk {
            self.write_chunks(parts, len, progress)?;
        } else {
            self.end.require(frame_size(len))?;
            self.put(MESSAGE, parts, 0, len);
        }
        self.unfinished = false;
        Ok(())
    }

    fn write_chunks<P: Deref<Target = [u8]>>(
        &mut self,
        parts: &[P],
        len: usize,
        progress: &mut Progress,
    ) -> Result<()> {
        let chunk = (len / 16).clamp(MIN_CHUNK, MAX_CHUNK).min(self.end.data().capacity() / 4);
        let mut may_look = true;
        loop {
            let sent = progress.sent.unwrap_or(0);
            let step = len.saturating_sub(sent).min(chunk);
            let begin = if progress.sent.is_none() { HEADER } else { 0 };
            require(&mut self.end, begin + frame_size(step) + ROOM_TO_ABORT, &mut may_look)?;
            if progress.sent.is_none() {
                seal(&mut self.end, BEGIN, len, 0);
                (self.unfinished, progress.opened) = (true, true);
            }
            self.put(CHUNK, parts, sent, step);
            progress.sent = Some(sent + step);
            if sent + step >= len {
                return Ok(());
            }
            self.end.publish();
        }
    }

    /// Finds room for a message of `len` bytes in one frame. Fill it, then call [`commit_message`].
    #[inline]
    pub(crate) fn make_room(&mut self, len: usize) -> Result<()> {
        self.check_size(len)?;
        let most = self.end.data().capacity() - HEADER;
        if len > most {
            let what = "a message that must fit the peer's ring at once (send takes any size)";
            return Err(Error::too_large(what, len as u64, most as u64));
        }
        self.abort_unfinished()?;
        self.end.require(frame_size(len))
    }

    /// Publishes a prefix of `parts` as one message, and returns its length: a byte stream's write.
    pub(crate) fn write_some<P: Deref<Target = [u8]>>(&mut self, parts: &[P]) -> Result<usize> {
        self.abort_unfinished()?;
        let len = total_len(parts);
        let (mut sent, mut may_look) = (0, true);
        while sent < len {
            let step = (len - sent).min(self.plain);
            match require(&mut self.end, frame_size(step), &mut may_look) {
                Err(Error::WouldBlock) if sent > 0 => break,
                result => result?,
            }
            self.put(MESSAGE, parts, sent, step);
            self.end.publish();
            sent += step;
        }
        Ok(sent)
    }

    /// Opens a message with its attachments. `announce` gets the frame's position just before it is
    /// written; if that fails, nothing is.
    pub(crate) fn write_attachments(
        &mut self,
        bytes: &[u8],
        progress: &mut Progress,
        announce: impl FnOnce(&mut E) -> Result<()>,
    ) -> Result<()> {
        if bytes.len() > MAX_ATTACHMENTS_LEN {
            return Err(Error::too_large(
                "the list of attachments",
                bytes.len() as u64,
                MAX_ATTACHMENTS_LEN as u64,
            ));
        }
        self.abort_unfinished()?;
        self.end.require((frame_size(bytes.len()) + ROOM_TO_ABORT).min(self.end.data().capacity()))?;
        announce(&mut self.end)?;
        self.put(ATTACHMENTS, &[bytes], 0, bytes.len());
        (self.unfinished, progress.opened) = (true, true);
        self.end.publish();
        Ok(())
    }

    #[inline]
    pub(crate) fn abort_unfinished(&mut self) -> Result<()> {
        if self.unfinished {
            self.end.require(HEADER)?;
            seal(&mut self.end, ABORT, 0, 0);
            self.end.publish();
            self.unfinished = false;
        }
        Ok(())
    }

    /// Writes a frame with the `len` bytes of `parts` that follow the first `skip`.
    #[inline]
    fn put<P: Deref<Target = [u8]>>(&mut self, kind: u8, parts: &[P], mut skip: usize, len: usize) {
        let (mut position, mut left) = (self.end.cursor().wrapping_add(HEADER as u64), len);
        for part in parts {
            let rest = part.get(skip..).unwrap_or_default();
            let piece = &rest[..rest.len().min(left)];
            self.end.data().write(position, piece);
            position = position.wrapping_add(piece.len() as u64);
            (skip, left) = (skip.saturating_sub(part.len()), left - piece.len());
            if left == 0 {
                break;
            }
        }
        seal(&mut self.end, kind, len, len);
    }
}

impl Writer {
    /// Call it before a message of `len` bytes. Large ones do walk the ring: in a small part of it, the two cores
    /// would take cache lines from each other.
    #[inline(always)]
    pub(crate) fn stay_compact(&mut self, len: usize) {
        if len <= MIN_CHUNK {
            self.end.stay_compact();
        }
    }
}

#[inline]
pub(crate) fn total_len<P: Deref<Target = [u8]>>(parts: &[P]) -> usize {
    parts.iter().fold(0, |sum, part| sum.saturating_add(part.len()))
}

/// Writes a frame's header, and moves past its payload.
#[inline(always)]
fn seal(end: &mut impl Cursor, kind: u8, len: usize, payload: usize) {
    end.data().write(end.cursor(), &(u64::from(kind) | (len as u64) << 8).to_le_bytes());
    end.advance(frame_size(payload));
}

/// Publishes the message whose payload was written after [`Writer::make_room`].
#[inline]
pub(crate) fn commit_message(end: &mut impl Cursor, len: usize) {
    seal(end, MESSAGE, len, len);
    end.publish();
}
