//! The native part of `shmpipe.Condition`.

use pyo3::prelude::*;
use shmpipe::sync::{self, Handover};

use super::blocking::try_then_wait;
use super::pickling::shared_methods;
use crate::error::OrRaise;
use crate::wait::Block;

/// The waiters of a `Condition`, which adds the lock.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct Waiters(sync::Condition);

shared_methods! {
    Waiters shows key = key;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Condition::new().map(Self).or_raise()
    }

    /// Joins the waiters, calls `release`, and says whether a notification came in time.
    fn wait(&self, release: &Bound<'_, PyAny>, timeout: Option<f64>) -> PyResult<bool> {
        let waiter = self.0.enlist().or_raise()?;
        release.call0()?;
        try_then_wait(release.py(), Block(true), timeout, |slice| waiter.wait_timeout(slice), drop)?;
        Ok(waiter.finish())
    }

    fn notify(&self, count: usize) {
        self.0.notify(count);
    }
}
