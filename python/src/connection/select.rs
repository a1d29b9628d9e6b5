//! Waiting for any of several connections and descriptors.
//!
//! A look at a ring needs no system call, while a sleep on its descriptor costs several on both sides. So
//! the rings are looked at first, and then again for a moment in which other processes get the core.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyList};
use shmpipe::Error;

use super::class::Connection;
use super::ends::Ends;
use super::receive::{self, Attempt};
use crate::cached::name;
use crate::error::OrRaise;
use crate::wait::{Slices, timeout};

/// How long the rings are looked at before a sleep.
const LOOKING: Duration = Duration::from_micros(60);
/// A yield that took this long went to a thread that never yields. A sleeper would have been woken sooner.
const LOST_TIME_SLICE: Duration = Duration::from_millis(1);
const MOST_SKIPPED: u32 = 256;
/// Nothing tells when another process takes over an end of a pair.
const LONGEST_SLEEP_ON_A_PAIR: Duration = Duration::from_secs(10);

thread_local! {
    /// After looking in vain, so many waits go straight to sleep: how many more, and how many in all.
    static SKIPPED: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
}

enum Source {
    Connection(Arc<Ends>),
    Descriptor(RawFd),
    /// It only ends the sleep.
    Signals(RawFd),
}

/// Those of `objects` that are ready within `seconds`.
#[pyfunction]
pub fn wait<'py>(objects: &Bound<'py, PyAny>, seconds: Option<f64>) -> PyResult<Bound<'py, PyList>> {
    let py = objects.py();
    let mut slices = Slices::new(py, timeout(seconds)?)?;
    // `collect` would ask for a length hint, which imports a module.
    let (iterator, mut objects) = (objects.try_iter()?, Vec::new());
    for object in iterator {
        objects.push(object?);
    }
    let mut is_first = true;
    loop {
        let (interval, is_first) = (slices.polling_interval(), std::mem::take(&mut is_first));
        let ready = slices.run(slices.next(), |slice, signals| {
            // Anew for each slice, as another thread or a signal handler may have closed one.
            let mut sources = objects.iter().map(source).collect::<PyResult<Vec<_>>>()?;
            sources.extend(signals.map(|fd| Source::Signals(fd.as_raw_fd())));
            py.detach(move || match if is_first { look(&sources, slice)? } else { Vec::new() } {
                ready if !ready.is_empty() || is_first && slice.is_zero() => Ok(ready),
                _ => sleep(&sources, slice, interval),
            })
        })?;
        if !ready.is_empty() || !slices.pause()? {
            return PyList::new(py, ready.into_iter().map(|index| &objects[index]));
        }
    }
}

fn source(object: &Bound<'_, PyAny>) -> PyResult<Source> {
    let py = object.py();
    if let Ok(connection) = object.cast::<Connection>() {
        return connection.get().ends(py).map(Source::Connection);
    }
    let refuse = |why: String| Ok(PyValueError::new_err(format!("cannot wait on {}: {why}", object.repr()?)));
    let number = match object.is_instance_of::<PyInt>() {
        true => object.extract()?,
        false => match object.getattr_opt(name!(py, "fileno"))? {
            Some(fileno) => fileno.call0()?.extract()?,
            None => return refuse("it is not a connection and has no descriptor".into()).and_then(Err),
        },
    };
    if number < 0 {
        return refuse(format!("its descriptor is {number}")).and_then(Err);
    }
    Ok(Source::Descriptor(number))
}

/// The indices of those that are ready now, or in a moment.
fn look(sources: &[Source], most: Duration) -> PyResult<Vec<usize>> {
    let once = || poll(sources, Duration::ZERO, Duration::ZERO, |ends| receive::peek(ends, Duration::ZERO));
    let (ready, (left, skipped)) = (once()?, SKIPPED.get());
    if !ready.is_empty() || most.is_zero() {
        return Ok(ready);
    }
    if left > 0 {
        SKIPPED.set((left - 1, skipped));
        return Ok(ready);
    }
    let (start, after_a_miss) = (Instant::now(), (skipped, (skipped * 2).clamp(1, MOST_SKIPPED)));
    while start.elapsed() < LOOKING.min(most) {
        std::thread::yield_now();
        let ready = once()?;
        if !ready.is_empty() {
            let lost_the_core = start.elapsed() > LOST_TIME_SLICE;
            SKIPPED.set(if lost_the_core { after_a_miss } else { (0, skipped / 2) });
            return Ok(ready);
        }
    }
    SKIPPED.set(after_a_miss);
    Ok(ready)
}

fn sleep(sources: &[Source], slice: Duration, polling_interval: Duration) -> PyResult<Vec<usize>> {
    match poll(sources, slice, polling_interval, receive::peek_or_descriptor)? {
        ready if ready.is_empty() => look(sources, Duration::ZERO),
        ready => Ok(ready),
    }
}

/// Makes `attempt` on each connection, and polls the descriptors. A connection's descriptor only ends the
/// sleep, since it can be readable with no message.
fn poll(
    sources: &[Source],
    mut timeout: Duration,
    polling_interval: Duration,
    attempt: impl Fn(&Ends) -> shmpipe::Result<Attempt<()>>,
) -> PyResult<Vec<usize>> {
    let (mut ready, mut polled, mut indices) = (Vec::new(), Vec::new(), Vec::new());
    for (index, source) in sources.iter().enumerate() {
        let (fd, index) = match source {
            Source::Descriptor(fd) => (*fd, Some(index)),
            Source::Signals(fd) => (*fd, None),
            Source::Connection(ends) => match attempt(ends) {
                Ok(Attempt::WaitOn(fd)) if ends.is_of_a_pair() => {
                    timeout = timeout.min(LONGEST_SLEEP_ON_A_PAIR);
                    (fd, None)
                }
                Ok(Attempt::WaitOn(fd)) => (fd, None),
                Ok(Attempt::TimedOut) => continue,
                // At the descriptor limit a connection gets none to sleep on.
                Ok(Attempt::Busy) | Err(Error::Exhausted { .. }) => {
                    timeout = timeout.min(polling_interval);
                    continue;
                }
                Err(error @ Error::Forked) => return Err(error).or_raise(),
                // The receive reports any other error.
                Ok(Attempt::Done(())) | Err(_) => {
                    ready.push(index);
                    timeout = Duration::ZERO;
                    continue;
                }
            },
        };
        polled.push(libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        indices.push(index);
    }
    if polled.is_empty() && timeout.is_zero() {
        return Ok(ready);
    }
    let timeout =
        libc::timespec { tv_sec: timeout.as_secs().min(1 << 30) as _, tv_nsec: timeout.subsec_nanos() as _ };
    // SAFETY: the call gets the list with its length, and no signal mask.
    if unsafe { libc::ppoll(polled.as_mut_ptr(), polled.len() as _, &timeout, std::ptr::null()) } < 0 {
        let error = io::Error::last_os_error();
        return if error.kind() == io::ErrorKind::Interrupted { Ok(ready) } else { Err(error.into()) };
    }
    if polled.iter().any(|polled| polled.revents & libc::POLLNVAL != 0) {
        return Err(PyOSError::new_err((libc::EBADF, "cannot wait on a closed descriptor")));
    }
    ready.extend(
        polled.iter().zip(indices).filter(|(polled, _)| polled.revents != 0).filter_map(|(_, index)| index),
    );
    ready.sort_unstable();
    Ok(ready)
}
