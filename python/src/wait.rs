//! Waits that release the GIL, answer Ctrl-C, and let gevent's other greenlets run.

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use shmpipe::Error;

use crate::cached::name;
use crate::error::exception;
use crate::imports::{MODULES, NOTHING};
use crate::signal_pipe::SignalPipe;

/// The longest that a thread goes without running signal handlers, unless a signal is sure to wake it.
pub const SLICE: Duration = Duration::from_millis(100);
/// The longest that a greenlet keeps the others from running.
const GREENLET_SLICE: Duration = Duration::from_micros(100);

/// A timeout in seconds as `multiprocessing` reads it: `None` is for ever, and a negative one is zero.
pub fn timeout(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    match seconds {
        Some(seconds) if seconds.is_nan() => Err(PyValueError::new_err("a timeout cannot be NaN")),
        Some(seconds) => Ok(Duration::try_from_secs_f64(seconds.max(0.0)).ok()),
        None => Ok(None),
    }
}

/// The `block` argument, which `multiprocessing` reads as any truth value.
pub struct Block(pub bool);

impl FromPyObject<'_, '_> for Block {
    type Error = PyErr;

    fn extract(value: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        crate::thread_exit::protect();
        value.is_truthy().map(Self)
    }
}

impl Block {
    pub fn timeout(&self, seconds: Option<f64>) -> PyResult<Option<Duration>> {
        if self.0 { timeout(seconds) } else { Ok(Some(Duration::ZERO)) }
    }
}

/// One wait, cut into slices between which Python code can run.
pub struct Slices<'py> {
    py: Python<'py>,
    timeout: Option<Duration>,
    /// Without a timeout, the clock is first read after one slice.
    start: Option<Instant>,
    /// `gevent.sleep`, if gevent has patched the standard library.
    greenlet_sleep: Option<Bound<'py, PyAny>>,
}

impl<'py> Slices<'py> {
    #[inline]
    pub fn new(py: Python<'py>, timeout: Option<Duration>) -> PyResult<Self> {
        let start = timeout.filter(|timeout| !timeout.is_zero()).map(|_| Instant::now());
        Ok(Self { py, timeout, start, greenlet_sleep: greenlet_sleep(py)? })
    }

    /// Whether other greenlets of this thread run between slices.
    pub fn is_cooperative(&self) -> bool {
        self.greenlet_sleep.is_some()
    }

    pub fn elapsed(&self) -> Duration {
        self.start.map_or(Duration::ZERO, |start| start.elapsed())
    }

    #[inline]
    pub fn left(&self) -> Duration {
        self.timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(self.elapsed()))
    }

    /// How long the next slice may block.
    #[inline]
    pub fn next(&self) -> Duration {
        self.left().min(if self.greenlet_sleep.is_some() { GREENLET_SLICE } else { SLICE })
    }

    /// Whether the wait has lasted for a slice, and may last for more than another.
    #[inline]
    pub fn is_long(&self) -> bool {
        !self.is_cooperative() && self.elapsed() >= SLICE && self.left() > SLICE
    }

    /// Calls `sleep` with `slice`. But once the wait is long, and if a signal is sure to end it, that gets all
    /// the time that is left, and a descriptor that a signal makes readable, which the crate's own sleeps poll.
    #[inline]
    pub fn run<T>(
        &self,
        slice: Duration,
        sleep: impl FnOnce(Duration, Option<BorrowedFd<'_>>) -> PyResult<T>,
    ) -> PyResult<T> {
        match if self.is_long() { SignalPipe::install(self.py)? } else { None } {
            Some(pipe) => shmpipe::interrupted_by(pipe.as_fd(), || sleep(self.left(), Some(pipe.as_fd()))),
            None => sleep(slice, None),
        }
    }

    /// How long to sleep before another look at something that wakes nobody. It grows with the wait.
    pub fn polling_interval(&self) -> Duration {
        (self.elapsed() / 8).clamp(Duration::from_micros(20), Duration::from_millis(10)).min(self.left())
    }

    /// Follows a slice that brought nothing. It runs signal handlers, and says whether time is left.
    #[cold]
    pub fn pause(&mut self) -> PyResult<bool> {
        self.py.check_signals()?;
        if cfg!(Py_GIL_DISABLED) {
            // What this thread made and another dropped, such as a pipe's end, is freed only in Python code.
            NOTHING.get(self.py)?.call0()?;
        }
        self.start.get_or_insert_with(Instant::now);
        if self.left().is_zero() {
            return Ok(false);
        }
        if let Some(sleep) = &self.greenlet_sleep {
            sleep.call1((self.polling_interval().as_secs_f64(),))?;
        }
        Ok(true)
    }

    /// As [`Slices::pause`], and then sleeps for the polling interval.
    #[cold]
    pub fn sleep(&mut self) -> PyResult<bool> {
        let has_time = self.pause()?;
        if has_time && self.greenlet_sleep.is_none() {
            let interval = self.polling_interval();
            self.py.detach(|| std::thread::sleep(interval));
        }
        Ok(has_time)
    }
}

