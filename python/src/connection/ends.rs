//! What a connection owns, and what becomes of it in a forked child.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};
use std::time::Duration;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use shmpipe::sync::Lock;
use shmpipe::{Connection, Error, Receiver, Sender};

use super::context::{context, context_for};
use super::errors::closed;
use super::half::{Half, HalfGuard};
use super::send_lock::SendLock;
use crate::cached::Cached;
use crate::descriptor::{self, FileId};
use crate::error::{OrRaise, exception};
use crate::thread_exit::this_thread;
use crate::{sync, wait};

/// Relaxed, as are all atomics here: none guards other memory.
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
pub struct NewConnection(Option<Ends>);

impl NewConnection {
    pub fn new(connection: Connection) -> Self {
        Self(Some(Ends::new(connection, None)))
    }

    fn portable(connection: Connection, send_lock: Lock) -> Self {
        Self(Some(Ends::new(connection, Some(send_lock))))
    }

    pub fn take(&mut self) -> PyResult<Ends> {
        self.0.take().ok_or_else(closed)
    }
}

#[pymethods]
impl NewConnection {
    #[staticmethod]
    fn pair(py: Python<'_>) -> PyResult<(Self, Self)> {
        let (first, second) = context(py)?.pair().or_raise()?;
        Ok((Self::portable(first, Lock::new().or_raise()?), Self::portable(second, Lock::new().or_raise()?)))
    }

    /// Connects, or gives `None` if `block` is false and the listener's backlog is full.
    #[staticmethod]
    fn connect(address: &str, block: bool, allow_users: &Bound<'_, PyAny>) -> PyResult<Option<Self>> {
        let (py, context) = (allow_users.py(), context_for(allow_users)?);
        let connect = |timeout| context.connect_timeout(address, timeout);
        match if block { wait::until_done(py, connect)? } else { py.detach(|| connect(Duration::ZERO)) } {
            Ok(connection) => Ok(Some(Self::new(connection))),
            Err(Error::TimedOut | Error::Interrupted) => Ok(None),
            // As a socket has it: a missing file is not found, and an unbound name refuses.
            Err(Error::NotFound(message)) if !address.starts_with('/') => {
                Err(PyOSError::new_err((libc::ECONNREFUSED, message)))
            }
            Err(error) => Err(exception(error)),
        }
    }

    #[staticmethod]
    fn adopt(py: Python<'_>, descriptors: Vec<Bound<'_, PyAny>>, send_lock: &sync::Lock) -> PyResult<Self> {
        let fds = descriptors.iter().map(descriptor::duplicate).collect::<PyResult<_>>()?;
        Ok(Self::portable(context(py)?.connection_from_fds(fds).or_raise()?, send_lock.0.clone()))
    }
}

pub struct Ends {
    pub sender: Half<Sender>,
    pub receiver: Half<Receiver>,
    /// Ends the calls that are still waiting when the connection is closed.
    pub closed: Arc<AtomicBool>,
    /// The descriptors of an end of a pair, the socket first, and which file that is.
    portable: Cached<Option<(FileId, Vec<RawFd>)>>,
    /// Only an end of a pair can have senders in several processes.
    pub send_lock: Option<SendLock>,
    /// The receiver's descriptor once it has been given out, and -1 until then.
    exposed: AtomicI32,
    /// A thread that needs the receiver for a moment, or zero. One that waits for a message lets it have that.
    wanted_by: AtomicUsize,
    forks: AtomicU32,
}

impl Ends {
    fn new(connection: Connection, send_lock: Option<Lock>) -> Self {
        let (sender, receiver) = connection.split();
        Self {
            sender: Half::new(sender),
            receiver: Half::new(receiver),
            closed: Arc::default(),
            portable: Cached::new(),
            send_lock: send_lock.map(SendLock::new),
            exposed: AtomicI32::new(-1),
            wanted_by: AtomicUsize::new(0),
            forks: AtomicU32::new(FORKS.load(Relaxed)),
        }
    }

