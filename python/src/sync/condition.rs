//! The native part of `shmpipe.Condition`: all that takes or releases its lock.
//!
//! In Python code a signal handler could raise between any two steps, and leave the lock held.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::{PyAssertionError, PyRuntimeError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use shmpipe::sync::{self, Handover, Waiter};

use super::blocking::{is_ready, try_then_wait};
use super::pickling::shared_methods;
use crate::cached::{Cached, name};
use crate::error::OrRaise;
use crate::thread_exit::this_thread;
use crate::wait::Block;

/// How long an interrupted wait tries to get its lock back.
const RETAKE_SECONDS: f64 = 0.05;

/// The waiters of a `Condition`, which adds the lock.
#[pyclass(frozen, weakref, module = "shmpipe._native")]
pub struct Waiters(sync::Condition);

impl Waiters {
    fn around(inner: sync::Condition) -> Self {
        Self(inner)
    }
}

shared_methods! {
    Waiters shows key = key;

    #[new]
    fn new() -> PyResult<Self> {
        sync::Condition::new().map(Self).or_raise()
    }

    fn notify(&self, count: usize) {
        self.0.notify(count);
    }

    /// Joins the waiters, for a task.
    fn enlist(&self) -> PyResult<OwnedWaiter> {
        let condition = Arc::new(self.0.clone());
        // SAFETY: the condition stays in place until after the waiter is dropped, and the waiter never leaves.
        let waiter = unsafe { &*Arc::as_ptr(&condition) }.enlist().or_raise()?;
        let shared = SharedWaiter { waiter: Some(waiter), is_used: AtomicBool::new(false), _condition: condition };
        Ok(OwnedWaiter(Mutex::new(Some(Arc::new(shared)))))
    }
}

/// A task's place among the waiters. It is locked only while attached.
#[pyclass(frozen, name = "Waiter", module = "shmpipe._native")]
pub struct OwnedWaiter(Mutex<Option<Arc<SharedWaiter>>>);

/// A thread may be waiting on it when the task leaves.
struct SharedWaiter {
    waiter: Option<Waiter<'static>>,
    /// Whether the task acted on its notification. Relaxed: the `Arc` orders it before the drop.
    is_used: AtomicBool,
    _condition: Arc<sync::Condition>,
}

impl Drop for SharedWaiter {
    fn drop(&mut self) {
        // Dropped unfinished, it passes its notification on.
        self.waiter.take().filter(|_| self.is_used.load(Relaxed)).map(Waiter::finish);
    }
}

#[pymethods]
impl OwnedWaiter {
    /// Whether a notification has come, or does within `seconds`. True once the task has left.
    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        let shared = locked(&self.0).clone();
        let Some(waiter) = shared.as_ref().and_then(|shared| shared.waiter.as_ref()) else { return Ok(true) };
        is_ready(py, seconds, |slice| waiter.wait_timeout(slice))
    }

    fn leave(&self, was_notified: bool) {
        let shared = locked(&self.0).take();
        shared.inspect(|shared| shared.is_used.store(was_notified, Relaxed));
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct Condition {
    parts: Cached<(Py<PyAny>, Py<Waiters>)>,
    /// For each thread, how many releases it will make of a lock that an interrupted wait could not get
    /// back. It is locked only while attached.
    skipped_releases: Mutex<HashMap<usize, u64>>,
}

impl Condition {
    fn parts(&self, py: Python<'_>) -> PyResult<&(Py<PyAny>, Py<Waiters>)> {
        self.parts.get(py).ok_or_else(|| PyRuntimeError::new_err("Condition.__init__ was not called"))
    }

    fn take_lock(&self, py: Python<'_>, block: bool, timeout: Option<f64>) -> PyResult<bool> {
        let (lock, acquire) = (self.parts(py)?.0.bind(py), name!(py, "acquire"));
        match (block, timeout) {
            (true, None) => lock.call_method0(acquire)?.is_truthy(),
            arguments => lock.call_method1(acquire, arguments)?.is_truthy(),
        }
    }

    fn release_lock(&self, py: Python<'_>) -> PyResult<()> {
        self.parts(py)?.0.call_method0(py, name!(py, "release")).map(drop)
    }

    fn set_skipped_releases(&self, count: u64) {
        match (locked(&self.skipped_releases), count) {
            (mut skipped, 0) => skipped.remove(&this_thread()),
            (mut skipped, _) => skipped.insert(this_thread(), count),
        };
    }
}

#[pymethods]
impl Condition {
    /// The arguments are for `__init__`.
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self { parts: Cached::new(), skipped_releases: Mutex::default() }
    }

    fn _bind(&self, py: Python<'_>, lock: Py<PyAny>, waiters: Py<Waiters>) {
        self.parts.set(py, (lock, waiters));
    }

    /// Takes the lock, and says whether it did.
    #[pyo3(signature = (block = Block(true), timeout = None), text_signature = "($self, block=True, timeout=None)")]
    fn acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        self.take_lock(py, block.0, timeout).inspect(|_| self.set_skipped_releases(0))
    }

    /// Releases the lock.
    fn release(&self, py: Python<'_>) -> PyResult<()> {
        let skipped = locked(&self.skipped_releases).get(&this_thread()).copied();
        match skipped {
            Some(count) => self.set_skipped_releases(count - 1),
            None => self.release_lock(py)?,
        }
        Ok(())
    }

    #[pyo3(signature = (block = Block(true), timeout = None), text_signature = "($self, block=True, timeout=None)")]
    fn __enter__(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        self.acquire(py, block, timeout)
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python<'_>, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.release(py)
    }

    /// Releases the lock, waits for a notification, and takes the lock again. False on a timeout.
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let (lock, waiters) = self.parts(py)?;
        let mut missing: u64 = lock.call_method0(py, name!(py, "_depth"))?.extract(py)?;
        if missing == 0 {
            return Err(PyAssertionError::new_err("must acquire() condition before using wait()"));
        }
        let waiter = waiters.get().0.enlist().or_raise()?;
        (0..missing).try_for_each(|_| self.release_lock(py))?;
        let waited = try_then_wait(py, Block(true), timeout, |slice| waiter.wait_timeout(slice), drop);
        let notified = waited.map(|_| waiter.finish());
        let mut retake = || -> PyResult<()> {
            while missing > 0 && self.take_lock(py, true, notified.is_err().then_some(RETAKE_SECONDS))? {
                missing -= 1;
            }
            Ok(())
        };
        let retaken = retake();
        self.set_skipped_releases(missing);
        retaken.and(notified)
    }
}
