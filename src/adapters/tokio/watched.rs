//! Descriptors that the runtime watches.

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use crate::error::{During, Error, Result};
use crate::sys::process::fork::LeakedInChild;

pub(super) const WAIT_IN_RUNTIME: &str = "wait in the tokio runtime";

pub(super) fn current_runtime() -> Result<Handle> {
    Handle::try_current().map_err(|cause| Error::InvalidInput(format!("this needs a tokio runtime: {cause}")))
}

/// Something whose descriptor stays the same for as long as it lives.
pub(super) struct Owner<T>(pub(super) T);

impl<T: AsFd> AsRawFd for Owner<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

/// An `AsyncFd` that a forked child can drop without harm: it shares the runtime's epoll, so its deregistering
/// would leave the parent deaf.
pub(super) struct Watched<T: AsFd>(LeakedInChild<AsyncFd<Owner<T>>>);

impl<T: AsFd> Watched<T> {
    /// Has the current runtime watch `owner` for reading.
    pub(super) fn new(owner: T) -> Result<Self> {
        current_runtime()?;
        #[allow(
            deprecated,
            reason = "its successor is unsafe and only in the newest tokio; `Owner` keeps its rule"
        )]
        let register = || AsyncFd::with_interest(Owner(owner), Interest::READABLE);
        // tokio has no other way to say that a runtime lacks the driver.
        let fd = catch_unwind(AssertUnwindSafe(register)).map_err(|_| {
            Error::InvalidInput(
                "this needs a tokio runtime with the I/O driver; build it with enable_io".into(),
            )
        })?;
        Ok(Self(LeakedInChild::new(fd.during("add a descriptor to the tokio runtime")?)))
    }

    pub(super) fn get(&self) -> &T {
        &self.get_ref().0
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        &mut self.0.get_mut().0
    }

    pub(super) fn into_inner(self) -> Result<T> {
        Ok(self.0.into_inner()?.into_inner().0)
    }

    /// Fails with [`Error::Forked`] in a child.
    pub(super) fn check_process(&self) -> Result<()> {
        self.0.process().check()
    }
}

impl<T: AsFd> Deref for Watched<T> {
    type Target = AsyncFd<Owner<T>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
