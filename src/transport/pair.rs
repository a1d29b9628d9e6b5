//! Ends that can be handed to another process.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::link::{Farewell, Link, Outbox, Socket};
use super::{Connection, Context};
use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::header::Role;
use crate::sys::socket;

pub(super) fn create(context: &Context) -> Result<(Connection, Connection)> {
    let settings = context.settings();
    let ring = || Ring::with_backing(settings.inbox_capacity, settings.backing);
    let (first, second) = (ring()?, ring()?);
    let (first_socket, second_socket) = socket::pair()?;
    Ok((
        end(context, first_socket, first.clone(), second.clone())?,
        end(context, second_socket, second, first)?,
    ))
}

/// The socket, then the inbox's header and data, then the outbox's.
pub(super) fn fds(link: &Link) -> Result<Vec<BorrowedFd<'_>>> {
    let Socket::Portable { socket, inbox, outbox, .. } = &link.socket else {
        return Err(Error::InvalidInput("only the ends of Connection::pair() can be handed over".into()));
    };
    Ok([socket.as_fd()].into_iter().chain(inbox.fds()).chain(outbox.fds()).collect())
}

pub(super) fn adopt(context: &Context, fds: Vec<OwnedFd>) -> Result<Connection> {
    let count = fds.len();
    let Ok([socket, inbox_header, inbox_data, outbox_header, outbox_data]) = <[OwnedFd; 5]>::try_from(fds)
    else {
        return Err(Error::InvalidInput(format!("an end of a pair has 5 descriptors, not {count}")));
    };
    if !socket::is_unix_stream(socket.as_fd()) {
        return Err(Error::InvalidInput(
            "the first descriptor of a pair's end must be a Unix stream socket".into(),
        ));
    }
    let ring = |fds| Ring::from_fds_with_backing(fds, context.settings().backing);
    end(context, socket, ring([inbox_header, inbox_data])?, ring([outbox_header, outbox_data])?)
}

/// An end whose roles are claimed when they are first used.
fn end(context: &Context, socket: OwnedFd, inbox: Ring, outbox: Ring) -> Result<Connection> {
    let (consumer, producer) = (inbox.map(Role::Consumer)?, outbox.map(Role::Producer)?);
    let _farewell = Farewell { inbox: consumer.header().clone(), outbox: producer.header().clone() };
    let offer = Outbox { end: producer, max_message_size: context.settings().max_message_size };
    let link =
        Link::new(context, Socket::Portable { socket, inbox, outbox, _farewell }, &consumer, Some(offer))?;
    Ok(Connection::new(link, consumer))
}
