//! One direction of a connection, lent to one thread at a time, with a descriptor once that is needed.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use shmpipe::{Error, mio};

use crate::error::exception;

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
    /// Relaxed: the GIL orders it.
    borrower: AtomicUsize,
}

impl<T: Direction> Half<T> {
    pub fn new(half: T) -> Self {
        Self { state: Mutex::new(State::Blocking(half)), borrower: AtomicUsize::new(0) }
    }

    pub fn take(&mut self) -> Option<T> {
        self.state.get_mut().unwrap_or_else(PoisonError::into_inner).take()
    }

    #[inline]
    pub fn try_lock(&self) -> Option<HalfGuard<'_, T>> {
        let guard = match self.state.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        self.borrower.store(this_thread(), Relaxed);
        Some(HalfGuard(guard))
    }

    #[inline]
    pub fn lock(&self, py: Python<'_>) -> PyResult<HalfGuard<'_, T>> {
        loop {
            if let Some(guard) = self.lock_within(py, &mut { Duration::MAX })? {
                return Ok(guard);
            }
        }
    }

    /// Waits for the half, and takes the time that passed off `timeout`. `None` if that ran out.
    #[inline]
    pub fn lock_within(&self, py: Python<'_>, timeout: &mut Duration) -> PyResult<Option<HalfGuard<'_, T>>> {
        self.try_lock().map_or_else(|| self.lock_contended(py, timeout), |guard| Ok(Some(guard)))
    }

    /// It naps rather than sleep on the mutex, which could neither time out nor answer signals.
    #[cold]
    fn lock_contended(&self, py: Python<'_>, timeout: &mut Duration) -> PyResult<Option<HalfGuard<'_, T>>> {
        const SHORTEST_NAP: Duration = Duration::from_micros(20);
        const LONGEST_NAP: Duration = Duration::from_millis(10);
        if self.borrower.load(Relaxed) == this_thread() {
            return Err(PyRuntimeError::new_err(
                "reentrant call on a connection that this thread is waiting on",
            ));
        }
        let (start, whole) = (Instant::now(), *timeout);
        while !timeout.is_zero() {
            let nap = (start.elapsed() / 2).clamp(SHORTEST_NAP, LONGEST_NAP).min(*timeout);
            py.detach(|| std::thread::sleep(nap));
            py.check_signals()?;
            *timeout = whole.saturating_sub(start.elapsed());
            if let Some(guard) = self.try_lock() {
                return Ok(Some(guard));
            }
        }
        Ok(None)
    }
}

#[inline]
fn this_thread() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::pthread_self() as usize }
}

pub struct HalfGuard<'a, T: Direction>(MutexGuard<'a, State<T>>);

impl<T: Direction> HalfGuard<'_, T> {
    #[inline]
    pub fn blocking(&mut self) -> &mut T {
        match &mut *self.0 {
            State::Blocking(half) => half,
            State::Watched(watched) => T::within(watched),
            State::Taken => unreachable!("a half is taken only while nobody can borrow it"),
        }
    }

    /// The half for an event loop, and its descriptor, which is made on the first call.
    pub fn watched(&mut self) -> PyResult<(&mut T::Watched, RawFd)> {
        if !matches!(*self.0, State::Watched(_)) {
            match self.0.take().map(T::watch) {
                Some(Ok(watched)) => *self.0 = State::Watched(watched),
                Some(Err((error, half))) => {
                    *self.0 = State::Blocking(half);
                    return Err(exception(error));
                }
                None => {}
            }
        }
        let State::Watched(watched) = &mut *self.0 else {
            unreachable!("a half is taken only while nobody can borrow it")
        };
        let number = watched.as_fd().as_raw_fd();
        Ok((watched, number))
    }

    /// Closes the descriptor, if there is one.
    pub fn unwatch(&mut self) {
        if let Some(half) = self.0.take() {
            *self.0 = State::Blocking(half);
        }
    }
}
