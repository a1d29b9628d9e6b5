//! The records that cross a connection's socket. `docs/wire-format.md` has their layout.

use std::os::fd::{BorrowedFd, OwnedFd};

use super::purpose::Purpose;
use crate::error::{Error, Result};
use crate::reactor::Token;
use crate::ring::wait::Route;
use crate::sys::fd::socket::{self, Peeked};
use crate::sys::fd::untrusted::UntrustedFd;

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

/// Carries the header and the data of the sender's inbox, unless that is the ring which the client offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::transport) struct Hello {
    pub(in crate::transport) max_message_size: u64,
    pub(in crate::transport) purpose: Purpose,
    /// The capacity with which the listener has taken the offered ring.
    pub(in crate::transport) taken: Option<u32>,
}

#[derive(Debug, PartialEq, Eq)]
pub(in crate::transport) enum Record {
    Hello(Hello),
    /// The sender ends the connection, and says why. Every version reads this one alike.
    Refusal(String),
    /// Carries a reactor's token ring and doorbell.
    TokenRoute(Route, Token),
    /// Carries an eventfd.
    EventfdRoute(Route),
    /// A wake-up from a peer that has no other way, and may ask for a route.
    Nudge {
        asks: bool,
    },
    /// Carries the descriptors of the attachments frame at this position in the ring.
    Descriptors {
        position: u64,
    },
    /// A half-close from a client that has not been accepted yet.
    Finished,
}

impl Record {
    fn encode(&self) -> [u8; SIZE] {
        let (kind, first, second, text) = match self {
            Self::Hello(Hello { max_message_size, purpose, taken }) => {
                (HELLO, *max_message_size, (*purpose as u64) << 56 | u64::from(taken.unwrap_or(0)), "")
            }
            Self::Refusal(reason) => (REFUSAL, 0, 0, reason.as_str()),
            Self::TokenRoute(route, token) => (TOKEN_ROUTE, route.id().into(), u32::from(*token).into(), ""),
            Self::EventfdRoute(route) => (EVENTFD_ROUTE, route.id().into(), 0, ""),
            Self::Nudge { asks } => (NUDGE, (!asks).into(), 0, ""),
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
            HELLO => Self::Hello(Hello {
                max_message_size: first,
                purpose: Purpose::from_byte((second >> 56) as u8)?,
                taken: Some(second as u32).filter(|&capacity| capacity != 0),
            }),
            TOKEN_ROUTE => Self::TokenRoute(Route::new(first as u32), Token::from(second as u32)),
            EVENTFD_ROUTE => Self::EventfdRoute(Route::new(first as u32)),
            NUDGE => Self::Nudge { asks: first == 0 },
            DESCRIPTORS => Self::Descriptors { position: first },
            FINISHED => Self::Finished,
            _ => return Err(Error::Protocol(format!("a record of unknown kind {kind}"))),
        })
    }

    /// A connection's first record, as the hello that it must be.
    pub(in crate::transport) fn into_hello(self) -> Result<Hello> {
        match self {
            Self::Hello(hello) => Ok(hello),
            Self::Refusal(reason) => Err(refused(&reason)),
            other => Err(Error::Protocol(format!("the peer began with {other:?}, not a hello"))),
        }
    }

    pub(in crate::transport) fn send(&self, socket: BorrowedFd<'_>, fds: &[BorrowedFd<'_>]) -> Result<()> {
        socket::send(socket, &self.encode(), fds)
    }

    /// The next record, left on the socket, and whether descriptors may have come with it: a peek also
    /// reports those of a later record. Fails with `WouldBlock`, or
    /// `Closed` at the end of file.
    pub(in crate::transport) fn peek(socket: BorrowedFd<'_>) -> Result<(Self, bool)> {
        let mut bytes = [0; SIZE];
        match socket::peek(socket, &mut bytes)? {
            Peeked { len: 0, .. } => Err(Error::Closed),
            Peeked { len, lacks_fds, .. } => Ok((Self::decode(&bytes, len)?, lacks_fds)),
        }
    }

    /// Whether no record waits behind the next.
    pub(in crate::transport) fn is_last(socket: BorrowedFd<'_>) -> bool {
        socket::unread_input(socket) <= SIZE
    }

    /// Removes a nudge that is alone on the socket. True if the socket is then empty, and has not ended.
    pub(in crate::transport) fn drain_lone_nudge(socket: BorrowedFd<'_>) -> bool {
        let mut records = [[0; SIZE]; 2];
        match socket::peek(socket, records.as_flattened_mut()) {
            Err(Error::WouldBlock) => true,
            Ok(Peeked { len: SIZE, lacks_fds: false, .. })
                if matches!(Self::decode(&records[0], SIZE), Ok(Self::Nudge { .. })) =>
            {
                Self::discard(socket);
                true
            }
            _ => false,
        }
    }

    /// Copies of the next record's descriptors. The record stays, so at the descriptor limit none is lost.
    pub(in crate::transport) fn peek_fds(socket: BorrowedFd<'_>) -> Result<Vec<UntrustedFd>> {
        let peeked = socket::peek_with_fds(socket, &mut [0; SIZE])?;
        if peeked.lacks_fds { Err(socket::out_of_descriptors()) } else { Ok(peeked.fds) }
    }

    /// Removes the next record, and returns its descriptors for the caller to check. A record with too many
    /// stays, since dropping those that there is no room for could block.
    pub(in crate::transport) fn take_fds<const N: usize>(socket: BorrowedFd<'_>) -> Result<[OwnedFd; N]> {
        let Peeked { fds, lacks_fds, .. } = socket::peek_with_fds(socket, &mut [0; SIZE])?;
        let count = fds.len();
        if lacks_fds && count >= N {
            return Err(Error::Refused(format!("the peer passed more than {N} descriptors")));
        }
        Self::discard(socket);
        match <[UntrustedFd; N]>::try_from(fds) {
            Ok(fds) => Ok(fds.map(UntrustedFd::trust)),
            Err(_) if lacks_fds => Err(socket::out_of_descriptors()),
            Err(_) => Err(Error::Protocol(format!("the peer passed {count} descriptors, not {N}"))),
        }
    }

    /// Removes the next record, which should have no descriptors. If it `may_have_fds` all the same, copies of them
    /// make the last close.
    pub(in crate::transport) fn skip(socket: BorrowedFd<'_>, may_have_fds: bool) {
        let _copies = may_have_fds.then(|| socket::peek_with_fds(socket, &mut [0; SIZE]));
        Self::discard(socket);
    }

    /// Removes the next record. If it has descriptors, the caller holds copies of them.
    pub(in crate::transport) fn discard(socket: BorrowedFd<'_>) {
        socket::discard(socket, &mut [0; SIZE]);
    }

    /// Tells the peer why this side gives up, if it still listens.
    pub(in crate::transport) fn refuse(socket: BorrowedFd<'_>, why: &Error) {
        let _ = Self::Refusal(why.to_string()).send(socket, &[]);
    }
}

pub(in crate::transport) fn refused(reason: &str) -> Error {
    Error::Refused(format!("the peer refused the connection: {reason}"))
}

/// A peer's text, made harmless for logs and terminals.
fn printable(text: &[u8]) -> String {
    let text = text.iter().take_while(|&&byte| byte != 0);
    text.map(|&byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' }).collect()
}
