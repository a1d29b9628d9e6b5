//! From a connected socket to a connection: the user check and the two hellos.

use std::os::fd::{AsFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;

use super::blocking::Patience;
use super::link::{Link, Outbox, Socket};
use super::record::Record;
use super::settings::Settings;
use super::{Address, Connection, Context};
use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::header::Role;
use crate::sys::fork::PrivateFd;
use crate::sys::socket;

pub(super) fn connect(context: &Context, address: &Address, mut patience: Patience) -> Result<Connection> {
    let (socket, unix_address) = (socket::open()?, address.to_unix()?);
    let mut pause = Duration::from_micros(100);
    loop {
        match socket::connect(socket.as_fd(), &unix_address) {
            Ok(()) => break,
            // The backlog is full, and the kernel has no event for when it has room.
            Err(Errno::EAGAIN) => {
                thread::sleep(patience.nap(pause)?);
                context.settings().check_interrupt()?;
                pause = (pause * 2).min(Duration::from_millis(20));
            }
            Err(Errno::ECONNREFUSED | Errno::ENOENT) => return Err(no_listener(address)),
            Err(errno) => return Err(Error::os(format!("connect to {}", address.quoted()), errno)),
        }
    }
    check_user(socket.as_fd(), context.settings()).inspect_err(|why| Record::refuse(socket.as_fd(), why))?;
    greet(context, socket, None)
}

fn no_listener(address: &Address) -> Error {
    let advice = match address.as_name() {
        Some(_) => "; abstract names are per network namespace, so between containers use a socket path",
        None => "",
    };
    Error::NotFound(format!("no listener at {}{advice}", address.quoted()))
}

/// Comes before any descriptor is sent or taken.
pub(super) fn check_user(socket: BorrowedFd<'_>, settings: &Settings) -> Result<()> {
    let (uid, own) = (socket::credentials(socket)?.uid, socket::own_uid());
    if settings.allows_user(uid) {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "user {own} does not talk to user {uid}; allow that with ContextBuilder::allow_user"
    )))
}

/// Takes a client's hello. Fails with `WouldBlock` before it arrives, and `Closed` if it never will.
pub(super) fn await_hello(socket: BorrowedFd<'_>, settings: &Settings) -> Result<Outbox> {
    match Record::peek(socket)? {
        Record::Hello { max_message_size } => take_hello(socket, settings, max_message_size),
        Record::Refusal(reason) => Err(refused(&reason)),
        other => Err(not_a_hello(&other)),
    }
}

pub(super) fn not_a_hello(record: &Record) -> Error {
    Error::Protocol(format!("the peer began with {record:?}, not a hello"))
}

/// Removes the hello that is next on the socket, and checks and maps the ring that it offers.
pub(super) fn take_hello(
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

pub(super) fn refused(reason: &str) -> Error {
    Error::Refused(format!("the peer refused the connection: {reason}"))
}

/// Makes this side's inbox and sends its hello. A client has no `outbox` yet.
pub(super) fn greet(context: &Context, socket: PrivateFd, outbox: Option<Outbox>) -> Result<Connection> {
    let settings = context.settings();
    let made = Ring::with_backing(settings.inbox_capacity, settings.backing).and_then(|ring| {
        let mut inbox = ring.map(Role::Consumer)?;
        inbox.claim(Link::ORDINARY_CLAIM)?;
        Ok((ring, inbox))
    });
    let (ring, inbox) = made.inspect_err(|why| Record::refuse(socket.as_fd(), why))?;
    let hello = Record::Hello { max_message_size: settings.max_message_size };
    match hello.send(socket.as_fd(), &ring.fds()) {
        // A peer that has gone already is reported by the first send or receive, with the reason.
        Ok(()) | Err(Error::Closed) => {}
        Err(why) => {
            Record::refuse(socket.as_fd(), &why);
            return Err(why);
        }
    }
    let is_server = outbox.is_some();
    let link = Link::new(context, Socket::Private(socket), &inbox, outbox)?;
    if is_server {
        // A client that already sleeps on its inbox must take the hello, and we may have its half-close.
        link.knock_on_peer();
        link.check();
    }
    Ok(Connection::new(link, inbox))
}
