//! Reaching a reactor from outside.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use super::Token;
use super::tokens::{FILLER, TokenRing};
use crate::error::{During, Error, Result};
use crate::sys::fd::doorbell::Doorbell;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::Shared;

/// Names the token ring's layout and its version.
const FORMAT: u64 = u64::from_le_bytes(*b"shmtokn1");

/// A reactor's token ring and doorbell, as any process sees them.
pub(crate) struct TokenSender {
    pub(super) ring: Shared<TokenRing>,
    pub(super) doorbell: Doorbell,
}

impl TokenSender {
    pub(crate) fn map(segment: &Segment, doorbell: Doorbell) -> Result<Self> {
        let ring = Shared::<TokenRing>::map(segment)?;
        // Relaxed: written before the descriptor left its creator.
        if ring.format.load(Relaxed) != FORMAT {
            return Err(Error::Protocol("the segment is not a version 1 token ring".into()));
        }
        Ok(Self { ring, doorbell })
    }

    /// Sends a connection's token. It is only a hint, so on a full ring a sweep takes its place.
    pub(crate) fn hint(&self, token: Token) {
        self.hint_without_doorbell(token);
        self.ring_if_asleep();
    }

    /// For a caller that wakes a sleeping reactor in another way.
    pub(crate) fn hint_without_doorbell(&self, token: Token) {
        if !self.ring.push(token.into()) {
            self.ring.report_overflow();
        }
    }

    fn ring_if_asleep(&self) {
        if self.ring.needs_doorbell() {
            self.doorbell.ring();
        }
    }
}

/// A [`TokenSender`] that keeps its descriptors, and so can be passed on.
pub(super) struct ExportableSender {
    pub(super) sender: TokenSender,
    segment: Segment,
}

impl ExportableSender {
    pub(super) fn create(backing: Backing) -> Result<Self> {
        let segment = Segment::create(c"shmpipe-tokens", size_of::<TokenRing>(), backing)?;
        segment.write_start(&FORMAT.to_ne_bytes())?;
        Ok(Self { sender: TokenSender::map(&segment, Doorbell::new()?)?, segment })
    }

    /// Lets new peers in again after one has scribbled on the ring.
    pub(super) fn restore_format(&self) {
        // Relaxed: the mark guards no memory.
        if self.sender.ring.format.load(Relaxed) != FORMAT {
            self.sender.ring.format.store(FORMAT, Relaxed);
        }
    }

    pub(super) fn fds(&self) -> [BorrowedFd<'_>; 2] {
        [self.segment.as_fd(), self.sender.doorbell.as_fd()]
    }
}

/// Makes a reactor run one of its functions, from any thread or process. See the [module](super).
#[derive(Clone)]
pub struct Trigger {
    exportable: Arc<ExportableSender>,
    token: Token,
}

impl Trigger {
    pub(super) fn new(exportable: Arc<ExportableSender>, token: Token) -> Result<Self> {
        if matches!(token.into(), 0 | FILLER) {
            return Err(Error::InvalidInput(format!("no reactor gives out {token:?}")));
        }
        Ok(Self { exportable, token })
    }

    /// Rebuilds a trigger from [`Trigger::to_fds`] and [`Trigger::token`], after checking them.
    pub fn from_fds([ring, doorbell]: [OwnedFd; 2], token: Token) -> Result<Self> {
        let (segment, doorbell) =
            (Segment::adopt(ring, Backing::default().effective()), Doorbell::adopt(doorbell));
        let segment = segment?;
        let sender = TokenSender::map(&segment, doorbell?)?;
        Self::new(Arc::new(ExportableSender { sender, segment }), token)
    }

    /// Copies of the token ring's and the doorbell's descriptor, to send to another process.
    pub fn to_fds(&self) -> Result<[OwnedFd; 2]> {
        let [ring, doorbell] =
            self.exportable.fds().map(|fd| fd.try_clone_to_owned().during("copy a descriptor"));
        Ok([ring?, doorbell?])
    }

    /// The token of the function that this trigger runs.
    pub fn token(&self) -> Token {
        self.token
    }

    /// Has the function run once. It never waits: while 4,096 triggers are pending it fails with
    /// [`Error::WouldBlock`].
    pub fn fire(&self) -> Result<()> {
        let sender = &self.exportable.sender;
        let pushed = sender.ring.push(self.token.into());
        sender.ring_if_asleep();
        if pushed { Ok(()) } else { Err(Error::WouldBlock) }
    }
}

impl fmt::Debug for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trigger").field("token", &self.token).finish_non_exhaustive()
    }
}
