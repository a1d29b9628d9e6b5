//! Reading and checking the peer's hello.

use std::os::fd::BorrowedFd;

use crate::error::{Error, Result};
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::ring::{Offer, Ring};
use crate::transport::context::settings::Settings;
use crate::transport::socket::record::{Hello, Record};

/// The peer's inbox, from its hello until the sender takes it.
pub(in crate::transport) struct Outbox {
    pub(in crate::transport) end: End,
    pub(in crate::transport) max_message_size: u64,
}

impl Outbox {
    pub(in crate::transport) fn new(end: End, hello: Hello, own_limit: u64) -> Self {
        Self { end, max_message_size: hello.max_message_size.clamp(1, own_limit) }
    }
}

/// Removes the hello that is next on the socket, and checks the ring that came with it.
pub(in crate::transport) fn take_inbox(socket: BorrowedFd<'_>, settings: &Settings) -> Result<Ring> {
    let ring = Ring::from_fds_with_backing(Record::take_fds(socket)?, settings.backing)?;
    check_capacity(ring.capacity(), settings).map(|()| ring)
}

/// The listener's inbox, by the `hello` that is next on the socket.
pub(super) fn take_answer(
    socket: BorrowedFd<'_>,
    settings: &Settings,
    (hello, may_have_fds): (Hello, bool),
    offer: Option<Offer>,
) -> Result<End> {
    let Some(capacity) = hello.taken else { return take_inbox(socket, settings)?.map(Role::Producer) };
    Record::skip(socket, may_have_fds);
    check_capacity(capacity as usize, settings)?;
    offer
        .ok_or_else(|| Error::Protocol("the peer took a ring that was not offered".into()))?
        .taken(capacity as usize)
}

fn check_capacity(capacity: usize, settings: &Settings) -> Result<()> {
    let limit = settings.max_peer_capacity();
    if capacity <= limit {
        return Ring::check_memory(capacity);
    }
    let sizes = format!("a ring of {capacity} bytes is over the limit of {limit}");
    Err(Error::Refused(format!("{sizes}; lower inbox_capacity, or raise max_peer_capacity")))
}
