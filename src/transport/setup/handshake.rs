//! From a connected socket to a connection: the user check and the two hellos.

use std::os::fd::{AsFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;

use crate::error::{Error, Result};
use crate::ring::Ring;
use crate::ring::header::Role;
use crate::sys::fd::socket;
use crate::sys::process::fork::PrivateFd;
use crate::transport::connection::blocking::Deadline;
use crate::transport::context::settings::Settings;
use crate::transport::link::{Link, Outbox, Socket};
use crate::transport::socket::record::Record;
use crate::transport::{Address, Connection, Context, ToAddress};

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
        connect(self, &address.to_address()?, Deadline::never())
    }

    /// As [`Context::connect`], giving up if the listener's backlog stays full for `timeout`.
    pub fn connect_timeout(&self, address: impl ToAddress, timeout: Duration) -> Result<Connection> {
        connect(self, &address.to_address()?, Deadline::after(timeout))
    }
}

fn connect(context: &Context, address: &Address, mut deadline: Deadline) -> Result<Connection> {
    let (socket, unix_address) = (socket::open()?, address.to_unix()?);
    let mut pause = Duration::from_micros(100);
    loop {
        match socket::connect(socket.as_fd(), &unix_address) {
            Ok(()) => break,
            // The backlog is full, and the kernel has no event for when it has room.
            Err(Errno::EAGAIN) => {
                thread::sleep(deadline.limit(pause)?);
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
pub(in crate::transport) fn check_user(socket: BorrowedFd<'_>, settings: &Settings) -> Result<()> {
    let (uid, own) = (socket::credentials(socket)?.uid, crate::sys::process::user::own_uid());
    if settings.allows_user(uid) {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "user {own} does not talk to user {uid}; allow that with ContextBuilder::allow_user"
    )))
}

/// Makes this side's inbox and sends its hello. A client has no `outbox` yet.
pub(in crate::transport) fn greet(
    context: &Context,
    socket: PrivateFd,
    outbox: Option<Outbox>,
) -> Result<Connection> {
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
        link.post_event_to_peer();
        link.check();
    }
    Ok(Connection::new(link, inbox))
}
