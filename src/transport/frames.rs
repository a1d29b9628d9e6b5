//! Messages as frames in a ring. Nothing here waits: what cannot go on fails with `WouldBlock`.
//!
//! A frame is an 8-byte word (kind, and length << 8) and its payload, padded to 8 bytes, and is
//! published whole. A message is optional `ATTACHMENTS`, then either one `MESSAGE`, or a `BEGIN` with
//! the total length and `CHUNK`s that add up to it. `ABORT` voids a message that was given up midway.
//!
//! One call looks at the peer's cursor at most once, so no peer can keep it busy for ever. After a
//! `WouldBlock`, wait for `End::has_news`.

use std::mem;
use std::ops::Deref;

use crate::error::{Error, Result};
use crate::ring::end::End;

const MESSAGE: u8 = 1;
const BEGIN: u8 = 2;
const CHUNK: u8 = 3;
const ATTACHMENTS: u8 = 4;
const ABORT: u8 = 5;

pub(crate) const HEADER: usize = 8;
/// A longer message is cut into chunks, so that the reader copies one out while the next is copied in.
const MIN_CHUNK: usize = 16 << 10;
/// Chunks grow with the message, up to this, since each costs a cache miss on the cursor.
const MAX_CHUNK: usize = 64 << 10;
const MAX_ATTACHMENTS_LEN: usize = 4096 - HEADER;

#[inline]
fn frame_size(payload: usize) -> usize {
    HEADER + payload.next_multiple_of(8)
}

/// As `End::require`, but it looks at the peer only if `may_look`, and only once.
#[inline]
fn require(end: &mut End, len: usize, may_look: &mut bool) -> Result<()> {
    if end.known() >= len {
        Ok(())
    } else if mem::take(may_look) {
        end.require(len)
    } else {
        Err(Error::WouldBlock)
    }
}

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

pub(crate) struct Writer {
    pub(crate) end: End,
    limit: u64,
    chunk: usize,
    /// The longest message that is one frame and within the limit.
    plain: usize,
    /// The ring may end in a part of a message.
    unfinished: bool,
}

impl Writer {
    pub(crate) fn new(end: End, limit: u64) -> Self {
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
            require(&mut self.end, begin + frame_size(step), &mut may_look)?;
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
        announce: impl FnOnce(&mut End) -> Result<()>,
    ) -> Result<()> {
        if bytes.len() > MAX_ATTACHMENTS_LEN {
            return Err(Error::too_large(
                "the list of attachments",
                bytes.len() as u64,
                MAX_ATTACHMENTS_LEN as u64,
            ));
        }
        self.abort_unfinished()?;
        self.end.require(frame_size(bytes.len()))?;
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

#[inline]
pub(crate) fn total_len<P: Deref<Target = [u8]>>(parts: &[P]) -> usize {
    parts.iter().fold(0, |sum, part| sum.saturating_add(part.len()))
}

/// Writes a frame's header, and moves past its payload.
#[inline(always)]
fn seal(end: &mut End, kind: u8, len: usize, payload: usize) {
    end.data().write(end.cursor(), &(u64::from(kind) | (len as u64) << 8).to_le_bytes());
    end.advance(frame_size(payload));
}

/// Publishes the message whose payload was written after [`Writer::make_room`].
#[inline]
pub(crate) fn commit_message(end: &mut End, len: usize) {
    seal(end, MESSAGE, len, len);
    end.publish();
}

/// Gets the attachments that a [`Reader`] meets.
pub(crate) trait AttachmentSink {
    /// The next message has attachments. After an error the same frame comes again.
    fn arrived(&mut self, position: u64, bytes: &[u8]) -> Result<()>;
    /// A message has ended: it was read to its end, or it was aborted.
    fn ended(&mut self, delivered: bool);
}

/// Where a whole message is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Whole {
    /// At the cursor, this long. It stays until [`Reader::consume`].
    InRing(usize),
    /// In [`Reader::assembled`], until the caller takes it.
    Assembled,
}

#[derive(Default)]
struct ReadState {
    /// Unread payload at the cursor, and the padding after it.
    frame: Option<(usize, usize)>,
    /// Payload still to come in later chunks.
    owed: u64,
    attached: bool,
    /// A part of the message has been read as a byte stream.
    streamed: bool,
}

pub(crate) struct Reader<S> {
    pub(crate) end: End,
    pub(crate) sink: S,
    /// The chunks of the current message so far.
    pub(crate) assembled: Vec<u8>,
    limit: u64,
    state: ReadState,
}

impl<S: AttachmentSink> Reader<S> {
    pub(crate) fn new(end: End, limit: u64, sink: S) -> Self {
        Self { end, sink, assembled: Vec::new(), limit, state: ReadState::default() }
    }

