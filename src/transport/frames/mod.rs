//! Messages as frames in a ring. Nothing here waits: what cannot go on fails with `WouldBlock`.
//!
//! A frame is an 8-byte word (kind, and length << 8) and its payload, padded to 8 bytes, and is
//! published whole. A message is optional `ATTACHMENTS`, then either one `MESSAGE`, or a `BEGIN` with
//! the total length and `CHUNK`s that add up to it. `ABORT` voids a message that was given up midway.
//!
//! One call looks at the peer's cursor at most once, so no peer can keep it busy for ever. After a
//! `WouldBlock`, wait for `End::has_news`.

mod cursor;
mod reader;
mod writer;

use std::mem;

use crate::error::{Error, Result};

pub(crate) use cursor::Cursor;
pub(crate) use reader::{AttachmentSink, Reader, Whole};
pub(crate) use writer::{Progress, Writer, commit_message, total_len};

const MESSAGE: u8 = 1;
const BEGIN: u8 = 2;
const CHUNK: u8 = 3;
const ATTACHMENTS: u8 = 4;
const ABORT: u8 = 5;

pub(crate) const HEADER: usize = 8;
const MAX_ATTACHMENTS_LEN: usize = 4096 - HEADER;

#[inline]
fn frame_size(payload: usize) -> usize {
    HEADER + payload.next_multiple_of(8)
}

/// As `End::require`, but it looks at the peer only if `may_look`, and only once.
#[inline]
fn require(end: &mut impl Cursor, len: usize, may_look: &mut bool) -> Result<()> {
    if end.known() >= len {
        Ok(())
    } else if mem::take(may_look) {
        end.require(len)
    } else {
        Err(Error::WouldBlock)
    }
}
