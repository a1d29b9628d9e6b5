//! Sending a message to all subscribers, in steps that never wait.

use std::sync::Arc;

use super::attachments::{List, with_message};
use super::ring::headers::State;
use super::ring::write_cursor::Peer;
use super::ring::writer::RingWriter;
use super::subscriptions::{Subscription, Subscriptions};
use super::wait::Side;
use crate::buffer::Attachment;
use crate::error::{Error, Result};
use crate::sys::fd::edges::Edges;
use crate::sys::fd::socket::MAX_FDS;
use crate::sys::lock;
use crate::sys::process::fork::Process;
use crate::transport::Context;
use crate::transport::frames::Cursor;
use crate::transport::frames::Progress;

/// Up to this a message is not cut into chunks, each of which costs every subscriber a fence.
const ONE_FRAME: usize = 64 << 10;

/// How far one message has got. If it is dropped midway, no subscriber gets any part of the message.
#[derive(Default)]
pub struct Sending {
    /// Which of the publisher's attempts at a message this is. A later one has aborted it.
    attempt: Option<u64>,
    frames: Progress,
    /// The message and its attachments, if the message travels as one of them.
    by_reference: Option<Vec<Attachment>>,
    /// The position of the attachments frame, once that is published.
    position: u64,
    /// How many subscribers are done with, and how far the next one's list has got.
    lists_sent: usize,
    list: Progress,
}

pub(crate) struct Outbox {
    ring: RingWriter<Arc<Subscription>>,
    pub(super) subscriptions: Arc<Subscriptions>,
    process: Process,
    /// The newest subscriber that the ring knows.
    last_id: u64,
    attempts: u64,
}

impl Outbox {
    pub(super) fn new(ring: RingWriter<Arc<Subscription>>, subscriptions: Arc<Subscriptions>) -> Self {
        Self { ring, subscriptions, process: Process::current(), last_id: 0, attempts: 0 }
    }

    /// Sends a small message if nothing stands in its way. False if it did nothing.
    #[inline(always)]
    pub(crate) fn send_plain(&mut self, message: &[u8]) -> bool {
        self.process.is_current() && !self.subscriptions.has_changed() && self.ring.write_plain(message)
    }

    /// Sends all of a message that fits the ring, or nothing.
    pub(super) fn send_at_once(&mut self, message: &[u8]) -> Result<()> {
        self.begin(message.len())?;
        self.ring.write_at_once(message)
    }

    /// Sends as much as there is room for. After `WouldBlock`, call it again with the same arguments.
    pub(crate) fn send(
        &mut self,
        message: &[u8],
        attachments: &[Attachment],
        sending: &mut Sending,
    ) -> Result<()> {
        self.process.check()?;
        if attachments.is_empty()
            && message.len() <= ONE_FRAME.min(self.ring.frames.end.data().capacity() / 8)
        {
            return self.send_at_once(message);
        }
        if sending.attempt != Some(self.attempts) {
            *sending = Sending::default();
        }
        if !sending.frames.is_opened() {
            self.begin(message.len())?;
            sending.attempt = Some(self.attempts);
            if sending.by_reference.is_none() && self.is_better_by_reference(message, attachments) {
                // Where no such copy can be made, the ring still serves those who keep up.
                sending.by_reference = with_message(attachments, message).ok();
            }
        }
        let Sending { by_reference, frames, position, lists_sent, list: progress, .. } = sending;
        let (message, attachments) = by_reference.as_ref().map_or((message, attachments), |all| (&[], all));
        if !attachments.is_empty() {
            if !frames.is_opened() {
                *position = self.ring.open_with_attachments(frames)?;
            }
            let list = List { position: *position, attachments, holds_message: by_reference.is_some() };
            while *lists_sent < self.ring.frames.end.subscribers.len() {
                self.send_list(*lists_sent, &list, progress)?;
                (*lists_sent, *progress) = (*lists_sent + 1, Progress::default());
            }
        }
        self.ring.write(&[message], frames)?;
        *sending = Sending::default();
        Ok(())
    }

    /// After a send was given up: lets subscribers free what they have of it, if there is room to tell them.
    pub(super) fn abort(&mut self) {
        if self.process.is_current() {
            self.attempts += 1;
            let _ = self.ring.frames.abort_unfinished();
        }
    }

    /// Comes before the first frame of a message, and takes in those who have come and gone.
    fn begin(&mut self, len: usize) -> Result<()> {
        self.process.check()?;
        if self.subscriptions.has_changed() {
            self.ring.frames.end.forget_the_gone();
            for joined in self.subscriptions.take_changes(self.last_id)? {
                self.last_id = joined.id;
                self.ring.add(joined);
            }
            // Some may have gone only just now.
            self.ring.frames.end.forget_the_gone();
        }
        self.attempts += 1;
        self.ring.begin(len)
    }

    /// A lossy subscriber could hardly ever copy such a message out of the ring before it was overwritten.
    fn is_better_by_reference(&self, message: &[u8], attachments: &[Attachment]) -> bool {
        let end = &self.ring.frames.end;
        message.len() > end.data().capacity() / 2
            && attachments.len() < MAX_FDS - 1
            && end.subscribers.iter().any(|tracked| tracked.peer.is_lossy())
    }

    fn send_list(&mut self, index: usize, list: &List<'_>, progress: &mut Progress) -> Result<()> {
        let end = &mut self.ring.frames.end;
        end.expect_room_from(index);
        let peer = &end.subscribers[index].peer;
        if peer.is_gone() {
            return Ok(());
        }
        let sent = lock(&peer.lists).send(list, peer.status(), peer.is_lossy(), progress);
        match sent {
            // It finds no list with the message, and counts that as missed.
            Err(Error::WouldBlock | Error::Exhausted { .. }) if peer.is_lossy() => Ok(()),
            Err(Error::Closed | Error::PeerDied | Error::Protocol(_) | Error::Refused(_)) => {
                self.subscriptions.refresh()?;
                peer.remove(State::HungUp);
                Ok(())
            }
            sent => sent,
        }
    }
}

impl Side for Outbox {
    /// Each look at a subscriber's cursor costs it a cache miss, and with a full ring it has work for a while.
    const PAUSES: usize = 32;

    #[inline]
    fn has_news(&self) -> bool {
        self.ring.frames.end.has_news()
    }

    fn read_sockets(&mut self) -> Result<()> {
        self.process.check()?;
        let subscribers = &self.ring.frames.end.subscribers;
        self.subscriptions.send_events.take(|id| {
            if let Ok(index) = subscribers.binary_search_by_key(&id, |tracked| tracked.peer.id) {
                subscribers[index].peer.link.check();
            }
        });
        self.subscriptions.refresh()
    }

    fn arm(&self) -> bool {
        self.ring.frames.end.arm()
    }

    fn events(&self) -> &Edges {
        &self.subscriptions.send_events
    }

    fn context(&self) -> &Context {
        &self.subscriptions.context
    }
}
