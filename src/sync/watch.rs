//! A wait that can be taken up again after a timeout.

use std::fmt;
use std::time::Duration;

use super::protocol::countdown::{Countdown, Observed};
use super::protocol::queue_state::FullQueueState;
use super::wait::{Wait, in_time};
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
    Countdown(&'a Countdown, Observed),
    Tasks(&'a FullQueueState, u64),
}

impl<'a> Watch<'a> {
    pub(super) fn countdown(countdown: &'a Countdown) -> Self {
        Self(Watched::Countdown(countdown, countdown.now()))
    }

    pub(super) fn tasks(state: &'a FullQueueState) -> Self {
        Self(Watched::Tasks(state, state.total()))
    }

    /// Waits until it has happened, at any time since the watch was made.
    pub fn wait(&self) {
        while self.wait_timeout(Duration::MAX).is_err() {}
    }

    /// As [`Watch::wait`], or fails with [`Error::TimedOut`](crate::Error::TimedOut).
    pub fn wait_timeout(&self, timeout: Duration) -> Result<()> {
        let wait = &mut Wait::after(timeout);
        in_time(match self.0 {
            Watched::Countdown(countdown, since) => countdown.wait(since, wait),
            Watched::Tasks(state, total) => state.join(total, wait),
        })
    }
}

impl fmt::Debug for Watch<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watch").field("happened", &self.wait_timeout(Duration::ZERO).is_ok()).finish()
    }
}
