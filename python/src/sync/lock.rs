//! Plain and reentrant locks.

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pyo3::exceptions::PyAssertionError;
use pyo3::prelude::*;
use shmpipe::sync;

use super::blocking::{is_ready, try_then_wait};
use super::fast_methods::Acquirable;
use super::holder_died::warn_holder_died;
use super::pickling::shared_methods;
use crate::error::OrRaise;
use crate::thread_exit::this_thread;
use crate::wait::Block;

/// A lock between threads and processes. If its holder dies, the next taker gets it, with a warning.
#[pyclass(frozen, weakref, module = "shmpipe")]
pub struct Lock(
    pub sync::Lock,
    /// The thread that last took it through this object. Relaxed: a thread looks only for its own number.
    AtomicUsize,
);

impl Lock {
    pub fn around(inner: sync::Lock) -> Self {
        Self(inner, AtomicUsize::new(0))
    }

    /// Says whether the last holder died.
    #[inline]
    fn attempt(&self, timeout: Duration) -> shmpipe::Result<bool> {
        let guard = ManuallyDrop::new(self.0.lock_timeout(timeout)?);
        self.1.store(this_thread(), Relaxed);
        Ok(guard.holder_died())
    }
}

impl Acquirable for Lock {
    #[inline]
    fn try_acquire(&self) -> Option<bool> {
        self.attempt(Duration::ZERO).ok()
    }

    #[inline]
    fn release(&self) -> bool {
        self.0.force_unlock()
    }
}

shared_methods! {
    Lock shows locked = is_locked;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Lock::new().map(Self::around).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        take_lock(py, block, timeout, |slice| self.attempt(slice), || self.0.force_unlock())
    }

    /// Whether a living process holds the lock.
    fn locked(&self) -> bool {
        self.0.is_locked()
    }

    fn _depth(&self) -> u64 {
        self.0.is_held_by_this_process().into()
    }

    fn _is_held_by_this_process(&self) -> bool {
        self.0.is_held_by_this_process()
    }

    fn _is_held_by_this_thread(&self) -> bool {
        self.0.is_held_by_this_process() && self.1.load(Relaxed) == this_thread()
    }

    fn _leave_locked(&self) -> bool {
        self.0.leave_locked()
    }

    fn _is_ready(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        is_ready(py, seconds, |slice| self.0.wait_until_free(slice))
    }
}

/// A lock that the thread which holds it can take again.
#[pyclass(frozen, weakref, module = "shmpipe")]
pub struct RLock(
    sync::RLock,
    /// The asyncio task that holds it, or zero. Relaxed: only the holder acts on it, so the lock orders it.
    AtomicUsize,
);

impl RLock {
    fn around(inner: sync::RLock) -> Self {
        Self(inner, AtomicUsize::new(0))
    }
}

impl Acquirable for RLock {
    #[inline]
    fn try_acquire(&self) -> Option<bool> {
        Some(ManuallyDrop::new(self.0.lock_timeout(Duration::ZERO).ok()?).holder_died())
    }

    #[inline]
    fn release(&self) -> bool {
        if self.1.load(Relaxed) != 0 && self.0.depth() == 1 {
            self.1.store(0, Relaxed);
        }
        self.0.unlock()
    }

    fn refusal() -> PyErr {
        PyAssertionError::new_err("attempt to release recursive lock not owned by thread")
    }
}

shared_methods! {
    RLock shows locked = is_locked;

    #[new]
    fn new() -> PyResult<Self> {
        sync::RLock::new().map(Self::around).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        let attempt = |slice| Ok(ManuallyDrop::new(self.0.lock_timeout(slice)?).holder_died());
        take_lock(py, block, timeout, attempt, || Acquirable::release(self))
    }

    /// Whether a living process holds the lock.
    fn locked(&self) -> bool {
        self.0.is_locked()
    }

    fn _depth(&self) -> u64 {
        self.0.depth()
    }

    fn _is_held_by_this_process(&self) -> bool {
        self.0.is_held_by_this_process()
    }

    fn _is_held_by_this_thread(&self) -> bool {
        self.0.depth() > 0
    }

    fn _leave_locked(&self) -> bool {
        self.0.leave_locked()
    }

    fn _is_ready(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        is_ready(py, seconds, |slice| self.0.wait_until_free(slice))
    }

    /// As `acquire`, for a task. It fails while another task of this thread holds the lock.
    fn _acquire_as(&self, py: Python<'_>, task: usize, seconds: f64) -> PyResult<bool> {
        let is_held = self.0.depth() > 0;
        if is_held && ![0, task].contains(&self.1.load(Relaxed)) || !self._acquire(py, Block(true), Some(seconds))? {
            return Ok(false);
        }
        if !is_held {
            self.1.store(task, Relaxed);
        }
        Ok(true)
    }
}

/// Takes a lock of either kind. `attempt` says whether the last holder died.
fn take_lock(
    py: Python<'_>,
    block: Block,
    seconds: Option<f64>,
    attempt: impl Fn(Duration) -> shmpipe::Result<bool> + Send,
    release: impl Fn() -> bool,
) -> PyResult<bool> {
    let undo = |holder_died: bool| {
        if !holder_died || warn_holder_died(py, &release).is_ok() {
            release();
        }
    };
    let taken = try_then_wait(py, block, seconds, attempt, undo)?;
    if taken == Some(true) {
        warn_holder_died(py, release)?;
    }
    Ok(taken.is_some())
}
