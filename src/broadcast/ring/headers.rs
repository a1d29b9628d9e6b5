//! What a broadcast keeps in shared memory beside its data. `docs/wire-format.md` has the offsets.

use crossbeam_utils::CachePadded;

use crate::error::Error;
use crate::ring::wait::Waiter;
use crate::sys::shim::Ordering::{Acquire, Relaxed, Release};
use crate::sys::shim::{AtomicU64, Shareable, fence};

/// A place between two messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Boundary {
    pub(crate) position: u64,
    /// How many messages came before it.
    pub(crate) number: u64,
}

/// Written by the publisher, and read-only to subscribers.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Header {
    /// The number of whole messages. Relaxed: it serves only to report lags.
    pub(crate) sent: CachePadded<AtomicU64>,
    pub(crate) cursor: CachePadded<AtomicU64>,
    pub(crate) oldest: CachePadded<Oldest>,
}

// SAFETY: repr(C), and nothing but atomics and padding.
unsafe impl Shareable for Header {}

/// What a lossy subscriber needs to know about the old end of the ring.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Oldest {
    /// Bytes before this position may have been overwritten.
    floor: AtomicU64,
    /// Counts the resume points. Its lowest bit says which copy is the latest, so a publisher that is
    /// killed or stopped while it writes the other leaves a whole one.
    version: AtomicU64,
    resume: [[AtomicU64; 2]; 2],
}

impl Oldest {
    /// Call before overwriting any byte below `floor`.
    pub(crate) fn set_floor(&self, floor: u64) {
        // Release: pairs with `floor`, whose caller then sees the resume point that goes with it.
        self.floor.store(floor, Release);
    }

    #[inline]
    pub(crate) fn floor(&self) -> u64 {
        // Acquire: pairs with `set_floor`.
        self.floor.load(Acquire)
    }

    /// Says where an overtaken subscriber goes on.
    pub(crate) fn set_resume(&self, resume: Boundary) {
        let version = self.version().wrapping_add(1);
        let [position, number] = &self.resume[version as usize % 2];
        // Release: pairs with the fence in `resume`. Whoever sees these stores sees that its version is old.
        fence(Release);
        position.store(resume.position, Relaxed);
        number.store(resume.number, Relaxed);
        // Release: pairs with the first load in `resume`.
        self.version.store(version, Release);
    }

    /// The resume point and its version, or `None` if it changed meanwhile.
    pub(crate) fn resume(&self) -> Option<(Boundary, u64)> {
        // Acquire, here and in the fence: pairs with `set_resume`.
        let version = self.version.load(Acquire);
        let [position, number] = &self.resume[version as usize % 2];
        let resume = Boundary { position: position.load(Relaxed), number: number.load(Relaxed) };
        fence(Acquire);
        (self.version() == version).then_some((resume, version))
    }

    pub(crate) fn version(&self) -> u64 {
        // Relaxed: `resume` loads it again before anything relies on it.
        self.version.load(Relaxed)
    }
}

/// Where a subscriber stands with its publisher. It only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// It starts with the next message that the publisher begins.
    Joining,
    Reading,
    /// Its socket hung up, so the publisher waits for it no longer.
    HungUp,
    Disconnected,
}

impl State {
    /// Why a subscriber in this state gets no more messages.
    pub(crate) fn error(self) -> Option<Error> {
        match self {
            Self::Joining | Self::Reading => None,
            Self::HungUp => Some(Error::Closed),
            Self::Disconnected => Some(Error::Disconnected),
        }
    }
}

/// Shared by the publisher and one subscriber, which can harm only itself by what it writes here.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Status {
    pub(crate) progress: CachePadded<Progress>,
    /// The publisher loads it for each message, so it shares a line with nothing that is busy.
    pub(crate) subscriber: CachePadded<Waiter>,
    pub(crate) publisher: CachePadded<Waiter>,
    state: CachePadded<AtomicU64>,
}

// SAFETY: repr(C), and nothing but atomics and padding.
unsafe impl Shareable for Status {}

/// How far a subscriber has got.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Progress {
    pub(crate) cursor: AtomicU64,
    /// The number of messages that it has received or missed. Relaxed: it serves only to report lags.
    pub(crate) received: AtomicU64,
    /// The number of lists of attachments that it has taken off its connection.
    pub(crate) lists_taken: AtomicU64,
}

impl Status {
    /// Lets the subscriber read from `start` on.
    pub(crate) fn start(&self, start: Boundary) {
        // Relaxed: `advance_to` publishes both.
        self.progress.cursor.store(start.position, Relaxed);
        self.progress.received.store(start.number, Relaxed);
        self.advance_to(State::Reading);
    }

    /// What [`Status::start`] was given, once the state is `Reading` and until the subscriber reads.
    pub(crate) fn starting_point(&self) -> Boundary {
        // Relaxed: ordered by `state`.
        Boundary {
            position: self.progress.cursor.load(Relaxed),
            number: self.progress.received.load(Relaxed),
        }
    }

    pub(crate) fn advance_to(&self, state: State) {
        // Release: pairs with `state`.
        self.state.fetch_max(state as u64, Release);
    }

    #[inline]
    pub(crate) fn state(&self) -> State {
        // Acquire: pairs with `advance_to`.
        match self.state.load(Acquire) {
            0 => State::Joining,
            1 => State::Reading,
            2 => State::HungUp,
            _ => State::Disconnected,
        }
    }

    /// Changes whenever the subscriber makes room, in the ring or on its connection.
    #[inline]
    pub(crate) fn room_made(&self) -> u64 {
        // Relaxed: the cursor is loaded again before any byte is touched.
        // Acquire: pairs with `ListReceiver::next`, so that the room on the connection is seen after the change is.
        self.progress.cursor.load(Relaxed).wrapping_add(self.progress.lists_taken.load(Acquire))
    }
}
