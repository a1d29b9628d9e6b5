//! When a sender on a pair can spare a message the descriptors of its buffers' arenas.

use std::sync::atomic::Ordering::Relaxed;

use crate::buffer::{Attachment, Exported, StandingLeases};
use crate::error::Result;
use crate::ring::header::{FREE, Side};
use crate::sys::clock::coarse_millis;
use crate::sys::fd::socket::descriptor_limit;
use crate::transport::link::STANDS_FOR;

/// So many messages bring their own leases while there is no reader, which may turn out to be of release 0.1.0.
const SELF_CONTAINED_BACKLOG: usize = 16;

/// What a sender knows of the last record of descriptors that went over the socket.
#[derive(Default)]
pub(super) struct PairLeases {
    /// The standing leases in it, with its position.
    last: Option<(StandingLeases, u64)>,
    /// When it was sent, in milliseconds.
    sent_at: Option<u64>,
    /// How many records in a row were sent while nobody held the other end.
    backlog: usize,
}

impl PairLeases {
    /// Exports on standing leases, and returns those too if they are new. `None` if the message must bring its
    /// own. `reader` is the consumer's side of the outbox.
    #[inline]
    pub(super) fn export(
        &mut self,
        reader: &Side,
        attachments: &[Attachment],
    ) -> Result<Option<(Exported, Option<StandingLeases>)>> {
        if !StandingLeases::suit(attachments) {
            return Ok(None);
        }
        // Relaxed throughout: see `Standing`.
        let (holder, standing) = (reader.holder(), &reader.state.standing);
        let leaves_records = holder != FREE && standing.reader.load(Relaxed) == holder;
        if !leaves_records && holder != FREE {
            return Ok(None);
        }
        if let Some((leases, position)) = &self.last {
            let was_left = leaves_records && standing.record.load(Relaxed) == position.wrapping_add(1);
            if was_left || reader.cursor.position.load(Relaxed) <= *position {
                if let Some(exported) = leases.reuse(attachments)? {
                    return Ok(Some((exported, None)));
                }
            }
        }
        let is_worthwhile = if leaves_records {
            // Twice, so that a record which was busy until the reader removed it has a successor.
            self.sent_at.is_some_and(|sent_at| coarse_millis() < sent_at + 2 * STANDS_FOR)
        } else {
            self.backlog >= SELF_CONTAINED_BACKLOG.min(descriptor_limit() / 32)
        };
        let earlier = self.last.as_ref().filter(|_| leaves_records).map(|(leases, _)| leases);
        let new = is_worthwhile.then(|| StandingLeases::new(attachments, earlier)).transpose()?;
        Ok(new.map(|(leases, exported)| (exported, Some(leases))))
    }

    /// Notes a record, whose reading takes every earlier one off the socket.
    pub(super) fn sent_record(&mut self, reader: &Side, position: u64, leases: Option<StandingLeases>) {
        self.last = leases.map(|leases| (leases, position));
        self.sent_at = Some(coarse_millis());
        self.backlog = if reader.holder() == FREE { self.backlog + 1 } else { 0 };
    }
}
