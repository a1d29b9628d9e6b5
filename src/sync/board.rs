//! Boards: segments that each hold many locks, events and the like, one to a cell.
//!
//! A descriptor per lock would soon reach the descriptor limit. A cell is never used twice, as some other
//! process may still have a handle on it; a board goes when the last handle on any of its cells does.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, MutexGuard, Weak};

use super::protocol::gate::Gate;
use super::protocol::mutex::Mutex;
use super::protocol::permits::Permits;
use super::protocol::waitlist::Waitlist;
use super::roll::{self, Me, Preamble, Roll};
use crate::error::{Error, Result};
use crate::sys::per_process::PerProcess;
use crate::sys::segment::{Backing, Segment};
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{AtomicU32, AtomicU64, Shareable, Shared};

const MAGIC: [u8; 8] = *b"shmpLOCK";
const CELLS: usize = 1 << 15;
pub(super) const SEATS: usize = 4096;

/// What a cell is used as.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    Lock = 1,
    RLock,
    Semaphore,
    Condition,
    Event,
    Counter,
}

/// One object, on a cache line of its own. Each kind uses the fields that it needs.
#[repr(C, align(64))]
pub(super) struct Cell {
    /// Relaxed: it is written before the cell is handed to anyone.
    kind: AtomicU32,
    pub(super) mutex: Mutex,
    /// The thread that holds a reentrant lock, and how many times over.
    pub(super) thread: AtomicU64,
    pub(super) depth: AtomicU64,
    pub(super) gate: Gate,
    pub(super) permits: Permits,
    pub(super) most_permits: AtomicU32,
}

#[repr(C)]
struct Layout {
    preamble: Preamble,
    waitlist: Waitlist<SEATS>,
    cells: [Cell; CELLS],
}

// SAFETY: `repr(C)`, and atomic integers all the way down.
unsafe impl Shareable for Layout {}

struct Board {
    layout: Shared<Layout>,
    roll: Roll,
}

/// The boards that this process has open.
#[derive(Default)]
struct Boards {
    /// By the segment's identity, so that any number of handles share one descriptor and one mapping.
    open: HashMap<(u64, u64), Weak<Board>>,
    /// Where new objects go, and how many cells of it are used.
    newest: Weak<Board>,
    used: u32,
    /// See [`Place::keep_while_held`].
    held: Vec<Place>,
}

impl Boards {
    fn lock() -> MutexGuard<'static, Self> {
        static BOARDS: PerProcess<Boards> = PerProcess::new();
        let mut boards = BOARDS.lock();
        boards.held.retain(Place::is_held_here);
        boards
    }

    fn map(&mut self, segment: Segment) -> Result<Arc<Board>> {
        let identity = segment.identity()?;
        if let Some(board) = self.open.get(&identity).and_then(Weak::upgrade) {
            return Ok(board);
        }
        let board = Arc::new(Board { layout: Shared::map(&segment)?, roll: Roll::new(segment.into()) });
        self.open.retain(|_, board| board.strong_count() > 0);
        self.open.insert(identity, Arc::downgrade(&board));
        Ok(board)
    }

    fn with_room(&mut self) -> Result<Arc<Board>> {
        if let Some(board) = self.newest.upgrade().filter(|_| (self.used as usize) < CELLS) {
            return Ok(board);
        }
        let board = self.map(Segment::create(c"shmpipe-locks", size_of::<Layout>(), Backing::Memfd)?)?;
        board.layout.preamble.write(MAGIC);
        (self.newest, self.used) = (Arc::downgrade(&board), 0);
        Ok(board)
    }
}

/// A handle on one cell.
#[derive(Clone)]
pub(super) struct Place {
    board: Arc<Board>,
    index: u32,
}

impl Place {
    /// A cell of zeros.
    pub(super) fn new(kind: Kind) -> Result<Self> {
        let mut boards = Boards::lock();
        let place = Self { board: boards.with_room()?, index: boards.used };
        boards.used += 1;
        place.cell().kind.store(kind as u32, Relaxed);
        Ok(place)
    }

    pub(super) fn open(kind: Kind, fd: OwnedFd, index: u32) -> Result<Self> {
        let segment = roll::adopt(fd)?;
        let board = Boards::lock().map(segment)?;
        board.layout.preamble.check(MAGIC, "a lock, semaphore, condition, event or counter")?;
        match board.layout.cells.get(index as usize) {
            Some(cell) if cell.kind.load(Relaxed) == kind as u32 => Ok(Self { board, index }),
            _ => Err(Error::InvalidData(format!("the descriptor has no {kind:?} with the key {index}"))),
        }
    }

    #[inline]
    pub(super) fn cell(&self) -> &Cell {
        &self.board.layout.cells[self.index as usize % CELLS]
    }

    pub(super) fn index(&self) -> u32 {
        self.index
    }

    pub(super) fn waitlist(&self) -> &Waitlist<SEATS> {
        &self.board.layout.waitlist
    }

    #[inline]
    pub(super) fn me(&self) -> Result<Me<'_>> {
        self.board.roll.me(&self.board.layout.preamble)
    }

    pub(super) fn is_alive(&self, number: u32) -> bool {
        self.board.roll.is_alive(number)
    }

    /// Whether this process holds the cell's lock.
    #[inline]
    pub(super) fn is_held_here(&self) -> bool {
        self.board.roll.is_mine(self.cell().mutex.holder())
    }

    /// Keeps the board open past this handle while this process holds the cell's lock: closing it would
    /// look like death to the others.
    pub(super) fn keep_while_held(&self) {
        let mut boards = Boards::lock();
        let same = |other: &Self| Arc::ptr_eq(&other.board, &self.board) && other.index == self.index;
        if self.is_held_here() && !boards.held.iter().any(same) {
            boards.held.push(self.clone());
        }
    }
}

impl AsFd for Place {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.board.roll.as_fd()
    }
}

/// A lock, semaphore, condition, event or counter, as another process can get it.
///
/// A forked child simply goes on using its copy. Any other process needs the descriptor from [`AsFd`], by
/// inheritance or as an [`Attachment`](crate::Attachment), and the key. One descriptor serves many objects,
/// and gives access to all of them.
///
/// ```
/// use std::os::fd::AsFd;
///
/// use shmpipe::sync::{Event, Handover};
///
/// let event = Event::new()?;
/// let (fd, key) = (event.as_fd().try_clone_to_owned()?, event.key());
/// // In the other process:
/// Event::from_fd(fd, key)?.set();
/// assert!(event.is_set());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Handover: AsFd + Sized + Sealed {
    /// Tells the object from the others behind its descriptor.
    fn key(&self) -> u32;

    /// Opens the object that `fd` and `key` were taken from, and fails if it is of another type.
    fn from_fd(fd: OwnedFd, key: u32) -> Result<Self>;
}

/// Keeps other crates from implementing [`Handover`].
pub trait Sealed {}

/// Implements [`Handover`] and `Debug` for a type with a `place`, which `$open` builds from one.
macro_rules! on_a_board {
    ($name:ident, $open:expr, $state:ident) => {
        impl std::os::fd::AsFd for $name {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                std::os::fd::AsFd::as_fd(&self.place)
            }
        }

        impl $crate::sync::board::Sealed for $name {}

        impl $crate::sync::Handover for $name {
            fn key(&self) -> u32 {
                self.place.index()
            }

            fn from_fd(fd: std::os::fd::OwnedFd, key: u32) -> Result<Self> {
                Place::open(Kind::$name, fd, key).map($open)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.debug_struct(stringify!($name)).field(stringify!($state), &self.$state()).finish()
            }
        }
    };
}
pub(super) use on_a_board;
