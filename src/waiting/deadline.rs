//! The time that one call may wait in all.

use std::time::{Duration, Instant};

use crate::error::{Error, Result};

/// It reads no clock until the call first has to wait.
#[derive(Debug)]
pub(crate) struct Deadline {
    timeout: Duration,
    start: Option<Instant>,
    expired: bool,
}

impl Deadline {
    #[inline]
    pub(crate) fn never() -> Self {
        Self::after(Duration::MAX)
    }

    #[inline]
    pub(crate) fn after(timeout: Duration) -> Self {
        Self { timeout, start: None, expired: false }
    }

    /// The time that is left; [`Duration::MAX`] is for ever. The first call starts the clock.
    #[inline]
    pub(crate) fn left(&mut self) -> Duration {
        match (self.timeout, self.start) {
            (Duration::ZERO | Duration::MAX, _) => self.timeout,
            (_, Some(start)) => self.timeout.saturating_sub(start.elapsed()),
            (_, None) => {
                self.start = Some(Instant::now());
                self.timeout
            }
        }
    }

    /// As [`Deadline::left`], without starting the clock.
    #[inline]
    pub(crate) fn peek(&self) -> Duration {
        self.start.map_or(self.timeout, |start| self.timeout.saturating_sub(start.elapsed()))
    }

    /// `wanted`, cut to the time that is left. When that is none it gives zero once, for a last look,
    /// and then fails with `TimedOut`.
    #[inline]
    pub(crate) fn limit(&mut self, wanted: Duration) -> Result<Duration> {
        if self.expired {
            return Err(Error::TimedOut);
        }
        let left = self.left();
        self.expired = left.is_zero();
        Ok(left.min(wanted))
    }
}
