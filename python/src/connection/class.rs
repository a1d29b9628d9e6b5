//! The class `Connection`.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};

use super::buffers::{self, Part};
use super::ends::{Ends, NewConnection};
use super::errors::{closed, receive_failure};
use super::receive::{self, Attempt, Received};
use super::send::{self, Outgoing};
use crate::bytes::{Copier, natural, part, to_python, with_bytes};
use crate::imports::BUFFER_TOO_SHORT;
use crate::wait::{self, Slices, Step};
use crate::{codec, sync};

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct Connection {
    /// `None` once closed. It is locked only while attached, and never across a wait.
    ends: Mutex<Option<Arc<Ends>>>,
    #[pyo3(get)]
    readable: bool,
    #[pyo3(get)]
    writable: bool,
}

impl Connection {
    fn slot(&self) -> MutexGuard<'_, Option<Arc<Ends>>> {
        self.ends.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn ends(&self, py: Python<'_>) -> PyResult<Arc<Ends>> {
        // Locked throughout: both steps take a half that is locked for one that is in use.
        let mut slot = self.slot();
        let ends = slot.as_mut().ok_or_else(closed)?;
        if !ends.catch_up_with_forks() {
            *ends = Arc::new(ends.reopen(py)?);
        }
        ends.note_descriptors(py);
        Ok(ends.clone())
    }

    #[inline]
    fn for_reading(&self, py: Python<'_>) -> PyResult<Arc<Ends>> {
        let ends = self.ends(py)?;
        if self.readable { Ok(ends) } else { Err(PyOSError::new_err("connection is write-only")) }
    }

    #[inline]
    fn for_writing(&self, py: Python<'_>) -> PyResult<Arc<Ends>> {
        let ends = self.ends(py)?;
        if self.writable { Ok(ends) } else { Err(PyOSError::new_err("connection is read-only")) }
    }

    #[inline]
    fn receive(&self, py: Python<'_>) -> PyResult<Received> {
        self.wait_to_read(py, None, receive::message)?.ok_or_else(closed)
    }

    #[inline]
    fn receive_at_most(&self, py: Python<'_>, maxlength: Option<isize>) -> PyResult<Received> {
        let most = maxlength.map_or(Ok(usize::MAX), |most| natural(most, "negative maxlength"))?;
        match self.receive(py)? {
            received if received.bytes.len() > most => Err(PyOSError::new_err("bad message length")),
            received => Ok(received),
        }
    }

    #[inline]
    fn receive_step<T>(
        &self,
        py: Python<'_>,
        seconds: Option<f64>,
        convert: impl FnOnce(Received) -> PyResult<T>,
    ) -> PyResult<Step<T>> {
        let (ends, timeout) = (self.for_reading(py)?, wait::timeout(seconds)?);
        let outcome = py.detach(|| match timeout {
            Some(timeout) => receive::message(&ends, timeout),
            None => receive::message_or_descriptor(&ends),
        });
        match outcome.map_err(receive_failure)? {
            Attempt::Done(received) => Ok(Step::Done((convert(received)?,))),
            Attempt::WaitOn(descriptor) => Ok(Step::Pending(descriptor)),
            Attempt::TimedOut | Attempt::Busy => Ok(Step::NOT_YET),
        }
    }

