//! A flag that processes wait for.

use std::time::Duration;

use super::Watch;
use super::board::{Kind, Place, on_a_board};
use crate::error::Result;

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
    place: Place,
}

on_a_board!(Event, |place| Event { place }, is_set);

impl Event {
    /// Makes an event that is not set.
    pub fn new() -> Result<Self> {
        Place::new(Kind::Event).map(|place| Self { place }).inspect(Self::clear)
    }

    /// Sets the flag, and wakes all who wait.
    pub fn set(&self) {
        let _ = self.place.cell().gate.update(|_| Some(0));
    }

    /// Clears the flag.
    pub fn clear(&self) {
        let _ = self.place.cell().gate.update(|_| Some(1));
    }

    /// Whether the flag is set at this moment.
    pub fn is_set(&self) -> bool {
        self.place.cell().gate.now().count() == 0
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
        Watch::gate(&self.place.cell().gate)
    }
}
