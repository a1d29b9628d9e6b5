//! Processes that send on one end of a pipe take turns, as the ring has one producer at a time.
//!
//! A turn passes on if its process is killed, and the next sender then aborts any unfinished message.

use std::mem;
use std::process;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use pyo3::prelude::*;
use shmpipe::Error;
use shmpipe::sync::Lock;

use super::errors::closed;
use crate::error::exception;
use crate::wait;

pub struct SendLock {
    pub lock: Lock,
    /// The turn of an asyncio send that is under way. It is locked only with the GIL held.
    lasting: Mutex<Weak<HeldSendLock>>,
}

impl SendLock {
    pub fn new(lock: Lock) -> Self {
        Self { lock, lasting: Mutex::default() }
    }

    /// Waits for a turn, unless the connection closes meanwhile, and calls `send` in it.
    #[inline]
    pub fn during<T>(
        &self,
        py: Python<'_>,
        is_closed: &AtomicBool,
        send: impl FnOnce() -> PyResult<T>,
    ) -> PyResult<T> {
        if let Ok(_turn) = self.lock.lock_timeout(Duration::ZERO) {
            return send();
        }
        // Waiting for a task's turn to end would stall the loop that runs the task.
        if let Some(_turn) = self.current() {
            return send();
        }
        // Relaxed: the flag guards no other memory.
        while !is_closed.load(Relaxed) {
            if let Some(_turn) =
                wait::in_slices(py, Some(wait::SLICE), |slice| self.lock.lock_timeout(slice))?
            {
                return send();
            }
        }
        Err(closed())
    }

    /// A turn that lasts until it is dropped, or `None` if it is another's.
    pub fn try_lasting(&self) -> PyResult<Option<Arc<HeldSendLock>>> {
        match self.lock.try_lock() {
            Ok(guard) => mem::forget(guard),
            Err(Error::WouldBlock) => return Ok(self.current()),
            Err(error) => return Err(exception(error)),
        }
        let turn = Arc::new(HeldSendLock { lock: self.lock.clone(), process: process::id() });
        *self.lasting() = Arc::downgrade(&turn);
        Ok(Some(turn))
    }

    fn current(&self) -> Option<Arc<HeldSendLock>> {
        self.lasting().upgrade().filter(|turn| turn.process == process::id())
    }

    fn lasting(&self) -> MutexGuard<'_, Weak<HeldSendLock>> {
        self.lasting.lock().unwrap_or_else(PoisonError::into_inner)
    }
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