    /// For a new holder of the ring.
    pub(crate) fn restart(&mut self) {
        self.state = ReadState::default();
        self.assembled.clear();
        self.sink.ended(false);
    }

    /// The common case of [`Reader::read`]: a message in one frame, or an empty ring. It says whether
    /// there was a message; `None` leaves all else, errors too, to `read`.
    #[inline(always)]
    pub(crate) fn read_plain(&mut self, into: &mut Vec<u8>) -> Option<bool> {
        if self.state.frame.is_some() || self.state.owed > 0 || self.state.attached {
            return None;
        }
        if self.end.known() == 0 {
            self.end.data().prefetch(self.end.cursor());
            self.end.refresh().ok()?;
            if self.end.known() == 0 {
                return Some(false);
            }
        }
        let (kind, len, is_whole) = self.header();
        if kind != MESSAGE || !is_whole || len > self.limit || len > into.capacity() as u64 {
            return None;
        }
        into.clear();
        self.end.data().append_to(self.end.cursor().wrapping_add(HEADER as u64), len as usize, into);
        self.end.advance(frame_size(len as usize));
        self.end.publish();
        self.sink.ended(true);
        Some(true)
    }

    /// The kind and length of the frame at the cursor, and whether that much payload is published.
    #[inline(always)]
    fn header(&self) -> (u8, u64, bool) {
        let word = self.end.data().read_word(self.end.cursor());
        let len = word >> 8;
        (word as u8, len, self.end.known() as u64 >= HEADER as u64 + len.next_multiple_of(8))
    }

    /// Replaces the contents of `into` with the next message.
    #[inline]
    pub(crate) fn read(&mut self, into: &mut Vec<u8>) -> Result<()> {
        match self.next_whole(into)? {
            Whole::InRing(len) => {
                into.clear();
                self.end.data().append_to(self.end.cursor(), len, into);
                self.consume(len);
            }
            Whole::Assembled => *into = mem::take(&mut self.assembled),
        }
        Ok(())
    }

    /// Finds the next whole message. One that comes in chunks is put together in the memory of `spare`.
    #[inline]
    pub(crate) fn next_whole(&mut self, spare: &mut Vec<u8>) -> Result<Whole> {
        let mut may_look = true;
        loop {
            let len = self.next_payload(&mut may_look)?;
            if self.state.owed == 0 && self.assembled.is_empty() {
                return Ok(Whole::InRing(len));
            }
            if self.assemble(len, spare)? {
                return Ok(Whole::Assembled);
            }
        }
    }

    /// Adds the payload at the cursor to the message. True if that completes it.
    fn assemble(&mut self, len: usize, spare: &mut Vec<u8>) -> Result<bool> {
        if self.assembled.is_empty() && spare.capacity() > self.assembled.capacity() {
            spare.clear();
            mem::swap(spare, &mut self.assembled);
        }
        if self.assembled.capacity() - self.assembled.len() < len {
            // Grows with what has arrived, never with what the peer only claims.
            let ahead = self.state.owed.min(self.assembled.len().max(4 << 20) as u64) as usize;
            self.assembled.try_reserve_exact(len + ahead).map_err(|_| {
                Error::Exhausted(format!("no memory for a message of over {} bytes", self.assembled.len()))
            })?;
        }
        self.end.data().append_to(self.end.cursor(), len, &mut self.assembled);
        self.consume(len);
        Ok(self.state.owed == 0)
    }

