//! Attachments in a broadcast. Each subscriber needs references of its own, so each gets the list over its
//! connection, under the position of the message's attachments frame in the ring.
//!
//! The frame is published first, then the lists are sent, then the message. So a subscriber that has read a
//! whole message finds its list without waiting, or else it is lossy and the publisher had no room for it.

use std::collections::VecDeque;
use std::mem;

use super::ring::headers::Status;
use crate::buffer::{Attachment, FrozenBuffer};
use crate::error::{During, Error, Result};
use crate::sys::shim::Ordering::{Acquire, Release};
use crate::transport::frames::Progress;
use crate::transport::{Receiver, Sender};

/// Past two lists, the most bytes that the publisher keeps alive for one subscriber of its own accord.
const MAX_UNREAD_BYTES: usize = 64 << 20;

/// The attachments of one message.
pub(super) struct List<'a> {
    pub(super) position: u64,
    pub(super) attachments: &'a [Attachment],
    /// The last attachment is the message itself.
    pub(super) holds_message: bool,
}

/// `attachments`, followed by a frozen copy of `message`.
pub(super) fn with_message(attachments: &[Attachment], message: &[u8]) -> Result<Vec<Attachment>> {
    let copies = attachments.iter().map(|attachment| match attachment {
        Attachment::Fd(fd) => fd.try_clone().map(Attachment::Fd).during("copy a descriptor"),
        Attachment::Buffer(buffer) => Ok(buffer.clone().into()),
        Attachment::Frozen(frozen) => Ok(frozen.clone().into()),
    });
    copies.chain([FrozenBuffer::copy_from_slice(message).map(Attachment::Frozen)]).collect()
}

fn size(attachment: &Attachment) -> usize {
    match attachment {
        Attachment::Fd(_) => 0,
        Attachment::Buffer(buffer) => buffer.len(),
        Attachment::Frozen(frozen) => frozen.len(),
    }
}

/// The publisher's end of one subscriber's connection.
pub(super) struct ListSender {
    sender: Sender,
    sent: u64,
    /// The sizes of the last lists, which the subscriber may not have taken yet, and their sum.
    unread: VecDeque<usize>,
    unread_bytes: usize,
}

impl ListSender {
    pub(super) fn new(sender: Sender) -> Self {
        Self { sender, sent: 0, unread: VecDeque::new(), unread_bytes: 0 }
    }

    /// Sends `list`, or fails with `WouldBlock` until the subscriber has taken earlier ones.
    pub(super) fn send(
        &mut self,
        list: &List<'_>,
        status: &Status,
        is_lossy: bool,
        progress: &mut Progress,
    ) -> Result<()> {
        // Acquire: pairs with `ListReceiver::next`.
        let unread = self.sent.saturating_sub(status.progress.lists_taken.load(Acquire));
        while self.unread.len() as u64 > unread {
            self.unread_bytes -= self.unread.pop_front().unwrap_or(0);
        }
        // A lossless subscriber holds the user's buffers for as long as a connection's peer would.
        let counted = if is_lossy { list.attachments.len() } else { usize::from(list.holds_message) };
        let bytes = list.attachments.iter().rev().take(counted).map(size).sum::<usize>();
        if self.unread.len() >= 2 && bytes > 0 && self.unread_bytes + bytes > MAX_UNREAD_BYTES {
            return Err(Error::WouldBlock);
        }
        let name = (list.position | u64::from(list.holds_message)).to_le_bytes();
        self.sender.poll_send(&[&name[..]], list.attachments, progress)?;
        self.sent += 1;
        self.unread.push_back(bytes);
        self.unread_bytes += bytes;
        Ok(())
    }
}

/// Attachments that the user has not taken. Dropping them waits for no descriptor that is slow to close.
#[derive(Default)]
pub(super) struct Untaken(pub(super) Vec<Attachment>);

impl Drop for Untaken {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            Attachment::discard(mem::take(&mut self.0));
        }
    }
}

/// A list that has come off the connection.
struct Arrived {
    position: u64,
    holds_message: bool,
    attachments: Untaken,
}

impl Arrived {
    /// The attachments. If the message was among them, it replaces `message`. After an error nothing has changed.
    fn open(&mut self, message: &mut Vec<u8>, limit: u64) -> Result<Untaken> {
        if self.holds_message {
            let Some(Attachment::Frozen(bytes)) = self.attachments.0.last() else {
                return Err(Error::Protocol("a message is missing from its attachments".into()));
            };
            if bytes.len() as u64 > limit {
                return Err(Error::Protocol(format!("a message of {} bytes is over the limit", bytes.len())));
            }
            message.clear();
            let no_memory = |_| Error::exhausted(format!("no memory for a message of {} bytes", bytes.len()));
            message.try_reserve_exact(bytes.len()).map_err(no_memory)?;
            message.extend_from_slice(bytes);
            self.attachments.0.pop();
        }
        Ok(mem::take(&mut self.attachments))
    }
}

/// A subscriber's end of its connection.
pub(super) struct ListReceiver {
    receiver: Receiver,
    max_message_size: u64,
    /// The oldest list that may still be asked for.
    first: Option<Arrived>,
    name: Vec<u8>,
    taken: u64,
}

impl ListReceiver {
    pub(super) fn new(receiver: Receiver, max_message_size: u64) -> Self {
        Self { receiver, max_message_size, first: None, name: Vec::new(), taken: 0 }
    }

    /// The attachments of `message`, or `None` if the publisher did not send them. After an error it can be
    /// called again. Wake the publisher afterwards.
    pub(super) fn take(
        &mut self,
        position: u64,
        message: &mut Vec<u8>,
        status: &Status,
    ) -> Result<Option<Untaken>> {
        self.drop_before(position, status)?;
        let Some(list) = self.first.as_mut().filter(|list| list.position == position) else {
            return Ok(None);
        };
        let attachments = list.open(message, self.max_message_size)?;
        self.first = None;
        Ok(Some(attachments))
    }

    /// Drops the lists of messages that were missed or given up. Wake the publisher afterwards.
    pub(super) fn drop_before(&mut self, position: u64, status: &Status) -> Result<()> {
        // No honest publisher has sent more: the connection does not hold them.
        for _ in 0..1 << 16 {
            if self.first.as_ref().is_some_and(|list| list.position >= position) {
                return Ok(());
            }
            self.first = None;
            self.first = self.next(status)?;
            if self.first.is_none() {
                return Ok(());
            }
        }
        Err(Error::Protocol("the publisher sends attachments that belong to no message".into()))
    }

    fn next(&mut self, status: &Status) -> Result<Option<Arrived>> {
        match self.receiver.poll_recv(&mut self.name) {
            Err(Error::WouldBlock | Error::Closed | Error::PeerDied) => return Ok(None),
            result => result?,
        }
        let Ok(name) = self.name[..].try_into().map(u64::from_le_bytes) else {
            return Err(Error::Protocol("a list of attachments has no position".into()));
        };
        self.taken += 1;
        // Release: pairs with the publisher's loads, after which it finds the room on the connection.
        status.progress.lists_taken.store(self.taken, Release);
        let attachments = Untaken(self.receiver.take_attachments());
        Ok(Some(Arrived { position: name & !1, holds_message: name & 1 == 1, attachments }))
    }
}
