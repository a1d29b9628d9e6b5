//! Descriptors that the runtime watches.

use std::mem;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::Handle;

use crate::error::{During, Error, Result};
use crate::sys::process::fork::Process;

pub(super) const WAIT_IN_RUNTIME: &str = "wait in the tokio runtime";
const TAKEN: &str = "it is taken only as its owner ends";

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

/// An `AsyncFd` that a forked child can drop without harm.
pub(super) struct Watched<T: AsFd> {
    fd: Option<AsyncFd<Owner<T>>>,
    process: Process,
}

impl<T: AsFd> Watched<T> {
    /// Has the current runtime watch `owner` for reading.
    pub(super) fn new(owner: T) -> Result<Self> {
        current_runtime()?;
        #[allow(
            deprecated,
            reason = "its successor is unsafe and only in the newest tokio; `Owner` keeps its rule"
        )]
        let fd = AsyncFd::with_interest(Owner(owner), Interest::READABLE);
        Ok(Self {
            fd: Some(fd.during("add a descriptor to the tokio runtime")?),
            process: Process::current(),
        })
    }

    pub(super) fn get(&self) -> &T {
        &self.get_ref().0
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        &mut self.fd.as_mut().expect(TAKEN).get_mut().0
    }

    pub(super) fn into_inner(mut self) -> Result<T> {
        self.process.check()?;
        Ok(self.fd.take().expect(TAKEN).into_inner().0)
    }
}

impl<T: AsFd> Deref for Watched<T> {
    type Target = AsyncFd<Owner<T>>;

    fn deref(&self) -> &Self::Target {
        self.fd.as_ref().expect(TAKEN)
    }
}

impl<T: AsFd> Drop for Watched<T> {
    fn drop(&mut self) {
        // The child shares the runtime's epoll, so its deregistering would leave the parent deaf.
        if !self.process.is_current() {
            mem::forget(self.fd.take());
        }
    }
}