#[inline]
fn greenlet_sleep(py: Python<'_>) -> PyResult<Option<Bound<'_, PyAny>>> {
    let Some(monkey) = MODULES.lookup(name!(py, "gevent.monkey"))? else { return Ok(None) };
    let is_patched = |module| monkey.call_method1("is_module_patched", (module,))?.is_truthy();
    // It fails only while gevent is imported, or torn down.
    if !["threading", "select", "time"].into_iter().any(|module| is_patched(module).unwrap_or(false)) {
        return Ok(None);
    }
    Ok(MODULES.lookup(name!(py, "gevent"))?.and_then(|gevent| gevent.getattr("sleep").ok()))
}

/// Calls `attempt` without the GIL, with one slice of `timeout` after another, for as long as it fails
/// with `TimedOut` or `Interrupted`. Signal handlers run between slices. `None` means that the time ran out.
#[inline]
pub fn in_slices<T: Send>(
    py: Python<'_>,
    timeout: Option<Duration>,
    mut attempt: impl FnMut(Duration) -> shmpipe::Result<T> + Send,
) -> PyResult<Option<T>> {
    let mut slices = Slices::new(py, timeout)?;
    loop {
        let slice = slices.next();
        match py.detach(|| attempt(slice)) {
            Ok(value) => return Ok(Some(value)),
            Err(Error::TimedOut | Error::Interrupted) if slices.pause()? => {}
            Err(Error::TimedOut | Error::Interrupted) => return Ok(None),
            Err(error) => return Err(exception(error)),
        }
    }
}

/// As [`in_slices`] with no timeout. The outer error is a signal handler's.
pub fn until_done<T: Send>(
    py: Python<'_>,
    mut attempt: impl FnMut(Duration) -> shmpipe::Result<T> + Send,
) -> PyResult<shmpipe::Result<T>> {
    let outcome = in_slices(py, None, |slice| match attempt(slice) {
        Err(error @ (Error::TimedOut | Error::Interrupted)) => Err(error),
        outcome => Ok(outcome),
    });
    Ok(outcome?.unwrap_or(Err(Error::TimedOut)))
}

/// The result of one step of an awaitable call.
#[derive(IntoPyObject)]
pub enum Step<T> {
    Done((T,)),
    /// The descriptor to wait on, or -1 if there is none.
    Pending(std::os::fd::RawFd),
}

impl<T> Step<T> {
    pub const NOT_YET: Self = Self::Pending(-1);
}

impl<T> From<Option<T>> for Step<T> {
    fn from(outcome: Option<T>) -> Self {
        outcome.map_or(Self::NOT_YET, |value| Self::Done((value,)))
    }
}

thread_local! {
    /// Set while this thread is in [`interruptible`].
    static STOP: Cell<Option<Arc<AtomicBool>>> = const { Cell::new(None) };
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

/// Runs a blocking call of a context whose interrupt check is [`must_stop`], without the GIL. Signal
/// handlers run within it, so unlike [`in_slices`] it suits a send, which cannot be taken up again.
///
/// The outer error is a signal handler's. The inner one is `Interrupted` if `stop` was set.
#[inline]
pub fn interruptible<T: Send>(
    py: Python<'_>,
    stop: Arc<AtomicBool>,
    call: impl FnOnce() -> shmpipe::Result<T> + Send,
) -> PyResult<shmpipe::Result<T>> {
    STOP.set(Some(stop));
    let result = py.detach(call);
    STOP.set(None);
    match result {
        Err(Error::Interrupted) => RAISED.take().map_or(Ok(result), Err),
        _ => Ok(result),
    }
}

/// Whether a sleep that brought nothing must end the call. Outside [`interruptible`] it must if a signal
/// cut it short. That is only to be prompt: handlers also run at the end of each slice.
pub fn must_stop() -> bool {
    // It is taken out, as a signal handler may wait too.
    let Some(stop) = STOP.take() else { return take_errno() == libc::EINTR };
    if let Some(Err(raised)) = Python::try_attach(|py| py.check_signals()) {
        RAISED.set(Some(raised));
        return true;
    }
    // Relaxed: the flag guards no other memory.
    let stopped = stop.load(Relaxed);
    STOP.set(Some(stop));
    stopped
}

fn take_errno() -> i32 {
    // SAFETY: the pointer is to this thread's own `errno`.
    unsafe { libc::__errno_location().replace(0) }
}
