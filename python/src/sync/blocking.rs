//! The waits that every class here makes.

use std::time::Duration;

use pyo3::prelude::*;
use shmpipe::Error;
use shmpipe::sync::Watch;

use crate::error::OrRaise;
use crate::wait::{self, Block};

/// Makes `attempt` with the GIL held and no wait, and only if that fails, in_slices. A signal that came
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
        Err(Error::TimedOut) if block.0 => {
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
