//! A subscriber's messages: where they start, how they are counted, and where they go on after a gap.

use super::headers::{Boundary, State};
use super::read_cursor::{Nudge, ReadCursor};
use crate::error::{Error, Result};
use crate::ring::wait::Route;
use crate::transport::frames::Cursor;
use crate::transport::frames::{AttachmentSink, Reader};

/// The positions of attachments frames, which name the lists that come over the connection.
#[derive(Default)]
pub(crate) struct AttachmentFrames {
    /// That of the message which is arriving.
    open: Option<u64>,
    /// That of the message which was read last.
    last: Option<u64>,
}

impl AttachmentSink for AttachmentFrames {
    fn arrived(&mut self, position: u64, _: &[u8]) -> Result<()> {
        self.open = Some(position);
        Ok(())
    }

    #[inline]
    fn ended(&mut self, _delivered: bool) {
        self.last = self.open.take();
    }
}

pub(crate) struct RingReader<N> {
    frames: Reader<AttachmentFrames, ReadCursor<N>>,
    /// How many messages come before the next one. `None` until the publisher has said where to start.
    number: Option<u64>,
    /// The version of the resume point that was used last.
    resumed_at: u64,
}

impl<N: Nudge> RingReader<N> {
    pub(crate) fn new(cursor: ReadCursor<N>, max_message_size: u64) -> Self {
        let frames = Reader::new(cursor, max_message_size, AttachmentFrames::default());
        Self { frames, number: None, resumed_at: 0 }
    }

    #[inline]
    pub(crate) fn cursor(&self) -> &ReadCursor<N> {
        &self.frames.end
    }

    /// How many of the publisher's messages come before the next one.
    #[inline]
    pub(crate) fn number(&self) -> u64 {
        self.number.unwrap_or(0)
    }

    /// After a message: the position that names its attachments, if it has any.
    #[inline]
    pub(crate) fn attachments(&self) -> Option<u64> {
        self.frames.sink.last
    }

    /// No attachments with an earlier position will be asked for.
    pub(crate) fn next_attachments(&self) -> u64 {
        self.frames.sink.open.unwrap_or(self.frames.end.cursor())
    }

    /// Replaces the contents of `into` with the next message, or fails with `WouldBlock`, `Lagged`, or why
    /// no more will come.
    #[inline]
    pub(crate) fn read(&mut self, into: &mut Vec<u8>) -> Result<()> {
        if !self.frames.end.is_intact() {
            self.find_place()?;
        }
        let result = match self.frames.read_plain(into) {
            Some(true) => Ok(()),
            Some(false) => Err(Error::WouldBlock),
            None => self.read_any(into),
        };
        if result.is_err() {
            self.frames.end.verify();
        }
        if !self.frames.end.is_intact() {
            return Err(self.discard(into));
        }
        result.map(|()| self.number = self.number.map(|number| number.wrapping_add(1)))
    }

    #[inline(never)]
    fn read_any(&mut self, into: &mut Vec<u8>) -> Result<()> {
        self.frames.read(into)
    }

    /// Throws away what may have been overwritten while it was read, and says what that cost.
    #[cold]
    fn discard(&mut self, into: &mut Vec<u8>) -> Error {
        into.clear();
        self.frames.restart();
        self.find_place().err().unwrap_or(Error::WouldBlock)
    }

    /// Moves to the first message, or to the resume point.
    #[cold]
    fn find_place(&mut self) -> Result<()> {
        let end = &mut self.frames.end;
        let state = end.status.state();
        if state != State::Reading {
            return Err(state.error().unwrap_or(Error::WouldBlock));
        }
        let Some(number) = self.number else {
            let start = end.status.starting_point();
            self.number = Some(start.number);
            end.jump_to(start.position);
            return Ok(());
        };
        // While a message longer than the ring is being written there is nowhere to go on.
        let (resume, version) = match end.header.oldest.resume() {
            Some((resume, version)) if version != self.resumed_at => (resume, version),
            _ => return Err(Error::WouldBlock),
        };
        let Boundary { position, number: resumed } = resume;
        let Some(missed) = resumed.checked_sub(number).filter(|_| end.is_lossy) else {
            return Err(Error::Protocol("the publisher took back a subscriber's place".into()));
        };
        (self.number, self.resumed_at) = (Some(resumed), version);
        end.jump_to(position);
        if missed > 0 { Err(Error::Lagged { missed }) } else { Ok(()) }
    }

    /// After `WouldBlock`: true if it is worth trying again.
    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        let end = &self.frames.end;
        match (end.status.state(), self.number) {
            (State::Joining, _) => false,
            (State::Reading, Some(_)) if end.is_intact() => end.has_news(),
            (State::Reading, Some(_)) => end.header.oldest.version() != self.resumed_at,
            _ => true,
        }
    }

    /// After `WouldBlock`: asks for a nudge when there is news. False if there is news already.
    pub(crate) fn arm(&self) -> bool {
        self.frames.end.status.subscriber.arm_unless(|| self.has_news(), Route::SOCKET)
    }
}
