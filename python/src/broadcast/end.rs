//! What a publisher and a subscriber share: one thread at a time, a close from any, and waits with no timer.

use std::os::fd::{AsFd, BorrowedFd};
use std::process;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::prelude::*;
use shmpipe::{Context, ContextBuilder, Error, Result};

use crate::connection::context::allow_users;
use crate::connection::errors::closed;
use crate::connection::half::{Direction, Half, HalfGuard};
use crate::error::exception;
use crate::wait::{self, Slices};

/// A sleep ends only for news or a signal, and then asks [`wait::must_stop`].
pub fn context(users: &Bound<'_, PyAny>) -> PyResult<ContextBuilder> {
    allow_users(Context::builder().interrupt(wait::must_stop).check_interval(Duration::MAX), users)
}

/// A publisher or a subscriber. It has its own descriptor, so it needs no twin for event loops.
pub struct Plain<T>(pub T);

pub enum NoTwin {}

impl AsFd for NoTwin {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match *self {}
    }
}

impl<T> Direction for Plain<T> {
    type Watched = NoTwin;

    fn watch(self) -> Result<NoTwin, (Error, Self)> {
        Err((Error::InvalidInput("a broadcast has its own descriptors".into()), self))
    }

    fn unwatch(twin: NoTwin) -> Self {
        match twin {}
    }

    fn within(twin: &mut NoTwin) -> &mut Self {
        match *twin {}
    }
}

pub type Guard<'a, T> = HalfGuard<'a, Plain<T>>;

pub struct End<T> {
    /// `None` once closed. It is locked only while attached, and never across a wait.
    slot: Mutex<Option<Arc<Half<Plain<T>>>>>,
    process: u32,
}

impl<T> End<T> {
    pub fn new(inner: T) -> Self {
        Self { slot: Mutex::new(Some(Arc::new(Half::new(Plain(inner))))), process: process::id() }
    }

    fn slot(&self) -> MutexGuard<'_, Option<Arc<Half<Plain<T>>>>> {
        self.slot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn open(&self) -> PyResult<Arc<Half<Plain<T>>>> {
        self.slot().clone().ok_or_else(closed)
    }

    pub fn is_closed(&self) -> bool {
        self.slot().is_none()
    }

    /// The last call that is still under way drops it.
    pub fn close(&self) {
        let _half = self.slot().take();
    }

    /// `None` if another thread has it.
    #[inline]
    pub fn try_lock<'a>(&self, half: &'a Half<Plain<T>>) -> PyResult<Option<Guard<'a, T>>> {
        match half.try_lock() {
            // That thread is the parent's.
            None if self.process != process::id() => Err(exception(Error::Forked)),
            guard => Ok(guard),
        }
    }

    #[inline]
    pub fn lock<'a>(&self, py: Python<'_>, half: &'a Half<Plain<T>>) -> PyResult<Guard<'a, T>> {
        self.try_lock(half)?.map_or_else(|| half.lock(py), Ok)
    }

    /// The exception for `error`, unless that is only the effect of a close from another thread.
    #[cold]
    pub fn failure(&self, error: Error, convert: impl FnOnce(Error) -> PyErr) -> PyErr {
        if self.is_closed() { closed() } else { convert(error) }
    }
}

/// Repeats `attempt` with the time that it may block, while it fails with `TimedOut` or `Interrupted`; or with
/// `WouldBlock`, which says that another thread is in the way. The outer error is a signal handler's.
///
/// The first slices are short, in case a signal came during the spin. After them nothing wakes an idle thread.
pub fn sleeping<T>(
    py: Python<'_>,
    timeout: Option<Duration>,
    mut attempt: impl FnMut(Duration) -> PyResult<Result<T>>,
) -> PyResult<Result<T>> {
    let mut slices = Slices::new(py, timeout)?;
    loop {
        let slice = if slices.is_long() { slices.left() } else { slices.next() };
        let has_time = match slices.run(slice, |slice, _| attempt(slice))? {
            Err(Error::TimedOut | Error::Interrupted) => slices.pause()?,
            Err(Error::WouldBlock) => slices.sleep()?,
            outcome => return Ok(outcome),
        };
        if !has_time {
            return Ok(Err(Error::TimedOut));
        }
    }
}
