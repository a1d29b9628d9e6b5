//! Reading and checking the peer's hello.

use std::os::fd::BorrowedFd;

use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::transport::context::settings::Settings;
use crate::transport::socket::record::Record;

/// The peer's inbox, from its hello until the sender takes it.
pub(in crate::transport) struct Outbox {
    pub(in crate::transport) end: End,
    pub(in crate::transport) max_message_size: u64,
}

/// Takes a client's hello. Fails with `WouldBlock` before it arrives, and `Closed` if it never will.
pub(in crate::transport) fn await_hello(socket: BorrowedFd<'_>, settings: &Settings) -> Result<Outbox> {
    match Record::peek(socket)? {
        Record::Hello { max_message_size } => take_hello(socket, settings, max_message_size),
        Record::Refusal(reason) => Err(refused(&reason)),
        other => Err(not_a_hello(&other)),
    }
}

pub(in crate::transport) fn not_a_hello(record: &Record) -> Error {
    Error::Protocol(format!("the peer began with {record:?}, not a hello"))
}

/// Removes the hello that is next on the socket, and checks and maps the ring that it offers.
pub(in crate::transport) fn take_hello(
    socket: BorrowedFd<'_>,
    settings: &Settings,
    max_message_size: u64,
) -> Result<Outbox> {
    let ring = Ring::from_fds_with_backing(Record::take_fds(socket)?, settings.backing)?;
    let (capacity, limit) = (ring.capacity(), settings.max_peer_capacity());
    if capacity > limit {
        let sizes = format!("a ring of {capacity} bytes is over the limit of {limit}");
        return Err(Error::Refused(format!("{sizes}; lower inbox_capacity, or raise max_peer_capacity")));
    }
    let max_message_size = max_message_size.clamp(1, settings.max_message_size);
    Ok(Outbox { end: ring.map(Role::Producer)?, max_message_size })
}

pub(in crate::transport) fn refused(reason: &str) -> Error {
    Error::Refused(format!("the peer refused the connection: {reason}"))
}
