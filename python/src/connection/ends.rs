//! A connection's two halves, lent to one thread at a time.

use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyOSError, PyRuntimeError};
use pyo3::prelude::*;
use shmpipe::{Connection, Error, Receiver, Sender};

use super::context;
use crate::error::{OrRaise, exception};
use crate::{descriptor, wait};

/// Relaxed, as are all atomics here: the GIL orders them.
static FORKS: AtomicU32 = AtomicU32::new(0);

pub fn count_forks() {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler is a plain function, and Python never unloads an extension.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// A new connection, on its way into a `Connection` of whichever subclass.
#[pyclass(module = "shmpipe._native")]
pub struct Link(Option<Connection>);

impl Link {
    pub fn new(connection: Connection) -> Self {
        Self(Some(connection))
    }

    pub fn take(&mut self) -> PyResult<Ends> {
        self.0.take().map(Ends::new).ok_or_else(closed)
    }
}

#[pymethods]
impl Link {
    #[staticmethod]
    fn pair() -> PyResult<(Self, Self)> {
        context()?.pair().map(|(first, second)| (Self::new(first), Self::new(second))).or_raise()
    }

    /// Connects, or gives `None` if `block` is false and the listener's backlog is full.
    #[staticmethod]
    fn connect(py: Python<'_>, address: &str, block: bool) -> PyResult<Option<Self>> {
        let (context, timeout) = (context()?, if block { Duration::MAX } else { Duration::ZERO });
        match wait::interruptible(py, None, || context.connect_timeout(address, timeout))? {
            Ok(connection) => Ok(Some(Self::new(connection))),
            Err(Error::TimedOut) => Ok(None),
            // As a socket has it: a missing file is not found, and an unbound name refuses.
            Err(Error::NotFound(message)) if !address.starts_with('/') => {
                Err(PyOSError::new_err((libc::ECONNREFUSED, message)))
            }
            Err(error) => Err(exception(error)),
        }
    }

    #[staticmethod]
    fn adopt(descriptors: Vec<Bound<'_, PyAny>>) -> PyResult<Self> {
        let fds = descriptors.iter().map(descriptor::duplicate).collect::<PyResult<_>>()?;
        context()?.connection_from_fds(fds).map(Self::new).or_raise()
    }
}

pub fn closed() -> PyErr {
    PyOSError::new_err("handle is closed")
}

pub struct Ends {
    pub sender: Half<Sender>,
    pub receiver: Half<Receiver>,
    /// Ends the calls that are still waiting when the connection is closed.
    pub closed: Arc<AtomicBool>,
    /// The descriptors of an end of a pair, the socket first. An ordinary connection has none.
    pub portable: Vec<RawFd>,
    _copies: Vec<std::os::fd::OwnedFd>,
    forks: AtomicU32,
}

impl Ends {
    fn new(connection: Connection) -> Self {
        let _copies = connection.to_fds().unwrap_or_default();
        let portable = _copies.iter().map(AsRawFd::as_raw_fd).collect();
        let (sender, receiver) = connection.split();
        Self {
            sender: Half::new(sender),
            receiver: Half::new(receiver),
            closed: Arc::default(),
            portable,
            _copies,
            forks: AtomicU32::new(FORKS.load(Relaxed)),
        }
    }

    /// Whether a thread was in a call when this process was forked, and so will never give its half back.
    #[inline]
    pub fn is_stranded(&self) -> bool {
        let forks = FORKS.load(Relaxed);
        if self.forks.load(Relaxed) == forks {
            return false;
        }
        let stranded = self.sender.try_lend().is_none() || self.receiver.try_lend().is_none();
        if !stranded {
            self.forks.store(forks, Relaxed);
        }
        stranded
    }

    /// New halves in place of stranded ones.
    #[cold]
    pub fn reopen(&self) -> PyResult<Self> {
        if self.portable.is_empty() {
            return Err(exception(Error::Forked));
        }
        let fds =
            self.portable.iter().map(|&fd| descriptor::duplicate_number(fd)).collect::<Result<_, _>>()?;
        let reopened = context()?.connection_from_fds(fds).or_raise()?;
        self.abandon();
        Ok(Self::new(reopened))
    }

    /// Closes the socket of stranded halves, which cannot be dropped, so that the peer can see the end.
    pub fn abandon(&self) {
        if let [socket, inert, ..] = self.portable[..] {
            // SAFETY: both numbers belong to the halves, and are still open afterwards.
            unsafe { libc::dup3(inert, socket, libc::O_CLOEXEC) };
        }
    }
}

impl Drop for Ends {
    fn drop(&mut self) {
        // Dropped apart, each half would close its direction for every copy of a pair's end.
        if let (Some(sender), Some(receiver)) = (self.sender.take(), self.receiver.take()) {
            drop(Connection::unsplit(sender, receiver));
        }
    }
}

pub struct Half<T> {
    /// `None` only while the ends are dropped.
    half: Mutex<Option<T>>,
    borrower: AtomicUsize,
}

impl<T> Half<T> {
    fn new(half: T) -> Self {
        Self { half: Mutex::new(Some(half)), borrower: AtomicUsize::new(0) }
    }

    fn take(&mut self) -> Option<T> {
        self.half.get_mut().unwrap_or_else(PoisonError::into_inner).take()
    }

    #[inline]
    pub fn try_lend(&self) -> Option<Loan<'_, T>> {
        let guard = match self.half.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        self.borrower.store(this_thread(), Relaxed);
        Some(Loan(guard))
    }

    /// Waits for the half, and takes the time that passed off `timeout`. `None` if that ran out.
    #[inline]
    pub fn lend(&self, py: Python<'_>, timeout: &mut Duration) -> PyResult<Option<Loan<'_, T>>> {
        self.try_lend().map_or_else(|| self.lend_later(py, timeout), |loan| Ok(Some(loan)))
    }

    /// It naps rather than sleep on the mutex, which could neither time out nor answer signals.
    #[cold]
    fn lend_later(&self, py: Python<'_>, timeout: &mut Duration) -> PyResult<Option<Loan<'_, T>>> {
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
            if let Some(loan) = self.try_lend() {
                return Ok(Some(loan));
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

pub struct Loan<'a, T>(MutexGuard<'a, Option<T>>);

impl<T> Deref for Loan<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect("a half is taken only when nobody can borrow it")
    }
}

impl<T> DerefMut for Loan<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("a half is taken only when nobody can borrow it")
    }
}
