//! Attachments on a connection: their list travels in the ring, and their descriptors on the socket.

use std::mem;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::pair_leases::PairLeases;
use crate::buffer::{Attachment, Exporter, Importer, StandingLeases};
use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::sys::fd::socket;
use crate::transport::frames::{AttachmentSink, Progress, Writer};
use crate::transport::link::Link;
use crate::transport::socket::in_flight::InFlight;
use crate::transport::socket::record::Record;

/// The frame's first byte says whether a record with descriptors goes with it.
const WITH_DESCRIPTORS: u8 = 1;

pub(in crate::transport) struct Outgoing {
    exporter: Exporter,
    pair: Option<PairLeases>,
    frame: Vec<u8>,
}

impl Outgoing {
    pub(in crate::transport) fn new(link: &Link) -> Self {
        // The other end of a pair may be in a new process for each message.
        let exporter = if link.is_portable() { Exporter::self_contained() } else { Exporter::default() };
        Self { exporter, pair: link.is_portable().then(PairLeases::default), frame: Vec::new() }
    }

    /// Another process may have sent on this end of a pair meanwhile.
    pub(in crate::transport) fn forget_leases(&mut self) {
        self.pair.iter_mut().for_each(|pair| *pair = PairLeases::default());
    }

    /// Opens a message with `attachments`, or does nothing and fails.
    pub(in crate::transport) fn write(
        &mut self,
        link: &Link,
        writer: &mut Writer,
        attachments: &[Attachment],
        progress: &mut Progress,
    ) -> Result<()> {
        let reader = writer.end.header().side(Role::Consumer);
        let on_standing = self.pair.as_mut().map_or(Ok(None), |pair| pair.export(reader, attachments))?;
        let (exported, new_leases) = match on_standing {
            Some(exported) => exported,
            None => (self.exporter.export(attachments)?, None),
        };
        let fds = exported.fds();
        self.frame.clear();
        self.frame.push(if fds.is_empty() { 0 } else { WITH_DESCRIPTORS });
        self.frame.extend_from_slice(exported.bytes());
        writer.write_attachments(&self.frame, progress, |end| {
            if !fds.is_empty() {
                send_descriptors(link, end, &fds)?;
                if let Some(pair) = &mut self.pair {
                    pair.sent_record(end.header().side(Role::Consumer), end.cursor(), new_leases);
                }
            }
            Ok(())
        })?;
        exported.sent();
        Ok(())
    }
}

fn send_descriptors(link: &Link, end: &mut End, fds: &[std::os::fd::BorrowedFd<'_>]) -> Result<()> {
    // Each record in flight has a frame in the ring, so waiting for the peer to read on also waits for
    // room on the socket. The look at its cursor comes first, lest we miss that it has.
    end.refresh()?;
    let peer_is_behind = end.known() < end.data().capacity();
    if peer_is_behind && !socket::status(link.as_fd()).writable
        || !InFlight::admit_attachments(link.as_fd(), fds.len(), peer_is_behind)
    {
        return Err(Error::WouldBlock);
    }
    match (Record::Descriptors { position: end.cursor() }).send(link.as_fd(), fds) {
        Err(Error::Exhausted { .. } | Error::WouldBlock) if peer_is_behind => Err(Error::WouldBlock),
        Err(Error::WouldBlock) => {
            Err(Error::exhausted("the peer has left its socket full of records".into()))
        }
        result => result,
    }
}

pub(in crate::transport) struct Incoming {
    link: Arc<Link>,
    importer: Importer,
    /// Those of the message that is arriving.
    pending: Vec<Attachment>,
    /// Those of the last whole message.
    delivered: Vec<Attachment>,
}

impl Incoming {
    pub(in crate::transport) fn new(link: &Arc<Link>) -> Self {
        Self { link: link.clone(), importer: Importer::default(), pending: Vec::new(), delivered: Vec::new() }
    }

    #[cold]
    fn hand_over(&mut self, delivered: bool) {
        let attachments = mem::take(&mut self.pending);
        Attachment::discard(if delivered {
            mem::replace(&mut self.delivered, attachments)
        } else {
            attachments
        });
    }

    #[inline]
    pub(in crate::transport) fn take(&mut self) -> Vec<Attachment> {
        mem::take(&mut self.delivered)
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        [&mut self.pending, &mut self.delivered].into_iter().map(mem::take).for_each(Attachment::discard);
    }
}

impl AttachmentSink for Incoming {
    fn arrived(&mut self, position: u64, bytes: &[u8]) -> Result<()> {
        self.pending = match bytes {
            [0, list @ ..] => match self.importer.import(list, Vec::new()) {
                // An earlier reader of a pair may have been the one to get the arena.
                Err(error @ Error::Protocol(_)) => {
                    self.importer.import_standing(list, self.link.standing_descriptors()?.ok_or(error)?)?
                }
                attachments => attachments?,
            },
            [WITH_DESCRIPTORS, list @ ..] if self.link.is_portable() && StandingLeases::come_with(list) => {
                self.link.with_descriptors(position, true, |fds| self.importer.import_standing(list, fds))?
            }
            [WITH_DESCRIPTORS, list @ ..] => {
                self.link.with_descriptors(position, false, |fds| self.importer.import(list, fds))?
            }
            _ => return Err(Error::Protocol("a bad list of attachments".into())),
        };
        Ok(())
    }

    #[inline]
    fn ended(&mut self, delivered: bool) {
        if !(self.pending.is_empty() && self.delivered.is_empty()) {
            self.hand_over(delivered);
        }
    }
}