    /// Repeats `attempt`. Between slices the receiver is free, so that a signal handler can use it.
    #[inline]
    fn wait_to_read<T: Send>(
        &self,
        py: Python<'_>,
        timeout: Option<Duration>,
        attempt: impl Fn(&Ends, Duration) -> shmpipe::Result<Attempt<T>> + Sync,
    ) -> PyResult<Option<T>> {
        let mut slices = Slices::new(py, timeout)?;
        loop {
            let (ends, slice) = (self.for_reading(py)?, slices.next());
            // The ends are dropped before the GIL is back, for the reason that `HalfGuard` gives.
            let attempt = &attempt;
            let has_time = match py.detach(move || attempt(&ends, slice)).map_err(receive_failure)? {
                Attempt::Done(value) => return Ok(Some(value)),
                Attempt::Busy => slices.sleep()?,
                Attempt::TimedOut | Attempt::WaitOn(_) => slices.pause()?,
            };
            if !has_time {
                return Ok(None);
            }
            // A sleep with no timer lasts only until a message begins, since a long one must come in slices.
            slices.run(Duration::ZERO, |left, signals| {
                if signals.is_some() {
                    let ends = self.for_reading(py)?;
                    // The next attempt reports an error.
                    py.detach(move || drop(receive::peek(&ends, left)));
                }
                Ok(())
            })?;
            py.check_signals()?;
        }
    }
}

#[pymethods]
impl Connection {
    #[new]
    #[pyo3(signature = (link, readable=true, writable=true))]
    fn new(mut link: PyRefMut<'_, NewConnection>, readable: bool, writable: bool) -> PyResult<Self> {
        Ok(Self { ends: Mutex::new(Some(Arc::new(link.take()?))), readable, writable })
    }

    /// Sends a picklable object. Shared arrays in it travel by reference.
    fn send(&self, obj: &Bound<'_, PyAny>) -> PyResult<()> {
        let py = obj.py();
        codec::pack(obj)?.send(py, |packed| {
            let (ends, padded) = (self.for_writing(py)?, send::padded(py, packed)?);
            send::message(py, &ends, padded.as_ref().unwrap_or(&packed.bytes), &packed.attachments)
        })
    }

    /// Sends the bytes of a bytes-like object as one message.
    #[pyo3(signature = (buf, offset=0, size=None))]
    fn send_bytes(&self, buf: &Bound<'_, PyAny>, offset: isize, size: Option<isize>) -> PyResult<()> {
        let ends = self.for_writing(buf.py())?;
        with_bytes(buf, |bytes| send::message(buf.py(), &ends, part(bytes, offset, size)?, &[]))
    }

