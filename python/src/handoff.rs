//! Handing out the attachments of pickles that went through a channel for bytes alone.
//!
//! The threads here never need the interpreter. So they also run under gevent and at exit, where Python
//! would give no real thread, and no signal handler can find one of their locks held.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, mem, ptr, thread};

use pyo3::prelude::*;
use shmpipe::{Address, Attachment, Connection, Context, ContextBuilder, Error, Listener};

use crate::connection::errors::receive_failure;
use crate::error::OrRaise;
use crate::{codec, wait};

/// The answers are pickles, because the first release loads them: of the attachment, and of `None`.
const FOUND: &[u8] = b"\x80\x05\x97.";
const NOT_FOUND: &[u8] = b"\x80\x05N.";
/// Any user may ask, as a worker may have changed its own. These bound what others can take up.
const MOST_OTHER_USERS: usize = 64;
const OTHER_USERS_TIMEOUT: Duration = Duration::from_secs(10);

fn settings() -> ContextBuilder {
    Context::builder().inbox_capacity(16 << 10).max_message_size(64)
}

/// Keeps attachments, and gives each to the first process that asks for it by its secret key.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct HandoffServer(Arc<Shared>);

struct Shared {
    listener: Listener,
    user: u32,
    waiting: Mutex<HashMap<u128, Arc<Attachment>>>,
    collected: Condvar,
    /// Relaxed: it is only a count.
    other_users: AtomicUsize,
}

#[pymethods]
impl HandoffServer {
    #[new]
    fn new() -> PyResult<Self> {
        let listener =
            settings().allow_any_user().build().and_then(|context| context.listen(Address::unique()));
        // SAFETY: it has no preconditions.
        let (listener, user) = (listener.or_raise()?, unsafe { libc::geteuid() });
        let (waiting, collected, other_users) = Default::default();
        let shared = Arc::new(Shared { listener, user, waiting, collected, other_users });
        let serving = shared.clone();
        spawn(move || serving.serve())?;
        Ok(Self(shared))
    }

    #[getter]
    fn address(&self) -> String {
        self.0.listener.address().to_string()
    }

    /// The user that clients see at the address.
    #[getter]
    fn user(&self) -> u32 {
        self.0.user
    }

    fn deposit(&self, key: u128, attachment: &Bound<'_, PyAny>) -> PyResult<()> {
        let attachment = Arc::new(codec::to_attachment(attachment)?);
        self.0.waiting().insert(key, attachment);
        Ok(())
    }

    fn discard(&self, key: u128) {
        self.0.remove(key);
    }

    /// Waits until all is collected, or nothing has been for `seconds`.
    fn wait_for_receivers(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        loop {
            let before = self.0.waiting().len();
            let progress = |slice| {
                let waited =
                    self.0.collected.wait_timeout_while(self.0.waiting(), slice, |now| now.len() == before);
                if waited.is_ok_and(|(_, result)| result.timed_out()) { Err(Error::TimedOut) } else { Ok(()) }
            };
            if before == 0 || wait::in_slices(py, wait::timeout(Some(seconds))?, progress)?.is_none() {
                return Ok(());
            }
        }
    }

    /// In a forked child, lets go of the parent's address and attachments.
    fn leave_to_parent(&self) {
        self.0.listener.close();
        // A thread that the child does not have may hold the lock.
        if let Ok(mut waiting) = self.0.waiting.try_lock() {
            waiting.clear();
        }
    }
}

impl Shared {
    fn waiting(&self) -> MutexGuard<'_, HashMap<u128, Arc<Attachment>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remove(&self, key: u128) {
        let removed = self.waiting().remove(&key);
        drop(removed);
        self.collected.notify_all();
    }

    fn serve(self: Arc<Self>) {
        loop {
            let client = match self.listener.accept() {
                Ok(client) => client,
                Err(Error::Closed) => return,
                // At the descriptor limit it fails, and may be called again.
                Err(_) => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            let is_other = ![0, self.user].contains(&client.peer_credentials().uid);
            if is_other && self.other_users.load(Relaxed) >= MOST_OTHER_USERS {
                continue;
            }
            let (shared, count) = (self.clone(), usize::from(is_other));
            self.other_users.fetch_add(count, Relaxed);
            let started = spawn(move || {
                // The client reports a failure.
                let _ = shared.answer(client, if is_other { OTHER_USERS_TIMEOUT } else { Duration::MAX });
                shared.other_users.fetch_sub(count, Relaxed);
            });
            if started.is_err() {
                self.other_users.fetch_sub(count, Relaxed);
            }
        }
    }

    fn answer(&self, mut client: Connection, timeout: Duration) -> shmpipe::Result<()> {
        let key = String::from_utf8(client.recv_timeout(timeout)?).ok().and_then(|key| key.parse().ok());
        let found = key.and_then(|key| Some((key, self.waiting().get(&key)?.clone())));
        let Some((key, attachment)) = found else { return client.send_timeout(NOT_FOUND, timeout) };
        client.send_with(FOUND, std::slice::from_ref(&attachment))?;
        drop(attachment);
        self.remove(key);
        Ok(())
    }
}

/// Starts a thread with all signals blocked, so that they interrupt the waits of Python's threads.
fn spawn(body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    // SAFETY: a zeroed set is valid, and the calls get pointers to locals.
    unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let started = thread::Builder::new().name("shmpipe-handoff".into()).stack_size(256 << 10).spawn(body);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        started.map(drop)
    }
}

/// The attachment that a server of `user` has for `key`. `EOFError` means that the server has gone.
#[pyfunction]
pub fn collect<'py>(
    py: Python<'py>,
    address: &str,
    key: u128,
    user: u32,
) -> PyResult<Option<Bound<'py, PyAny>>> {
    let context = settings()
        .allow_user(user)
        .max_peer_capacity(4 << 20)
        .interrupt(wait::must_stop)
        .build()
        .or_raise()?;
    let failure = |error| match error {
        Error::NotFound(_) => receive_failure(Error::Closed),
        error => receive_failure(error),
    };
    let mut server =
        wait::until_done(py, |slice| context.connect_timeout(address, slice))?.map_err(failure)?;
    wait::until_done(py, |slice| server.send_timeout(key.to_string().as_bytes(), slice))?.map_err(failure)?;
    wait::until_done(py, |slice| server.recv_timeout(slice))?.map_err(failure)?;
    server.take_attachments().pop().map(|attachment| codec::to_object(py, attachment)).transpose()
}