    /// A descriptor that is readable while a message waits.
    pub fn expose(&self, py: Python<'_>) -> PyResult<RawFd> {
        if let descriptor @ 0.. = self.exposed.load(Relaxed) {
            return Ok(descriptor);
        }
        self.wanted_by.store(this_thread(), Relaxed);
        let guard = self.receiver.lock(py);
        self.wanted_by.store(0, Relaxed);
        let mut guard = guard?;
        let descriptor = guard.watched().or_raise()?.1;
        guard.blocking().set_takes_over(true);
        self.exposed.store(descriptor, Relaxed);
        self.rearm(&mut guard);
        Ok(descriptor)
    }

    #[inline]
    pub fn is_wanted_by_another_thread(&self) -> bool {
        let thread = self.wanted_by.load(Relaxed);
        thread != 0 && thread != this_thread()
    }

    pub fn is_of_a_pair(&self) -> bool {
        self.send_lock.is_some()
    }

    #[inline]
    pub fn is_exposed(&self) -> bool {
        self.exposed.load(Relaxed) >= 0
    }

    /// Call it before each use, since a half that is in use cannot be asked. An end that is only handed to a
    /// child by a fork and then closed is spared the system calls.
    #[inline]
    pub fn note_descriptors(&self, py: Python<'_>) {
        self.portable.get_or_init(py, || {
            let mut sender = self.sender.try_lock()?;
            let numbers: Vec<_> = sender.blocking().as_fds().ok()?.iter().map(AsRawFd::as_raw_fd).collect();
            Some((descriptor::file_id(*numbers.first()?)?, numbers))
        });
    }

    /// The descriptors of an end of a pair, unless the program has closed them, as a daemon does.
    pub fn portable(&self, py: Python<'_>) -> PyResult<&[RawFd]> {
        match self.portable.get(py) {
            _ if !self.is_of_a_pair() => Ok(&[]),
            Some(Some((socket, numbers))) if descriptor::file_id(numbers[0]) == Some(*socket) => Ok(numbers),
            _ => Err(descriptor::closed_by_the_program()),
        }
    }

    /// Follows each use of the receiver, which leaves its descriptor readable even if nothing waits.
    #[inline]
    pub fn rearm(&self, guard: &mut HalfGuard<'_, Receiver>) {
        if let Some(Ok((receiver, _))) = self.is_exposed().then(|| guard.watched()) {
            let _ = receiver.try_peek();
        }
    }

    /// Makes the ends fit for this process. False if a thread was in a call when this process was
    /// forked, and so has a half locked for ever.
    #[inline]
    pub fn catch_up_with_forks(&self) -> bool {
        let forks = FORKS.load(Relaxed);
        if self.forks.load(Relaxed) != forks {
            let (Some(mut sender), Some(mut receiver)) = (self.sender.try_lock(), self.receiver.try_lock())
            else {
                return false;
            };
            sender.unwatch();
            receiver.unwatch();
            self.exposed.store(-1, Relaxed);
            self.wanted_by.store(0, Relaxed);
            self.forks.store(forks, Relaxed);
        }
        true
    }

    /// New halves in place of ones that are locked for ever.
    #[cold]
    pub fn reopen(&self, py: Python<'_>) -> PyResult<Self> {
        let Some(send_lock) = &self.send_lock else { return Err(exception(Error::Forked)) };
        let fds = self
            .portable(py)?
            .iter()
            .map(|&fd| descriptor::duplicate_number(fd))
            .collect::<Result<_, _>>()?;
        let reopened = context(py)?.connection_from_fds(fds).or_raise()?;
        self.abandon(py);
        Ok(Self::new(reopened, Some(send_lock.lock.clone())))
    }

    /// Closes the socket of halves that are locked for ever, so that the peer can see the end.
    pub fn abandon(&self, py: Python<'_>) {
        if let Ok(&[socket, inert, ..]) = self.portable(py) {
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
