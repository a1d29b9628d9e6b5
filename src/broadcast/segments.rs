//! A broadcast's shared memory: making it, offering it to a subscriber, and checking what was offered.

use std::os::fd::{AsFd, OwnedFd};

use super::ring::headers::{Header, Status};
use crate::buffer::Attachment;
use crate::error::{During, Error, Result};
use crate::ring::Ring;
use crate::sys::memory::mapping::page_size;
use crate::sys::memory::segment::Segment;
use crate::sys::shim::{Bytes, Shared};
use crate::transport::Context;

/// The first message on a subscriber's connection, which names the layout of the segments that it brings.
pub(super) const WELCOME: &[u8] = b"shmcast1";

/// The descriptors that every subscriber gets. Neither lets its holder write.
pub(super) struct Offer {
    header: Segment,
    data: Segment,
}

impl Offer {
    /// Makes the ring, and the only mappings that can write to it.
    pub(super) fn create(context: &Context) -> Result<(Self, Shared<Header>, Bytes)> {
        let (capacity, backing) = (context.settings().inbox_capacity, context.settings().backing);
        Ring::check_memory(capacity)?;
        let (header, own_header) =
            Segment::create_for_readers(c"shmpipe-broadcast-header", page_size(), backing, Shared::map)?;
        let (data, own_data) =
            Segment::create_for_readers(c"shmpipe-broadcast-data", capacity, backing, Bytes::map)?;
        Ok((Self { header, data }, own_header, own_data))
    }

    /// A new subscriber's status, and the attachments of its welcome.
    pub(super) fn for_subscriber(&self, context: &Context) -> Result<(Shared<Status>, [Attachment; 3])> {
        let status = Segment::create(c"shmpipe-broadcast-status", page_size(), context.settings().backing)?;
        let copy = |segment: &Segment| segment.as_fd().try_clone_to_owned().during("copy a descriptor");
        let mapped = Shared::map(&status)?;
        Ok((mapped, [copy(&self.header)?, copy(&self.data)?, status.into()].map(Attachment::Fd)))
    }
}

/// Checks a welcome, and maps what it brought.
pub(super) fn accept(
    context: &Context,
    message: &[u8],
    attachments: Vec<Attachment>,
) -> Result<(Shared<Header>, Bytes, Shared<Status>)> {
    let settings = context.settings();
    let bad_offer = || Error::Protocol("the peer did not offer a version 1 broadcast ring".into());
    if message != WELCOME || attachments.len() != 3 {
        Attachment::discard(attachments);
        return Err(bad_offer());
    }
    let adopt = |attachment| {
        Segment::adopt(OwnedFd::try_from(attachment).map_err(|_| bad_offer())?, settings.backing)
    };
    let [header, data, status] =
        <[Attachment; 3]>::try_from(attachments).map_err(|_| bad_offer())?.map(adopt);
    let (header, data, status) = (header?, data?, status?);
    Ring::check_capacity(data.len()).map_err(Error::Protocol)?;
    let (capacity, limit) = (data.len(), settings.max_peer_capacity());
    if capacity > limit {
        let sizes = format!("the publisher's ring of {capacity} bytes is over the limit of {limit}");
        return Err(Error::Refused(format!("{sizes}; raise max_peer_capacity")));
    }
    Ok((Shared::map_read_only(&header)?, Bytes::map_read_only(&data)?, Shared::map(&status)?))
}