    /// Reads payload across messages, at least one byte of it: a byte stream's read.
    pub(crate) fn read_some(&mut self, into: &mut [u8]) -> Result<usize> {
        if !self.assembled.is_empty() {
            return Err(Error::InvalidInput(
                "a message is partly received; finish it with recv first".into(),
            ));
        }
        let (mut filled, mut may_look) = (0, true);
        while filled < into.len() {
            // Only plain frames join a read that has bytes already, so that no error can lose them.
            if filled > 0 && !self.at_plain_frame() {
                break;
            }
            let len = match self.next_payload(&mut may_look) {
                Err(_) if filled > 0 => break,
                len => len?.min(into.len() - filled),
            };
            self.end.data().read(self.end.cursor(), &mut into[filled..][..len]);
            self.state.streamed = true;
            self.consume(len);
            filled += len;
        }
        Ok(filled)
    }

    fn at_plain_frame(&self) -> bool {
        self.end.known() >= HEADER
            && matches!(self.end.data().read_word(self.end.cursor()) as u8, MESSAGE | CHUNK)
    }

    /// Succeeds if a message has begun to arrive. It takes nothing that another holder would miss.
    pub(crate) fn peek(&mut self) -> Result<()> {
        let mut may_look = true;
        while self.state.frame.is_none() {
            require(&mut self.end, 1, &mut may_look)?;
            if self.end.known() < HEADER || self.end.data().read_word(self.end.cursor()) != u64::from(ABORT) {
                break;
            }
            self.abort()?;
        }
        Ok(())
    }

    /// Moves past `len` bytes of the payload at the cursor.
    #[inline]
    pub(crate) fn consume(&mut self, len: usize) {
        let Some((left, padding)) = self.state.frame.take() else { return };
        if len < left {
            self.state.frame = Some((left - len, padding));
            return self.end.advance(len);
        }
        self.end.advance(left + padding);
        self.end.publish();
        if self.state.owed == 0 {
            (self.state.attached, self.state.streamed) = (false, false);
            self.sink.ended(true);
        }
    }

    /// Brings the cursor to payload, and returns how much of it the frame has left.
    #[inline]
    fn next_payload(&mut self, may_look: &mut bool) -> Result<usize> {
        if let Some((left, _)) = self.state.frame {
            return Ok(left);
        }
        loop {
            require(&mut self.end, 1, may_look)?;
            let (kind, len, is_whole) = self.header();
            match kind {
                MESSAGE if is_whole && self.state.owed == 0 && len <= self.limit => {}
                CHUNK if is_whole && (1..=self.state.owed).contains(&len) => self.state.owed -= len,
                _ => {
                    self.control_frame(kind, len, is_whole)?;
                    continue;
                }
            }
            let len = len as usize;
            self.end.advance(HEADER);
            self.state.frame = Some((len, len.next_multiple_of(8) - len));
            return Ok(len);
        }
    }

    #[cold]
    fn control_frame(&mut self, kind: u8, len: u64, is_whole: bool) -> Result<()> {
        let between_messages = self.state.owed == 0;
        match kind {
            BEGIN if self.end.known() >= HEADER && between_messages && (1..=self.limit).contains(&len) => {
                self.state.owed = len;
                self.end.advance(HEADER);
            }
            ATTACHMENTS
                if is_whole
                    && between_messages
                    && !self.state.attached
                    && len <= MAX_ATTACHMENTS_LEN as u64 =>
            {
                let (position, mut bytes) = (self.end.cursor(), Vec::new());
                self.end.data().append_to(position.wrapping_add(HEADER as u64), len as usize, &mut bytes);
                self.sink.arrived(position, &bytes)?;
                self.state.attached = true;
                self.end.advance(frame_size(bytes.len()));
                self.end.publish();
            }
            ABORT if is_whole && len == 0 => self.abort()?,
            _ => {
                let place = format!("{} bytes published, {} owed", self.end.known(), self.state.owed);
                return Err(Error::Protocol(format!(
                    "a bad frame of kind {kind} and length {len} ({place})"
                )));
            }
        }
        Ok(())
    }

    fn abort(&mut self) -> Result<()> {
        let streamed = self.state.streamed;
        self.restart();
        self.end.advance(HEADER);
        self.end.publish();
        if streamed {
            return Err(Error::InvalidData(
                "the peer gave up a message that was partly read as a stream".into(),
            ));
        }
        Ok(())
    }
}
