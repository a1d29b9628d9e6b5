//! Tables of cells: segments that each hold many locks, events and the like, one to a cell.
//!
//! A descriptor per lock would soon reach the descriptor limit. A cell is never used twice, as some other
//! process may still have a handle on it; a table goes when the last handle on any of its cells does.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, MutexGuard, Weak};

use crate::error::{Error, Result};
use crate::sync::participants::{self, Participants, Preamble, ThisProcess};
use crate::sync::protocol::countdown::Countdown;
use crate::sync::protocol::mutex::Mutex;
use crate::sync::protocol::permits::Permits;
use crate::sync::protocol::waitlist::Waitlist;
use crate::sys::memory::segment::{Backing, Segment};
use crate::sys::process::per_process::PerProcess;
use crate::sys::shim::Ordering::Relaxed;
use crate::sys::shim::{AtomicU32, AtomicU64, Shareable, Shared};

const MAGIC: [u8; 8] = *b"shmpLOCK";
const CELLS: usize = 1 << 15;
pub(super) const MAX_WAITERS: usize = 4096;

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
    pub(super) countdown: Countdown,
    pub(super) permits: Permits,
    pub(super) most_permits: AtomicU32,
}

#[repr(C)]
struct Layout {
    preamble: Preamble,
    waitlist: Waitlist<MAX_WAITERS>,
    cells: [Cell; CELLS],
}

// SAFETY: `repr(C)`, and atomic integers all the way down.
unsafe impl Shareable for Layout {}

struct Table {
    layout: Shared<Layout>,
    participants: Participants,
}

impl Table {
    /// False once the program has closed its descriptor.
    fn is_usable(self: &Arc<Self>) -> bool {
        self.participants.file.get().is_ok()
    }
}

/// The tables that this process has open.
#[derive(Default)]
struct Tables {
    /// By the segment's identity, so that any number of handles share one descriptor and one mapping.
    open: HashMap<(u64, u64), Weak<Table>>,
    /// Where new objects go, and how many cells of it are used.
    newest: Weak<Table>,
    used: u32,
    /// See [`CellRef::keep_while_held`].
    held: Vec<CellRef>,
}

impl Tables {
    fn lock() -> MutexGuard<'static, Self> {
        static TABLES: PerProcess<Tables> = PerProcess::new();
        let mut tables = TABLES.lock();
        tables.held.retain(CellRef::is_held_here);
        tables
    }

    fn map(&mut self, segment: Segment) -> Result<Arc<Table>> {
        let identity = segment.identity()?;
        if let Some(table) = self.open.get(&identity).and_then(Weak::upgrade).filter(Table::is_usable) {
            return Ok(table);
        }
        let table =
            Arc::new(Table { layout: Shared::map(&segment)?, participants: Participants::new(segment) });
        self.open.retain(|_, table| table.strong_count() > 0);
        self.open.insert(identity, Arc::downgrade(&table));
        Ok(table)
    }

    fn with_room(&mut self) -> Result<Arc<Table>> {
        if let Some(table) =
            self.newest.upgrade().filter(|table| (self.used as usize) < CELLS && table.is_usable())
        {
            return Ok(table);
        }
        let table = self.map(Segment::create(c"shmpipe-locks", size_of::<Layout>(), Backing::Memfd)?)?;
        table.layout.preamble.write(MAGIC);
        (self.newest, self.used) = (Arc::downgrade(&table), 0);
        Ok(table)
    }
}

/// A handle on one cell.
#[derive(Clone)]
pub(super) struct CellRef {
    table: Arc<Table>,
    index: u32,
}

impl CellRef {
    /// A cell of zeros.
    pub(super) fn new(kind: Kind) -> Result<Self> {
        let mut tables = Tables::lock();
        let cell = Self { table: tables.with_room()?, index: tables.used };
        tables.used += 1;
        cell.get().kind.store(kind as u32, Relaxed);
        Ok(cell)
    }

    pub(super) fn open(kind: Kind, fd: OwnedFd, index: u32) -> Result<Self> {
        let segment = participants::adopt(fd)?;
        let table = Tables::lock().map(segment)?;
        table.layout.preamble.check(MAGIC, "a lock, semaphore, condition, event or counter")?;
        match table.layout.cells.get(index as usize) {
            Some(found) if found.kind.load(Relaxed) == kind as u32 => Ok(Self { table, index }),
            _ => Err(Error::InvalidData(format!("the descriptor has no {kind:?} with the key {index}"))),
        }
    }

    #[inline]
    pub(super) fn get(&self) -> &Cell {
        &self.table.layout.cells[self.index as usize % CELLS]
    }

    pub(super) fn index(&self) -> u32 {
        self.index
    }

    pub(super) fn waitlist(&self) -> &Waitlist<MAX_WAITERS> {
        &self.table.layout.waitlist
    }

    #[inline]
    pub(super) fn me(&self) -> Result<ThisProcess<'_>> {
        self.table.participants.me(&self.table.layout.preamble)
    }

    pub(super) fn is_alive(&self, number: u32) -> bool {
        self.table.participants.is_alive(number)
    }

    /// Why a wait for the cell's lock gave up.
    pub(super) fn gave_up(&self) -> Error {
        self.table.participants.explain(Error::TimedOut)
    }

    /// Whether this process holds the cell's lock.
    #[inline]
    pub(super) fn is_held_here(&self) -> bool {
        self.table.participants.is_mine(self.get().mutex.holder())
    }

    /// Keeps the table open past this handle while this process holds the cell's lock: closing it would
    /// look like death to the others.
    pub(super) fn keep_while_held(&self) {
        let mut tables = Tables::lock();
        let same = |other: &Self| Arc::ptr_eq(&other.table, &self.table) && other.index == self.index;
        if self.is_held_here() && !tables.held.iter().any(same) {
            tables.held.push(self.clone());
        }
    }
}

impl CellRef {
    pub(in crate::sync) fn checked_fd(&self) -> Result<BorrowedFd<'_>> {
        self.table.participants.file.get()
    }
}

impl AsFd for CellRef {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.table.participants.file.as_fd()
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

    /// As [`AsFd::as_fd`], but it fails if the program has closed the descriptor.
    #[doc(hidden)]
    fn checked_fd(&self) -> Result<BorrowedFd<'_>>;
}

/// Keeps other crates from implementing [`Handover`].
pub trait Sealed {}

/// Implements [`Handover`] and `Debug` for a type with a `cell`, which `$open` builds from one.
macro_rules! in_a_cell {
    ($name:ident, $open:expr, $state:ident) => {
        impl std::os::fd::AsFd for $name {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                std::os::fd::AsFd::as_fd(&self.cell)
            }
        }

        impl $crate::sync::objects::cells::Sealed for $name {}

        impl $crate::sync::Handover for $name {
            fn key(&self) -> u32 {
                self.cell.index()
            }

            fn from_fd(fd: std::os::fd::OwnedFd, key: u32) -> Result<Self> {
                CellRef::open(Kind::$name, fd, key).map($open)
            }

            fn checked_fd(&self) -> Result<std::os::fd::BorrowedFd<'_>> {
                self.cell.checked_fd()
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.debug_struct(stringify!($name)).field(stringify!($state), &self.$state()).finish()
            }
        }
    };
}
pub(super) use in_a_cell;
