//! Ends that can be handed to another process.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::error::{During, Error, Result};
use crate::ring::Ring;
use crate::ring::header::Role;
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::{socket, untrusted};
use crate::transport::link::{HangUpNotice, Link, Opening, Outbox, Socket};
use crate::transport::socket::purpose::Purpose;
use crate::transport::{Connection, Context};

impl Connection {
    /// Makes two connected ends, each of which can move to another process: by `fork`, or through
    /// [`to_fds`](Self::to_fds).
    ///
    /// As with a socket, an end stays open until every copy of it is dropped. Copies may take turns
    /// between messages (a receive that gave up midway must be finished first), but two processes must
    /// not send, or receive, on one end at the same time. The peer gets `PeerDied` only if the last
    /// process that used the end did not drop it.
    ///
    /// Splitting an end, or moving it to callbacks, takes it for this process: a drop here then closes it
    /// for every copy. So do that after the hand-over.
    ///
    /// ```
    /// use shmpipe::Connection;
    ///
    /// let (mut here, there) = Connection::pair()?;
    /// let fds = there.to_fds()?;
    /// drop(there);
    /// Connection::from_fds(fds)?.send(b"moved")?;
    /// assert_eq!(here.recv()?, b"moved");
    /// # Ok::<(), shmpipe::Error>(())
    /// ```
    pub fn pair() -> Result<(Self, Self)> {
        Context::global().pair()
    }

    /// Copies of the descriptors of an end from [`pair`](Self::pair), to send to another process.
    pub fn to_fds(&self) -> Result<Vec<OwnedFd>> {
        self.as_fds()?.iter().map(|fd| fd.try_clone_to_owned().during("copy a descriptor")).collect()
    }

    /// As [`to_fds`](Self::to_fds), without copies: for a new program that inherits them by number.
    #[doc(hidden)]
    pub fn as_fds(&self) -> Result<Vec<BorrowedFd<'_>>> {
        self.link().portable_fds()
    }

    /// Rebuilds an end of a pair from [`to_fds`](Self::to_fds), after checking the descriptors.
    ///
    /// The ends exchange no hello, so their contexts should agree on the largest message: one over the
    /// receiver's limit ends the connection.
    pub fn from_fds(fds: Vec<OwnedFd>) -> Result<Self> {
        Context::global().connection_from_fds(fds)
    }
}

impl Context {
    /// As [`Connection::pair`], in this context.
    pub fn pair(&self) -> Result<(Connection, Connection)> {
        create(self)
    }

    /// As [`Connection::from_fds`], in this context.
    pub fn connection_from_fds(&self, fds: Vec<OwnedFd>) -> Result<Connection> {
        adopt(self, fds)
    }
}

fn create(context: &Context) -> Result<(Connection, Connection)> {
    let settings = context.settings();
    let ring = || Ring::with_backing(settings.inbox_capacity, settings.backing);
    let (first, second) = (ring()?, ring()?);
    let (first_socket, second_socket) = socket::pair()?;
    Ok((
        end(context, first_socket, first.clone(), second.clone())?,
        end(context, second_socket, second, first)?,
    ))
}

fn adopt(context: &Context, fds: Vec<OwnedFd>) -> Result<Connection> {
    let count = fds.len();
    let fds = <[OwnedFd; 5]>::try_from(fds).map_err(untrusted::close_all);
    let Ok([socket, inbox_header, inbox_data, outbox_header, outbox_data]) = fds else {
        return Err(Error::InvalidInput(format!("an end of a pair has 5 descriptors, not {count}")));
    };
    if !socket::is_unix_stream(socket.as_fd()) {
        untrusted::close_all([socket, inbox_header, inbox_data, outbox_header, outbox_data]);
        return Err(Error::InvalidInput(
            "the first descriptor of a pair's end must be a Unix stream socket".into(),
        ));
    }
    let ring = |fds| Ring::from_fds_with_backing(fds, context.settings().backing);
    let (inbox, outbox) = (ring([inbox_header, inbox_data]), ring([outbox_header, outbox_data]));
    end(context, socket, inbox?, outbox?)
}

/// An end whose roles are claimed when they are first used.
fn end(context: &Context, socket: OwnedFd, inbox: Ring, outbox: Ring) -> Result<Connection> {
    let (consumer, producer) =
        (inbox.map_on_first_use(Role::Consumer)?, outbox.map_on_first_use(Role::Producer)?);
    let _notice = HangUpNotice { inbox: consumer.header().clone(), outbox: producer.header().clone() };
    let opening =
        Opening::Paired(Outbox { end: producer, max_message_size: context.settings().max_message_size });
    let credentials = socket::credentials(socket.as_fd())?;
    let socket = Socket::Portable { socket: CheckedFd::new(socket), inbox, outbox, _notice };
    let link = Link::new(context, (socket, credentials), Purpose::Messages, &consumer, opening)?;
    Ok(Connection::new(link, consumer))
}
