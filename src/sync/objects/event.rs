//! A flag that processes wait for.

use std::time::Duration;

use super::cells::{CellRef, Kind, in_a_cell};
use crate::error::Result;
use crate::sync::Watch;

/// A flag that threads and processes can wait for. Setting it wakes them all, even if it is cleared at once.
///
/// ```
/// let ready = shmpipe::sync::Event::new()?;
/// std::thread::scope(|scope| {
///     scope.spawn(|| ready.set());
///     ready.wait();
/// });
/// # Ok::<(), shmpipe::Error>(())
/// ```
// It is a count of one while it is clear, and of zero while it is set.
#[derive(Clone)]
pub struct Event {
    cell: CellRef,
}

in_a_cell!(Event, |cell| Event { cell }, is_set);

impl Event {
    /// Makes an event that is not set.
    pub fn new() -> Result<Self> {
        CellRef::new(Kind::Event).map(|cell| Self { cell }).inspect(Self::clear)
    }

    /// Sets the flag, and wakes all who wait.
    pub fn set(&self) {
        let _ = self.cell.get().countdown.update(|_| Some(0));
    }

    /// Clears the flag.
    pub fn clear(&self) {
        let _ = self.cell.get().countdown.update(|_| Some(1));
    }

    /// Whether the flag is set at this moment.
    pub fn is_set(&self) -> bool {
        self.cell.get().countdown.now().count() == 0
    }

    /// Waits until the flag is set.
    pub fn wait(&self) {
        self.watch().wait();
    }

    /// Waits until the flag is set, or fails with [`Error::TimedOut`](crate::Error::TimedOut).
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        self.watch().wait_timeout(timeout)
    }

    /// Starts a wait that can be taken up again after a timeout.
    #[doc(hidden)]
    pub fn watch(&self) -> Watch<'_> {
        Watch::countdown(&self.cell.get().countdown)
    }
}
