//! From a connected socket to a connection: the user check and the two hellos.

use std::os::fd::{AsFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;

use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::end::End;
use crate::ring::header::Role;
use crate::sys::fd::socket::{self, Credentials, PeerSocket};
use crate::transport::context::settings::Settings;
use crate::transport::link::{Link, Opening, Outbox, Socket, take_inbox};
use crate::transport::socket::purpose::Purpose;
use crate::transport::socket::record::{Hello, Record};
use crate::transport::{Address, Connection, Context, ToAddress};
use crate::waiting::Deadline;

impl Connection {
    /// Connects to a listener. It does not wait for `accept`; the first send does.
    pub fn connect(address: impl ToAddress) -> Result<Self> {
        Context::global().connect(address)
    }

    /// As [`connect`](Self::connect), giving up if the listener's backlog stays full for `timeout`.
    pub fn connect_timeout(address: impl ToAddress, timeout: Duration) -> Result<Self> {
        Context::global().connect_timeout(address, timeout)
    }
}

impl Context {
    /// As [`Connection::connect`], in this context.
    pub fn connect(&self, address: impl ToAddress) -> Result<Connection> {
        connect(self, &address.to_address()?, Deadline::never(), Purpose::Messages)
    }

    /// As [`Context::connect`], giving up if the listener's backlog stays full for `timeout`.
    pub fn connect_timeout(&self, address: impl ToAddress, timeout: Duration) -> Result<Connection> {
        connect(self, &address.to_address()?, Deadline::after(timeout), Purpose::Messages)
    }
}

/// The client's side of the handshake, up to its hello.
pub(crate) fn connect(
    context: &Context,
    address: &Address,
    deadline: Deadline,
    purpose: Purpose,
) -> Result<Connection> {
    let settings = context.settings();
    let (capacity, max_message_size) = purpose.sizes(settings.inbox_capacity, settings.max_message_size);
    // The rings come first, so that the hello is there by the time that the listener wakes.
    let (ring, offer) = Ring::with_offer(capacity, settings.backing)?;
    let inbox = claim(ring.map(Role::Consumer)?)?;
    let socket = reach(address, settings, deadline)?;
    let credentials = identify(socket.as_fd(), settings)?;
    say_hello(socket.as_fd(), Hello { max_message_size, purpose, taken: None }, &ring.fds())?;
    let link = Link::new(
        context,
        (Socket::Private(socket), credentials),
        purpose,
        &inbox,
        Opening::Connecting(offer),
    )?;
    Ok(Connection::new(link, inbox))
}

fn reach(address: &Address, settings: &Settings, mut deadline: Deadline) -> Result<PeerSocket> {
    let (socket, unix_address) = (socket::open()?, address.to_unix()?);
    let mut pause = Duration::from_micros(100);
    loop {
        match socket::connect(socket.as_fd(), &unix_address) {
            Ok(()) => return Ok(socket),
            // The backlog is full, and the kernel has no event for when it has room.
            Err(Errno::EAGAIN) => {
                thread::sleep(deadline.limit(pause)?);
                settings.check_interrupt()?;
                pause = (pause * 2).min(Duration::from_millis(20));
            }
            Err(Errno::ECONNREFUSED | Errno::ENOENT) => return Err(no_listener(address)),
            Err(errno) => return Err(Error::os(format!("connect to {}", address.quoted()), errno)),
        }
    }
}

fn no_listener(address: &Address) -> Error {
    let advice = match address.as_name() {
        Some(_) => "; abstract names are per network namespace, so between containers use a socket path",
        None => "",
    };
    Error::NotFound(format!("no listener at {}{advice}", address.quoted()))
}

/// Who the peer is. One that is not let in is told so.
pub(super) fn identify(socket: BorrowedFd<'_>, settings: &Settings) -> Result<Credentials> {
    let credentials = socket::credentials(socket)?;
    settings.check_user(socket, credentials).inspect_err(|why| Record::refuse(socket, why))?;
    Ok(credentials)
}

/// A client's hello, and its inbox. Fails with `WouldBlock` before it arrives, and `Closed` if it never will.
pub(super) fn take_hello(
    socket: BorrowedFd<'_>,
    settings: &Settings,
    purpose: Purpose,
) -> Result<(Hello, Ring)> {
    let hello = Record::peek(socket)?.0.into_hello()?;
    purpose.check_peer(hello.purpose)?;
    Ok((hello, take_inbox(socket, settings)?))
}

/// The listener's side of the handshake, after the client's hello.
pub(super) fn answer(
    context: &Context,
    (socket, credentials): (PeerSocket, Credentials),
    purpose: Purpose,
    (hello, peer_ring): (Hello, Ring),
) -> Result<Connection> {
    let settings = context.settings();
    let (capacity, max_message_size) = purpose.sizes(settings.inbox_capacity, settings.max_message_size);
    let prepare = || {
        Ring::check_memory(capacity)?;
        let outbox = Outbox::new(peer_ring.map(Role::Producer)?, hello, max_message_size);
        if let Some(offered) = peer_ring.offered(capacity, settings.backing)? {
            let held = |_| Error::Protocol("the ring that the peer offers has a consumer already".into());
            return Ok((outbox, claim(offered).map_err(held)?, None));
        }
        // Closed first, so that a listener needs no more than two descriptors to spare.
        drop(peer_ring);
        let own_ring = Ring::with_backing(capacity, settings.backing)?;
        Ok((outbox, claim(own_ring.map(Role::Consumer)?)?, Some(own_ring)))
    };
    let (outbox, inbox, own_ring) = prepare().inspect_err(|why| Record::refuse(socket.as_fd(), why))?;
    let taken = own_ring.is_none().then_some(capacity as u32);
    let fds = Vec::from_iter(own_ring.iter().flat_map(Ring::fds));
    say_hello(socket.as_fd(), Hello { max_message_size, purpose, taken }, &fds)?;
    let opening =
        Opening::Accepted { outbox, peer_purpose: hello.purpose, peer_expects_route: taken.is_none() };
    let link = Link::new(context, (Socket::Private(socket), credentials), purpose, &inbox, opening)?;
    // A client that already waits on its inbox must take the hello, and we may have its half-close.
    link.post_event_to_peer();
    link.check();
    Ok(Connection::new(link, inbox))
}

fn claim(mut inbox: End) -> Result<End> {
    inbox.claim(Link::ORDINARY_CLAIM)?;
    inbox.follow_origin();
    Ok(inbox)
}

fn say_hello(socket: BorrowedFd<'_>, hello: Hello, fds: &[BorrowedFd<'_>]) -> Result<()> {
    match Record::Hello(hello).send(socket, fds) {
        // A peer that has gone already is reported by the first send or receive, with the reason.
        Ok(()) | Err(Error::Closed) => Ok(()),
        Err(why) => {
            Record::refuse(socket, &why);
            Err(why)
        }
    }
}
