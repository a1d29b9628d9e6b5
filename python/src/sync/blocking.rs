//! The waits that every class here makes.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use shmpipe::Error;
use shmpipe::sync::Watch;

use crate::error::OrRaise;
use crate::wait::{self, Block};

/// Makes `attempt` with the GIL held and no wait, and only if that fails, in slices. A signal that came
/// during the wait is raised here, after `undo`: raised on return, it would leave a lock with no owner.
#[inline]
pub fn try_then_wait<T: Send>(
    py: Python<'_>,
    block: Block,
    seconds: Option<f64>,
    attempt: impl Fn(Duration) -> shmpipe::Result<T> + Send,
    undo: impl FnOnce(T),
) -> PyResult<Option<T>> {
    match attempt(Duration::ZERO) {
        Err(Error::TimedOut) if block.0 && seconds != Some(0.0) => {
            let Some(outcome) = wait::in_slices(py, wait::timeout(seconds)?, attempt)? else {
                return Ok(None);
            };
            match py.check_signals() {
                Ok(()) => Ok(Some(outcome)),
                Err(raised) => {
                    undo(outcome);
                    Err(raised)
                }
            }
        }
        Err(Error::TimedOut) => Ok(None),
        result => result.map(Some).or_raise(),
    }
}

pub fn wait_on(py: Python<'_>, watch: &Watch<'_>, seconds: Option<f64>) -> PyResult<bool> {
    Ok(try_then_wait(py, Block(true), seconds, |slice| watch.wait_timeout(slice), drop)?.is_some())
}

/// For the thread that watches on a task's behalf: whether `wait`, which takes nothing, ends in time.
pub fn is_ready(
    py: Python<'_>,
    seconds: f64,
    wait: impl FnMut(Duration) -> shmpipe::Result<()> + Send,
) -> PyResult<bool> {
    Ok(wait::in_slices(py, wait::timeout(Some(seconds))?, wait)?.is_some())
}

/// A [`Watch`] that lasts from one step of a task to the next.
#[pyclass(frozen, name = "Watch", module = "shmpipe._native")]
pub struct OwnedWatch {
    /// It borrows from the next field, and so is dropped first.
    watch: Watch<'static>,
    _owner: Arc<dyn Send + Sync>,
}

impl OwnedWatch {
    pub fn new<T: Send + Sync + 'static>(owner: T, watch: impl for<'a> FnOnce(&'a T) -> Watch<'a>) -> Self {
        let owner = Arc::new(owner);
        // SAFETY: the owner stays in place until after the watch is dropped, and the watch never leaves.
        Self { watch: watch(unsafe { &*Arc::as_ptr(&owner) }), _owner: owner }
    }
}

#[pymethods]
impl OwnedWatch {
    /// Whether it has happened since the watch was made, or does within `seconds`.
    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        wait_on(py, &self.watch, Some(seconds))
    }
}
