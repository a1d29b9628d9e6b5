//! Checking frames, and joining them into messages.

use std::mem;

use super::cursor::Cursor;
use super::{ABORT, ATTACHMENTS, BEGIN, CHUNK, HEADER, MAX_ATTACHMENTS_LEN, MESSAGE, frame_size, require};
use crate::error::{Error, Result};
use crate::ring::end::End;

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

pub(crate) struct Reader<S, E = End> {
    pub(crate) end: E,
    pub(crate) sink: S,
    /// The chunks of the current message so far.
    pub(crate) assembled: Vec<u8>,
    limit: u64,
    state: ReadState,
}

impl<S: AttachmentSink, E: Cursor> Reader<S, E> {
    pub(crate) fn new(end: E, limit: u64, sink: S) -> Self {
        Self { end, sink, assembled: Vec::new(), limit, state: ReadState::default() }
    }

    /// For a new holder of the ring.
    pub(crate) fn restart(&mut self) {
        (self.state, self.assembled) = Default::default();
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
            match self.end.require(1) {
                Err(Error::WouldBlock) => return Some(false),
                looked => looked.ok()?,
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
                Error::exhausted(format!("no memory for a message of over {} bytes", self.assembled.len()))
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

    /// Succeeds if a message has begun to arrive, and was not given up. It takes nothing that another holder would miss.
    pub(crate) fn peek(&mut self) -> Result<()> {
        if self.state.frame.is_some() {
            return Ok(());
        }
        // A look at the peer's cursor, even if some bytes are known: an `ABORT` may follow them.
        match self.end.require(self.end.known() + 1) {
            Ok(()) | Err(Error::WouldBlock) => {}
            error => return error,
        }
        if self.holds_a_live_message() {
            return Ok(());
        }
        // Dropping the rest gives the sender room for its next message.
        loop {
            let len = self.next_payload(&mut false)?;
            self.consume(len);
        }
    }

    /// Whether the known frames hold anything but messages that were given up.
    fn holds_a_live_message(&self) -> bool {
        let (known, mut passed) = (self.end.known() as u64, 0);
        let (mut owed, mut is_open) = (self.state.owed, false);
        while passed + HEADER as u64 <= known {
            let word = self.end.data().read_word(self.end.cursor().wrapping_add(passed));
            let (kind, len) = (word as u8, word >> 8);
            match kind {
                ABORT | ATTACHMENTS => {}
                BEGIN => owed = len,
                CHUNK if len < owed => owed -= len,
                _ => return true,
            }
            is_open = kind != ABORT;
            passed += HEADER as u64 + if kind == BEGIN { 0 } else { len.next_multiple_of(8) };
        }
        is_open || passed != known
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
