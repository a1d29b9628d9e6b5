//! The records that cross a connection's socket. `docs/wire-format.md` has their layout.

use std::os::fd::{BorrowedFd, OwnedFd};

use crate::error::{Error, Result};
use crate::reactor::Token;
use crate::ring::wait::Route;
use crate::sys::fd::socket;

pub(in crate::transport) const VERSION: u32 = 1;

const SIZE: usize = 256;
const MAGIC: &[u8; 8] = b"shmpipe\0";
const TEXT_START: usize = 32;

const HELLO: u32 = 1;
const REFUSAL: u32 = 2;
const TOKEN_ROUTE: u32 = 3;
const EVENTFD_ROUTE: u32 = 4;
const NUDGE: u32 = 5;
const DESCRIPTORS: u32 = 6;
const FINISHED: u32 = 7;

#[derive(Debug, PartialEq, Eq)]
pub(in crate::transport) enum Record {
    /// Carries the header and the data of the sender's inbox.
    Hello { max_message_size: u64 },
    /// The sender ends the connection, and says why. Every version reads this one alike.
    Refusal(String),
    /// Carries a reactor's token ring and doorbell.
    TokenRoute(Route, Token),
    /// Carries an eventfd.
    EventfdRoute(Route),
    /// A wake-up from a peer that does not know the announced route, and asks for it.
    Nudge,
    /// Carries the descriptors of the attachments frame at this position in the ring.
    Descriptors { position: u64 },
    /// A half-close from a client that has not been accepted yet.
    Finished,
}

impl Record {
    fn encode(&self) -> [u8; SIZE] {
        let (kind, first, second, text) = match self {
            Self::Hello { max_message_size } => (HELLO, *max_message_size, 0, ""),
            Self::Refusal(reason) => (REFUSAL, 0, 0, reason.as_str()),
            Self::TokenRoute(route, token) => (TOKEN_ROUTE, route.id().into(), u32::from(*token).into(), ""),
            Self::EventfdRoute(route) => (EVENTFD_ROUTE, route.id().into(), 0, ""),
            Self::Nudge => (NUDGE, 0, 0, ""),
            Self::Descriptors { position } => (DESCRIPTORS, *position, 0, ""),
            Self::Finished => (FINISHED, 0, 0, ""),
        };
        let words = [u64::from(VERSION) | u64::from(kind) << 32, first, second].map(u64::to_le_bytes);
        let mut content = MAGIC.iter().chain(words.as_flattened()).chain(text.as_bytes());
        std::array::from_fn(|_| content.next().copied().unwrap_or(0))
    }

    /// `len` says how much of `bytes` arrived. A record is sent in one piece, so less than all is an error.
    fn decode(bytes: &[u8; SIZE], len: usize) -> Result<Self> {
        let [_, version_and_kind, first, second] = crate::sys::words(bytes).map(u64::from_le_bytes);
        let (version, kind) = (version_and_kind as u32, (version_and_kind >> 32) as u32);
        if !bytes.starts_with(MAGIC) || len < MAGIC.len() + size_of_val(&VERSION) {
            return Err(Error::Protocol("the peer does not speak shmpipe".into()));
        }
        Ok(match kind {
            REFUSAL => Self::Refusal(printable(&bytes[TEXT_START..])),
            _ if version != VERSION => {
                let versions = format!("version {VERSION} met version {version}");
                return Err(Error::Refused(format!(
                    "the two sides speak different shmpipe protocols: {versions}"
                )));
            }
            _ if len < SIZE => return Err(Error::Protocol(format!("a record of {len} bytes, not {SIZE}"))),
            HELLO => Self::Hello { max_message_size: first },
            TOKEN_ROUTE => Self::TokenRoute(Route::new(first as u32), Token::from(second as u32)),
            EVENTFD_ROUTE => Self::EventfdRoute(Route::new(first as u32)),
            NUDGE => Self::Nudge,
            DESCRIPTORS => Self::Descriptors { position: first },
            FINISHED => Self::Finished,
            _ => return Err(Error::Protocol(format!("a record of unknown kind {kind}"))),
        })
    }

    pub(in crate::transport) fn may_come_first(&self) -> bool {
        matches!(self, Self::Hello { .. } | Self::Refusal(_))
    }

    pub(in crate::transport) fn send(&self, socket: BorrowedFd<'_>, fds: &[BorrowedFd<'_>]) -> Result<()> {
        socket::send(socket, &self.encode(), fds)
    }

    /// The next record, left on the socket. Fails with `WouldBlock`, or `Closed` at the end of file.
    pub(in crate::transport) fn peek(socket: BorrowedFd<'_>) -> Result<Self> {
        let mut bytes = [0; SIZE];
        match socket::peek(socket, &mut bytes)? {
            0 => Err(Error::Closed),
            len => Self::decode(&bytes, len),
        }
    }

    /// Copies of the next record's descriptors. The record stays, so at the descriptor limit none is lost.
    pub(in crate::transport) fn peek_fds(socket: BorrowedFd<'_>) -> Result<Vec<OwnedFd>> {
        Ok(socket::receive_with_flags(socket, &mut [0; SIZE], libc::MSG_PEEK)?.1)
    }

    /// Removes the next record, and returns its descriptors.
    pub(in crate::transport) fn take_fds<const N: usize>(socket: BorrowedFd<'_>) -> Result<[OwnedFd; N]> {
        let (_, fds) = socket::receive(socket, &mut [0; SIZE])?;
        let count = fds.len();
        fds.try_into().map_err(|_| Error::Protocol(format!("the peer passed {count} descriptors, not {N}")))
    }

    /// Removes the next record; the kernel closes its descriptors.
    pub(in crate::transport) fn discard(socket: BorrowedFd<'_>) {
        socket::discard(socket, &mut [0; SIZE]);
    }

    /// Tells the peer why this side gives up, if it still listens.
    pub(in crate::transport) fn refuse(socket: BorrowedFd<'_>, why: &Error) {
        let _ = Self::Refusal(why.to_string()).send(socket, &[]);
    }
}

/// A peer's text, made harmless for logs and terminals.
fn printable(text: &[u8]) -> String {
    let text = text.iter().take_while(|&&byte| byte != 0);
    text.map(|&byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' }).collect()
}
