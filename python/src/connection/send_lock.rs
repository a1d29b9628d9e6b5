//! Processes that send on one end of a pipe take turns, as the ring has one producer at a time.
//!
//! The lock passes on if its holder is killed, and the next sender then aborts any unfinished message.

use std::mem;
use std::process;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use pyo3::prelude::*;
use shmpipe::Error;
use shmpipe::sync::{Lock, LockGuard};

use super::errors::closed;
use crate::error::exception;
use crate::wait;

pub struct SendLock {
    pub lock: Lock,
    /// Set while an asyncio send is under way. It is locked only while attached.
    by_task: Mutex<Weak<HeldSendLock>>,
}

impl SendLock {
    pub fn new(lock: Lock) -> Self {
        Self { lock, by_task: Mutex::default() }
    }

    /// Waits for the lock, unless the connection closes meanwhile.
    #[inline]
    pub fn acquire(&self, py: Python<'_>, is_closed: &AtomicBool) -> PyResult<SendGuard<'_>> {
        if let Ok(_guard) = self.lock.lock_timeout(Duration::ZERO) {
            return Ok(SendGuard::Own { _guard });
        }
        // Waiting for a task to release it would stall the loop that runs the task.
        if let Some(_held) = self.held_by_task() {
            return Ok(SendGuard::Task { _held });
        }
        // Relaxed: the flag guards no other memory.
        let attempt =
            |slice| if is_closed.load(Relaxed) { Ok(None) } else { self.lock.lock_timeout(slice).map(Some) };
        Ok(SendGuard::Own { _guard: wait::in_slices(py, None, attempt)?.flatten().ok_or_else(closed)? })
    }

    /// Takes the lock for a task, until the result is dropped. `None` if it is another's.
    pub fn try_hold(&self) -> PyResult<Option<Arc<HeldSendLock>>> {
        match self.lock.try_lock() {
            Ok(guard) => mem::forget(guard),
            Err(Error::WouldBlock) => return Ok(self.held_by_task()),
            Err(error) => return Err(exception(error)),
        }
        let held = Arc::new(HeldSendLock { lock: self.lock.clone(), process: process::id() });
        *self.by_task() = Arc::downgrade(&held);
        Ok(Some(held))
    }

    fn held_by_task(&self) -> Option<Arc<HeldSendLock>> {
        self.by_task().upgrade().filter(|held| held.process == process::id())
    }

    fn by_task(&self) -> MutexGuard<'_, Weak<HeldSendLock>> {
        self.by_task.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub enum SendGuard<'a> {
    Own { _guard: LockGuard<'a> },
    Task { _held: Arc<HeldSendLock> },
}

pub struct HeldSendLock {
    lock: Lock,
    process: u32,
}

impl Drop for HeldSendLock {
    fn drop(&mut self) {
        if self.process == process::id() {
            self.lock.force_unlock();
        }
    }
}
