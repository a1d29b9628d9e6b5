//! A connection's handle, and the calls that concern both directions.

use std::collections::VecDeque;
use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::net::Shutdown;

use shmpipe::mio::{self, Outgoing};
use shmpipe::{Attachment, Connection, Credentials, ShutdownHandle};

use crate::arguments::{Borrowed, Wait, give, parse_address, required};
use crate::context::shmpipe_context;
use crate::half::{Exclusive, Half};
use crate::result::{free, guard, shmpipe_result};

/// A two-way channel of messages to another process. One thread at a time may make its sending calls, while
/// one makes its receiving calls.
pub struct shmpipe_connection {
    pub sending: Exclusive<Sending>,
    pub receiving: Exclusive<Receiving>,
    shutdown: ShutdownHandle,
    peer: Credentials,
}

pub struct Sending {
    pub half: Half<mio::Sender>,
    /// The message of `shmpipe_send_begin`, in the caller's memory.
    pub unfinished: Option<Outgoing<Borrowed>>,
}

pub struct Receiving {
    pub half: Half<mio::Receiver>,
    pub message: Vec<u8>,
    /// `message` did not fit the caller's memory, and waits for the next receive.
    pub undelivered: bool,
    /// Those of the last message that have left `half`, and are not taken yet.
    pub attachments: VecDeque<Attachment>,
}

impl shmpipe_connection {
    pub fn new(connection: Connection) -> Self {
        let (shutdown, peer) = (connection.shutdown_handle(), connection.peer_credentials());
        let (sender, receiver) = connection.split();
        let receiving = Receiving {
            half: Half::Blocking(receiver),
            message: Vec::new(),
            undelivered: false,
            attachments: VecDeque::new(),
        };
        let sending = Sending { half: Half::Blocking(sender), unfinished: None };
        Self { sending: Exclusive::new(sending), receiving: Exclusive::new(receiving), shutdown, peer }
    }

    /// `None` if that would lose a message.
    pub fn into_inner(self) -> Option<Connection> {
        let (sending, receiving) = (self.sending.into_inner(), self.receiving.into_inner());
        let joined = Connection::unsplit(sending.half.into_blocking(), receiving.half.into_blocking());
        joined.ok().filter(|_| !receiving.undelivered)
    }
}

/// Who is at the other end.
#[repr(C)]
pub struct shmpipe_credentials {
    /// The process, or 0 if it is in a PID namespace that this one cannot see.
    pub pid: u32,
    /// The effective user.
    pub uid: u32,
    /// The effective group.
    pub gid: u32,
}

impl From<Credentials> for shmpipe_credentials {
    fn from(Credentials { pid, uid, gid, .. }: Credentials) -> Self {
        Self { pid: pid.unwrap_or(0), uid, gid }
    }
}

/// Connects to the listener at `address`. It does not wait for the accept; the first send does. `context` may
/// be NULL. Any thread may call it. Free the connection with `shmpipe_connection_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_connect(
    context: Option<&shmpipe_context>,
    address: *const c_char,
    connection: Option<&mut MaybeUninit<*mut shmpipe_connection>>,
) -> shmpipe_result {
    // SAFETY: the same contract.
    unsafe { shmpipe_connect_timeout(context, address, -1, connection) }
}

/// As `shmpipe_connect`, giving up if the listener's backlog stays full for `timeout`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn shmpipe_connect_timeout(
    context: Option<&shmpipe_context>,
    address: *const c_char,
    timeout: i64,
    connection: Option<&mut MaybeUninit<*mut shmpipe_connection>>,
) -> shmpipe_result {
    give(connection, "connection", || {
        // SAFETY: the caller passes a string or NULL.
        let (address, wait) = (unsafe { parse_address(address) }?, Wait::of(timeout)?);
        let connected = match context {
            Some(handle) => handle.context.connect_timeout(address, wait.duration()),
            None => Connection::connect_timeout(address, wait.duration()),
        };
        wait.outcome(connected).map(shmpipe_connection::new)
    })
}

/// Says who is at the other end. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_peer_credentials(
    connection: Option<&shmpipe_connection>,
    peer: Option<&mut MaybeUninit<shmpipe_credentials>>,
) -> shmpipe_result {
    guard(|| {
        required(peer, "peer")?.write(required(connection, "connection")?.peer.into());
        Ok(())
    })
}

/// Closes the sending direction. The peer gets all that was sent and then SHMPIPE_CLOSED, and can still answer.
/// Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_close_send(connection: Option<&shmpipe_connection>) -> shmpipe_result {
    guard(|| Ok(required(connection, "connection")?.shutdown.shutdown(Shutdown::Write)?))
}

/// Closes both directions. Calls that wait, and all later ones, get SHMPIPE_CLOSED. Any thread may call it.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_close(connection: Option<&shmpipe_connection>) -> shmpipe_result {
    guard(|| Ok(required(connection, "connection")?.shutdown.shutdown(Shutdown::Both)?))
}

/// Closes and frees the connection. What was sent still arrives. In a forked child it closes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn shmpipe_connection_free(connection: Option<Box<shmpipe_connection>>) {
    free(connection);
}
