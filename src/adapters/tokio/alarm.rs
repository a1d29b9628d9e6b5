//! Descriptors and pauses in a runtime that may have no timer.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use crate::error::{During, Error, Result};
use crate::sys::watchlist::Watchlist;

pub(super) const WAIT_IN_RUNTIME: &str = "wait in the tokio runtime";

/// Something whose descriptor stays the same for as long as it lives.
pub(super) struct Owner<T>(pub(super) T);

impl<T: AsFd> AsRawFd for Owner<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub(super) fn current_runtime() -> Result<Handle> {
    Handle::try_current().map_err(|cause| Error::InvalidInput(format!("this needs a tokio runtime: {cause}")))
}

/// Has the current runtime watch `owner` for reading.
pub(super) fn watch<T: AsFd>(owner: T) -> Result<AsyncFd<Owner<T>>> {
    current_runtime()?;
    #[allow(
        deprecated,
        reason = "its successor is unsafe and only in the newest tokio; `Owner` keeps its rule"
    )]
    AsyncFd::with_interest(Owner(owner), Interest::READABLE).during("add a descriptor to the tokio runtime")
}

/// A pause that needs only the I/O driver, as a Unix socket does.
pub(super) struct Alarm {
    timer: AsyncFd<Owner<Watchlist>>,
    is_set: bool,
}

impl Alarm {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { timer: watch(Watchlist::new()?)?, is_set: false })
    }

    pub(super) fn set(&mut self, delay: Duration) {
        self.timer.get_ref().0.set_alarm(Some(delay));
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
