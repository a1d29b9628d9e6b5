//! A wait that can be taken up again after a timeout.

use std::fmt;
use std::time::Duration;

use super::deadline::Deadline;
use super::protocol::gate::{Gate, Moment};
use super::queue::Books;
use crate::error::Result;

/// A wait for an [`Event`](super::Event), a [`Counter`](super::Counter) or a [`Queue`](super::Queue)'s
/// tasks. It misses nothing that happens between two calls, however briefly.
///
/// ```
/// let event = shmpipe::sync::Event::new()?;
/// let watch = event.watch();
/// event.set();
/// event.clear();
/// watch.wait_timeout(std::time::Duration::ZERO)?;
/// # Ok::<(), shmpipe::Error>(())
/// ```
#[must_use]
pub struct Watch<'a>(Watched<'a>);

enum Watched<'a> {
    Gate(&'a Gate, Moment),
    Tasks(&'a Books, u64),
}

impl<'a> Watch<'a> {
    pub(super) fn gate(gate: &'a Gate) -> Self {
        Self(Watched::Gate(gate, gate.now()))
    }

    pub(super) fn tasks(books: &'a Books) -> Self {
        Self(Watched::Tasks(books, books.total()))
    }

    /// Waits until it has happened, at any time since the watch was made.
    pub fn wait(&self) {
        while self.wait_timeout(Duration::MAX).is_err() {}
    }

    /// As [`Watch::wait`], or fails with [`Error::TimedOut`](crate::Error::TimedOut).
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        let deadline = &mut Deadline::after(timeout);
        super::in_time(match self.0 {
            Watched::Gate(gate, since) => gate.wait(since, deadline),
            Watched::Tasks(books, total) => books.join(total, deadline),
        })
    }
}

impl fmt::Debug for Watch<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watch").field("happened", &self.wait_timeout(Duration::ZERO).is_ok()).finish()
    }
}
