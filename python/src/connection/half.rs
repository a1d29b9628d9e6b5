//! One direction of a connection, used by one thread at a time, with a descriptor once that is needed.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use shmpipe::{Error, mio};

use crate::thread_exit::{self, this_thread};
use crate::wait::Slices;

/// A blocking half, and its twin for event loops.
pub trait Direction: Sized {
    type Watched: AsFd;

    fn watch(self) -> Result<Self::Watched, (Error, Self)>;
    fn unwatch(watched: Self::Watched) -> Self;
    fn within(watched: &mut Self::Watched) -> &mut Self;
}

macro_rules! direction {
    ($half:ident) => {
        impl Direction for shmpipe::$half {
            type Watched = mio::$half;

            fn watch(self) -> Result<Self::Watched, (Error, Self)> {
                mio::$half::from_blocking_or_return(self)
            }

            fn unwatch(watched: Self::Watched) -> Self {
                watched.into_blocking()
            }

            fn within(watched: &mut Self::Watched) -> &mut Self {
                watched.as_blocking()
            }
        }
    };
}

direction!(Sender);
direction!(Receiver);

enum State<T: Direction> {
    Blocking(T),
    Watched(T::Watched),
    /// Between two states, and while the connection is dropped.
    Taken,
}

impl<T: Direction> State<T> {
    fn take(&mut self) -> Option<T> {
        match std::mem::replace(self, Self::Taken) {
            Self::Blocking(half) => Some(half),
            Self::Watched(watched) => Some(T::unwatch(watched)),
            Self::Taken => None,
        }
    }
}

pub struct Half<T: Direction> {
    state: Mutex<State<T>>,
    /// The thread that has it locked. Relaxed: a thread only compares it with itself.
    holder: AtomicUsize,
}

impl<T: Direction> Half<T> {
    pub fn new(half: T) -> Self {
        Self { state: Mutex::new(State::Blocking(half)), holder: AtomicUsize::new(0) }
    }

    pub fn take(&mut self) -> Option<T> {
        self.state.get_mut().unwrap_or_else(PoisonError::into_inner).take()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<HalfGuard<'_, T>> {
        let state = match self.state.try_lock() {
            Ok(state) => state,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        self.holder.store(this_thread(), Relaxed);
        Some(HalfGuard { state, holder: &self.holder })
    }

    #[inline]
    pub fn lock(&self, py: Python<'_>) -> PyResult<HalfGuard<'_, T>> {
        self.try_lock().map_or_else(|| self.lock_contended(py), Ok)
    }

    /// It polls, since a sleep on the mutex would not answer signals.
    #[cold]
    fn lock_contended(&self, py: Python<'_>) -> PyResult<HalfGuard<'_, T>> {
        let mut slices = Slices::new(py, None)?;
        if self.holder.load(Relaxed) == this_thread() && !slices.is_cooperative() {
            return Err(PyRuntimeError::new_err(
                "reentrant call on a connection that this thread is waiting on",
            ));
        }
        loop {
            slices.sleep()?;
            if let Some(guard) = self.try_lock() {
                return Ok(guard);
            }
            if thread_exit::python_has_ended() && slices.elapsed() > Duration::from_secs(1) {
                return Err(PyRuntimeError::new_err(
                    "a daemon thread was using the connection when Python ended",
                ));
            }
        }
    }
}

/// A call that releases the GIL drops this before it takes the GIL back. A daemon thread never gets that
/// far once Python has ended, and a finalizer may still want the half.
pub struct HalfGuard<'a, T: Direction> {
    state: MutexGuard<'a, State<T>>,
    holder: &'a AtomicUsize,
}

// SAFETY: it only moves into the closures of `Python::detach`, which run on the same thread.
unsafe impl<T: Direction + Send> Send for HalfGuard<'_, T> {}

impl<T: Direction> Drop for HalfGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.holder.store(0, Relaxed);
    }
}

impl<T: Direction> HalfGuard<'_, T> {
    #[inline]
    pub fn blocking(&mut self) -> &mut T {
        match &mut *self.state {
            State::Blocking(half) => half,
            State::Watched(watched) => T::within(watched),
            State::Taken => unreachable!("a half is taken only while nobody can lock it"),
        }
    }

    /// The half for an event loop, and its descriptor, which is made on the first call.
    pub fn watched(&mut self) -> shmpipe::Result<(&mut T::Watched, RawFd)> {
        if !matches!(*self.state, State::Watched(_)) {
            match self.state.take().map(T::watch) {
                Some(Ok(watched)) => *self.state = State::Watched(watched),
                Some(Err((error, half))) => {
                    *self.state = State::Blocking(half);
                    return Err(error);
                }
                None => {}
            }
        }
        let State::Watched(watched) = &mut *self.state else {
            unreachable!("a half is taken only while nobody can lock it")
        };
        let number = watched.as_fd().as_raw_fd();
        Ok((watched, number))
    }

    /// Closes the descriptor, if there is one.
    pub fn unwatch(&mut self) {
        if let Some(half) = self.state.take() {
            *self.state = State::Blocking(half);
        }
    }
}
