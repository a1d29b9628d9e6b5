//! A pause that needs only the I/O driver, as a Unix socket does: the runtime may have no timer.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::watched::{WAIT_IN_RUNTIME, Watched};
use crate::error::{During, Result};
use crate::sys::fd::poll_set::PollSet;

pub(super) struct Alarm {
    timer: Watched<PollSet>,
    is_set: bool,
}

impl Alarm {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { timer: Watched::new(PollSet::new()?)?, is_set: false })
    }

    pub(super) fn set(&mut self, delay: Duration) {
        self.timer.get().set_alarm(Some(delay));
        self.is_set = true;
    }

    /// Ready unless the alarm is set and has yet to go off.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if self.is_set {
            ready!(self.timer.poll_read_ready(cx)).during(WAIT_IN_RUNTIME)?.clear_ready();
            self.is_set = false;
        }
        Poll::Ready(Ok(()))
    }
}
