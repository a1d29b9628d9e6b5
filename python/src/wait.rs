//! Waits that release the GIL and answer Ctrl-C.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use shmpipe::Error;

use crate::error::exception;

/// The longest that a thread goes without running signal handlers.
pub const SLICE: Duration = Duration::from_millis(100);

/// A timeout in seconds as `multiprocessing` reads it: `None` is for ever, and a negative one is zero.
pub fn timeout(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    match seconds {
        Some(seconds) if seconds.is_nan() => Err(PyValueError::new_err("a timeout cannot be NaN")),
        Some(seconds) => Ok(Duration::try_from_secs_f64(seconds.max(0.0)).ok()),
        None => Ok(None),
    }
}

/// The `block` argument, which `multiprocessing` reads as any truth value.
pub struct Block(pub bool);

impl FromPyObject<'_, '_> for Block {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        value.is_truthy().map(Self)
    }
}

impl Block {
    pub fn timeout(&self, seconds: Option<f64>) -> PyResult<Option<Duration>> {
        if self.0 { timeout(seconds) } else { Ok(Some(Duration::ZERO)) }
    }
}

/// Calls `attempt` without the GIL, with one slice of `timeout` after another, for as long as it fails
/// with `TimedOut`. Signal handlers run between slices. `None` means that the time ran out.
#[inline]
pub fn in_slices<T: Send>(
    py: Python<'_>,
    timeout: Option<Duration>,
    mut attempt: impl FnMut(Duration) -> shmpipe::Result<T> + Send,
) -> PyResult<Option<T>> {
    let start = timeout.filter(|&timeout| timeout > SLICE).map(|_| Instant::now());
    let mut left = timeout.unwrap_or(Duration::MAX);
    loop {
        match py.detach(|| attempt(left.min(SLICE))) {
            Ok(value) => return Ok(Some(value)),
            Err(Error::TimedOut) => py.check_signals()?,
            Err(error) => return Err(exception(error)),
        }
        if left <= SLICE {
            return Ok(None);
        }
        if let Some((timeout, start)) = timeout.zip(start) {
            left = timeout.saturating_sub(start.elapsed());
        }
    }
}

thread_local! {
    /// Ends this thread's current [`interruptible`] call when it is set.
    static STOP: Cell<Option<Arc<AtomicBool>>> = const { Cell::new(None) };
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Runs a blocking call of a context whose interrupt check is [`must_stop`], without the GIL. Unlike
/// [`in_slices`] it does not start again after a signal, so it suits a send that is under way.
///
/// The outer error is a signal handler's. The inner one is `Interrupted` if `stop` was set.
#[inline]
pub fn interruptible<T: Send>(
    py: Python<'_>,
    stop: Option<Arc<AtomicBool>>,
    call: impl FnOnce() -> shmpipe::Result<T> + Send,
) -> PyResult<shmpipe::Result<T>> {
    let outer = STOP.replace(stop);
    let result = py.detach(call);
    STOP.set(outer);
    match result {
        Err(Error::Interrupted) => RAISED.take().map_or(Ok(result), Err),
        _ => Ok(result),
    }
}

/// Runs signal handlers, and says whether the wait in [`interruptible`] must end.
pub fn must_stop() -> bool {
    if let Some(Err(raised)) = Python::try_attach(|py| py.check_signals()) {
        RAISED.set(Some(raised));
        return true;
    }
    let stop = STOP.take();
    // Relaxed: the flag guards no other memory.
    let stopped = stop.as_ref().is_some_and(|stop| stop.load(Relaxed));
    STOP.set(stop);
    stopped
}
