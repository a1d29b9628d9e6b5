//! Items, and their form in the stream: a header, the list of attachments, then the bytes.

use super::options::GetOptions;
use super::stream::Stream;
use crate::buffer::{Attachment, QueueChannel};
use crate::error::{Error, Result};
use crate::sync::protocol::queue_state::{Reader, Writer};
use crate::sys::files::{check_memory, human_size};

/// An item with all that came with it. Use one again and again, and its memory is too.
///
/// See [`Queue::get_with`](super::Queue::get_with) for an example.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Item {
    /// What was put.
    pub bytes: Vec<u8>,
    /// See [`PutOptions::attachments`](super::PutOptions::attachments).
    pub attachments: Vec<Attachment>,
    /// See [`PutOptions::tag`](super::PutOptions::tag).
    pub tag: u64,
}

struct Header {
    len: u64,
    tag: u64,
    list_len: u32,
    /// Derived from the serial number, so that neither zeros nor an older item pass for this one.
    check: u32,
}

impl Header {
    const LEN: usize = 24;

    fn check(serial: u64) -> u32 {
        serial as u32 | 1 << 31
    }

    fn item_len(&self) -> u64 {
        self.len.saturating_add(Self::LEN as u64 + u64::from(self.list_len))
    }

    #[inline]
    fn encode(&self) -> [[u8; 8]; 3] {
        [self.len, self.tag, u64::from(self.check) << 32 | u64::from(self.list_len)].map(u64::to_ne_bytes)
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Self {
        let [len, tag, rest] = crate::sys::words(bytes).map(u64::from_ne_bytes);
        Self { len, tag, list_len: rest as u32, check: (rest >> 32) as u32 }
    }
}

/// An item on its way in.
pub(super) struct Outgoing<'a> {
    pub(super) stream: Stream<'a>,
    pub(super) list: &'a [u8],
    pub(super) bytes: &'a [u8],
    pub(super) tag: u64,
}

impl Writer for Outgoing<'_> {
    #[inline]
    fn write(&mut self, serial: u64, mut position: u64) -> Result<u64> {
        let list_len = u32::try_from(self.list.len()).map_err(|_| {
            Error::too_large("the list of attachments", self.list.len() as u64, u32::MAX.into())
        })?;
        let header =
            Header { len: self.bytes.len() as u64, tag: self.tag, list_len, check: Header::check(serial) };
        check_memory(header.len)?;
        let end = self.stream.end_of(position, header.item_len()).ok_or_else(|| {
            Error::exhausted(format!(
                "no room for {} more in a queue that can store {}; its file is limited by RLIMIT_FSIZE, or by memfd_create being forbidden",
                human_size(header.item_len()),
                human_size(self.stream.capacity()),
            ))
        })?;
        for part in [header.encode().as_flattened(), self.list, self.bytes] {
            self.stream.write(&mut position, part)?;
        }
        Ok(end)
    }

    fn abandon(&mut self, start: u64) {
        self.stream.abandon(start);
    }
}

/// An item on its way out.
pub(super) struct Incoming<'a> {
    pub(super) stream: Stream<'a>,
    pub(super) channel: &'a QueueChannel,
    pub(super) options: GetOptions,
    pub(super) list: Vec<u8>,
    pub(super) item: &'a mut Item,
    /// Why the item was taken and dropped.
    pub(super) loss: Option<Error>,
}

impl Reader for Incoming<'_> {
    #[inline]
    fn read(&mut self, serial: u64, mut position: u64) -> Result<(u64, u64)> {
        let damaged = || Error::Protocol("the queue's memory was overwritten".into());
        let (stream, bytes, start) = (self.stream, &mut self.item.bytes, position);
        stream.end_of(start, Header::LEN as u64).ok_or_else(damaged)?;
        stream.read(&mut position, Header::LEN, bytes)?;
        let header = Header::decode(bytes);
        bytes.clear();
        let end = stream.end_of(start, header.item_len()).ok_or_else(damaged)?;
        if header.check != Header::check(serial) || !stream.could_hold(header.item_len())? {
            return Err(damaged());
        }
        if let Some(max_len) = self.options.max_len.filter(|&max_len| header.len > max_len) {
            return Err(Error::too_large("the next item", header.len, max_len));
        }
        for (into, len) in [(&mut self.list, header.list_len as usize), (bytes, header.len as usize)] {
            into.try_reserve_exact(len).map_err(|_| {
                Error::exhausted(format!("no memory for an item of {}", human_size(len as u64)))
            })?;
            stream.read(&mut position, len, into)?;
        }
        self.item.tag = header.tag;
        Ok((end, header.tag))
    }

    #[inline]
    fn accept(&mut self) -> Result<()> {
        if self.list.is_empty() {
            return Ok(());
        }
        if self.options.drops_attachments {
            self.channel.discard(&self.list);
            return Ok(());
        }
        match self.channel.import(&self.list) {
            // It would fail the same way for ever, and keep every later item from its consumer.
            Err(Error::Protocol(why)) => {
                self.channel.discard(&self.list);
                self.loss = Some(Error::InvalidData(format!("an item was dropped from its queue: {why}")));
            }
            attachments => self.item.attachments = attachments?,
        }
        Ok(())
    }

    #[inline]
    fn passed(&mut self, end: u64) {
        self.stream.release(end);
    }
}