    /// Waits for an object. Raises `EOFError` once the peer has gone and all that it sent has been received.
    fn recv<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.receive(py)?.into_object(py)
    }

    /// Waits for a message. One longer than `maxlength` raises `OSError`, and is dropped.
    #[pyo3(signature = (maxlength=None))]
    fn recv_bytes<'py>(&self, py: Python<'py>, maxlength: Option<isize>) -> PyResult<Bound<'py, PyBytes>> {
        to_python(py, &self.receive_at_most(py, maxlength)?.bytes)
    }

    /// As `recv_bytes`, with the message's attachments.
    fn _recv_parts<'py>(
        &self,
        py: Python<'py>,
        maxlength: Option<isize>,
    ) -> PyResult<(Bound<'py, PyBytes>, Vec<Bound<'py, PyAny>>)> {
        self.receive_at_most(py, maxlength)?.into_parts(py)
    }

    /// Waits for a message, writes it into `buf` from `offset` on, and returns its length.
    #[pyo3(signature = (buf, offset=0))]
    fn recv_bytes_into(&self, buf: &Bound<'_, PyAny>, offset: isize) -> PyResult<usize> {
        self._recv_into(buf, offset, None)
    }

    /// As `recv_bytes_into`. For a message with attachments it writes the bytes that `join` makes of its parts.
    fn _recv_into(
        &self,
        buf: &Bound<'_, PyAny>,
        offset: isize,
        join: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<usize> {
        let py = buf.py();
        self.for_reading(py)?;
        let buffer = PyUntypedBuffer::get(PyMemoryView::from(buf)?.call_method1("cast", ("B",))?.as_any())?;
        if buffer.readonly() {
            return Err(PyTypeError::new_err("cannot receive into read-only memory"));
        }
        let offset = natural(offset, "negative offset")?;
        let room = buffer
            .len_bytes()
            .checked_sub(offset)
            .ok_or_else(|| PyValueError::new_err("offset too large"))?;
        let received = self.receive(py)?;
        let joined;
        let bytes: &[u8] = match join.filter(|_| !received.attachments.is_empty()) {
            Some(join) => {
                crate::thread_exit::protect();
                joined = join.call1(received.into_parts(py)?)?.cast_into::<PyBytes>()?;
                joined.as_bytes()
            }
            None => &received.bytes,
        };
        if bytes.len() > room {
            return Err(BUFFER_TOO_SHORT.raise(py, (to_python(py, bytes)?,)));
        }
        // SAFETY: the export pins these writable, contiguous bytes, and the message fits.
        unsafe { Copier::default().copy(py, bytes, buffer.buf_ptr().cast::<u8>().add(offset)) };
        Ok(bytes.len())
    }

    /// Whether a message, or the end of the connection, arrives within `timeout` seconds.
    #[pyo3(signature = (timeout=Some(0.0)), text_signature = "($self, timeout=0.0)")]
    fn poll(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let polled = self.wait_to_read(py, wait::timeout(timeout)?, receive::peek)?;
        Ok(polled.is_some())
    }

    /// Closes the connection. Calls that other threads are waiting in raise `OSError`.
    fn close(&self, py: Python<'_>) {
        let Some(ends) = self.slot().take() else { return };
        ends.closed.store(true, Relaxed);
        if !ends.catch_up_with_forks() {
            ends.abandon(py);
        }
    }

    #[getter(closed)]
    fn is_closed(&self) -> bool {
        self.slot().is_none()
    }

    /// A descriptor for `select`, which is readable while a message or the end of the connection waits.
    fn fileno(&self, py: Python<'_>) -> PyResult<RawFd> {
        self.ends(py)?.expose(py)
    }

    fn _send_step(&self, py: Python<'_>, outgoing: &mut Outgoing) -> PyResult<Step<()>> {
        outgoing.step(py, &*self.for_writing(py)?)
    }

    /// Follows the last step of a send that did not finish, so that the peer learns of that now.
    fn _give_up(&self, py: Python<'_>, outgoing: &mut Outgoing) {
        outgoing.give_up(self.ends(py).ok().as_deref());
    }

    /// Waits for up to `seconds`. With `None` it does not wait, and gives the descriptor to wait on.
    fn _recv_step<'py>(
        &self,
        py: Python<'py>,
        unpickle: bool,
        seconds: Option<f64>,
    ) -> PyResult<Step<Bound<'py, PyAny>>> {
        self.receive_step(py, seconds, |received| match unpickle {
            true => received.into_object(py),
            false => Ok(to_python(py, &received.bytes)?.into_any()),
        })
    }

    fn _send_buffers(&self, buf: &Bound<'_, PyAny>, parts: Vec<Part<'_>>) -> PyResult<()> {
        let (ends, attachments) = (self.for_writing(buf.py())?, buffers::attachments(&parts)?);
        with_bytes(buf, |bytes| send::message(buf.py(), &ends, bytes, &attachments))
    }

    fn _recv_buffers<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        buffers::to_pair(py, self.receive(py)?)
    }

    /// As `_recv_step`.
    fn _recv_buffers_step<'py>(
        &self,
        py: Python<'py>,
        seconds: Option<f64>,
    ) -> PyResult<Step<Bound<'py, PyAny>>> {
        self.receive_step(py, seconds, |received| buffers::to_pair(py, received))
    }

    /// The descriptors and the senders' lock of an end of a pipe; `None` for any other connection.
    fn _parts(&self, py: Python<'_>) -> PyResult<Option<(Vec<RawFd>, sync::Lock)>> {
        let ends = self.ends(py)?;
        let numbers = ends.portable(py)?.to_vec();
        Ok(ends.send_lock.as_ref().map(|send_lock| (numbers, sync::Lock::around(send_lock.lock.clone()))))
    }
}
