//! Connections and listeners in an event loop of your own: a [`mio::Poll`], or plain `select`.
//!
//! ```
//! use mio::{Events, Interest, Poll, Token};
//! use shmpipe::Error;
//!
//! let (mut client, server) = shmpipe::Connection::pair()?;
//! let mut server = shmpipe::mio::Connection::from_blocking(server)?;
//! let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(8));
//! poll.registry().register(&mut server, Token(0), Interest::READABLE)?;
//!
//! client.send(b"hello")?;
//! let message = loop {
//!     poll.poll(&mut events, None)?;
//!     match server.try_recv() {
//!         Err(Error::WouldBlock) => continue,
//!         result => break result?,
//!     }
//! };
//! assert_eq!(message, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Readiness
//!
//! No call here waits or spins, and none starts a thread. Whatever the context's [`Wake`](crate::Wake),
//! the peer wakes the loop through an eventfd, and only after a call here has failed with `WouldBlock`.
//!
//! With a [`mio::Poll`], which is edge-triggered:
//!
//! 1. Registering gives one event at once.
//! 2. After a receive or a send fails with `WouldBlock`, an event comes when it is worth trying again: for
//!    a message, for room, or because the peer closed or died. No other event is promised, so go on until
//!    `WouldBlock`.
//! 3. That event is readable for a receive, and writable for a send if the interest includes
//!    [`WRITABLE`](mio::Interest::WRITABLE). Any event may be spurious. Learn of a close from the calls'
//!    errors, not from the event's flags.
//! 4. Deregister before a drop or `into_blocking`. Events for the old token can come otherwise.
//!
//! With `select`, `poll` or a level-triggered `epoll`, each half has a descriptor ([`AsFd`](std::os::fd::AsFd)):
//!
//! 1. Watch it for **reading**, also that of a [`Sender`]. Never read or write it.
//! 2. It is readable except from a call that fails with `WouldBlock` until that call is worth trying
//!    again. So one message for each wake-up is enough, and a sender's is watched only while a send waits.
//! 3. Readable does not promise a message. [`Receiver::try_peek`] tells, and takes none.
//!
//! A [`Listener`](crate::Listener) is a [`Source`] and has a descriptor as it is, under the same rules
//! with [`try_accept`](crate::Listener::try_accept), except that it is not ready until a client comes.
//!
//! In a forked child every call that would wait fails with [`Error::Forked`](crate::Error::Forked). To use
//! an end of a pair there, take it out with `into_blocking` and wrap it again.

mod connection;
mod receiver;
mod sender;
mod watch;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use mio::event::Source;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub use self::connection::Connection;
pub use self::receiver::Receiver;
pub use self::sender::{Outgoing, Sender};

impl Source for crate::Listener {
    fn register(&mut self, registry: &Registry, token: Token, _: Interest) -> io::Result<()> {
        SourceFd(&self.as_fd().as_raw_fd()).register(registry, token, Interest::READABLE)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, _: Interest) -> io::Result<()> {
        SourceFd(&self.as_fd().as_raw_fd()).reregister(registry, token, Interest::READABLE)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        SourceFd(&self.as_fd().as_raw_fd()).deregister(registry)
    }
}
