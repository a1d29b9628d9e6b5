//! Sending and receiving.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};
use shmpipe::{Attachment, Error, Message};

use super::ends::{Ends, NewConnection};
use super::errors::{closed, receive_failure, send_failure};
use super::nonblocking::{self, Outgoing, Step};
use crate::bytes::{natural, part, with_bytes};
use crate::error::OrRaise;
use crate::{codec, sync, wait};

/// Up to this size, copying a message costs less than letting go of the GIL.
const SMALL: usize = 16 << 10;

#[pyclass(frozen, subclass, module = "shmpipe._native")]
pub struct Connection {
    /// `None` once closed. It is locked only with the GIL held, and never across a wait.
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
    fn ends(&self) -> PyResult<Arc<Ends>> {
        let mut ends = self.slot().clone().ok_or_else(closed)?;
        if !ends.catch_up_with_forks() {
            ends = Arc::new(Python::attach(|py| ends.reopen(py))?);
            *self.slot() = Some(ends.clone());
        }
        Ok(ends)
    }

    #[inline]
    fn for_reading(&self) -> PyResult<Arc<Ends>> {
        let ends = self.ends()?;
        if self.readable { Ok(ends) } else { Err(PyOSError::new_err("connection is write-only")) }
    }

    #[inline]
    fn for_writing(&self) -> PyResult<Arc<Ends>> {
        let ends = self.ends()?;
        if self.writable { Ok(ends) } else { Err(PyOSError::new_err("connection is read-only")) }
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
        let packed = codec::pack(obj)?;
        transmit(obj.py(), &*self.for_writing()?, &packed.bytes, &packed.attachments)
    }

    /// Sends the bytes of a bytes-like object as one message.
    #[pyo3(signature = (buf, offset=0, size=None))]
    fn send_bytes(&self, buf: &Bound<'_, PyAny>, offset: isize, size: Option<isize>) -> PyResult<()> {
        let ends = self.for_writing()?;
        with_bytes(buf, |bytes| transmit(buf.py(), &ends, part(bytes, offset, size)?, &[]))
    }

    /// Waits for an object. Raises `EOFError` once the peer has gone and all that it sent has been received.
    fn recv<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let (bytes, attachments) = receive(py, &*self.for_reading()?, |message| to_bytes(py, message))?;
        codec::unpack(py, bytes.as_bytes(), attachments)
    }

    /// Waits for a message. One longer than `maxlength` raises `OSError`, and is dropped.
    #[pyo3(signature = (maxlength=None))]
    fn recv_bytes<'py>(&self, py: Python<'py>, maxlength: Option<isize>) -> PyResult<Bound<'py, PyBytes>> {
        let ends = self.for_reading()?;
        let most = maxlength.map_or(Ok(usize::MAX), |most| natural(most, "negative maxlength"))?;
        let read = |message: &Message<'_>| match message.len() {
            len if len > most => Err(PyOSError::new_err("bad message length")),
            _ => to_bytes(py, message),
        };
        Ok(receive(py, &ends, read)?.0)
    }

    /// Waits for a message, writes it into `buf` from `offset` on, and returns its length.
    #[pyo3(signature = (buf, offset=0))]
    fn recv_bytes_into(&self, buf: &Bound<'_, PyAny>, offset: isize) -> PyResult<usize> {
        let (py, ends) = (buf.py(), self.for_reading()?);
        let buffer = PyUntypedBuffer::get(PyMemoryView::from(buf)?.call_method1("cast", ("B",))?.as_any())?;
        if buffer.readonly() {
            return Err(PyTypeError::new_err("cannot receive into read-only memory"));
        }
        let offset = natural(offset, "negative offset")?;
        let room = buffer
            .len_bytes()
            .checked_sub(offset)
            .ok_or_else(|| PyValueError::new_err("offset too large"))?;
        let read = |message: &Message<'_>| match message.len() {
            0 => Ok(0),
            len if len > room => Err(crate::imports::BUFFER_TOO_SHORT.raise(py, (to_bytes(py, message)?,))),
            len => {
                // SAFETY: the export pins these writable, contiguous bytes, and they are only copied into.
                let into =
                    unsafe { std::slice::from_raw_parts_mut(buffer.buf_ptr().cast::<u8>().add(offset), len) };
                message.read_at(0, into).map(|()| len).or_raise()
            }
        };
        Ok(receive(py, &ends, read)?.0)
    }

    /// Whether a message, or the end of the connection, arrives within `timeout` seconds.
    #[pyo3(signature = (timeout=Some(0.0)), text_signature = "($self, timeout=0.0)")]
    fn poll(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let (ends, mut timeout) = (self.for_reading()?, wait::timeout(timeout)?.unwrap_or(Duration::MAX));
        let Some(mut guard) = ends.receiver.lock_within(py, &mut timeout)? else { return Ok(false) };
        let receiver = guard.blocking();
        let waited =
            wait::interruptible(py, Some(ends.closed.clone()), || receiver.wait_for_message(Some(timeout)));
        ends.rearm(&mut guard);
        match waited? {
            Ok(()) | Err(Error::Closed | Error::PeerDied) => Ok(true),
            Err(Error::TimedOut) => Ok(false),
            Err(error) => Err(receive_failure(error)),
        }
    }

    /// Closes the connection. Calls that other threads are waiting in raise `OSError`.
    fn close(&self) {
        let Some(ends) = self.slot().take() else { return };
        ends.closed.store(true, Relaxed);
        if !ends.catch_up_with_forks() {
            ends.abandon();
        }
    }

    #[getter(closed)]
    fn is_closed(&self) -> bool {
        self.slot().is_none()
    }

    /// A descriptor for `select`, which is readable while a message or the end of the connection waits.
    fn fileno(&self, py: Python<'_>) -> PyResult<RawFd> {
        self.ends()?.expose(py)
    }

    fn _try_send(&self, py: Python<'_>, outgoing: &mut Outgoing) -> PyResult<Step<()>> {
        nonblocking::send(py, &*self.for_writing()?, outgoing)
    }

    fn _try_recv<'py>(&self, py: Python<'py>, unpickle: bool) -> PyResult<Step<Bound<'py, PyAny>>> {
        nonblocking::receive(py, &*self.for_reading()?, unpickle)
    }

    fn _try_peek(&self) -> PyResult<Step<()>> {
        nonblocking::peek(&*self.ends()?)
    }

    /// The descriptors and the senders' lock of an end of a pipe; `None` for any other connection.
    fn _parts(&self) -> PyResult<Option<(Vec<RawFd>, sync::Lock)>> {
        let ends = self.ends()?;
        Ok(ends.turns.as_ref().map(|turns| (ends.portable.clone(), sync::Lock(turns.lock.clone()))))
    }
}

#[inline]
fn transmit(py: Python<'_>, ends: &Ends, bytes: &[u8], attachments: &[Attachment]) -> PyResult<()> {
    let mut guard = ends.sender.lock(py)?;
    let sender = guard.blocking();
    let mut send = || {
        if attachments.is_empty() && bytes.len() <= SMALL && sender.try_send(bytes).is_ok() {
            return Ok(());
        }
        wait::interruptible(py, Some(ends.closed.clone()), || sender.send_with(bytes, attachments))?
            .map_err(send_failure)
    };
    match &ends.turns {
        Some(turns) => turns.during(py, &ends.closed, send),
        None => send(),
    }
}

#[inline]
fn receive<T>(
    py: Python<'_>,
    ends: &Ends,
    read: impl FnOnce(&Message<'_>) -> PyResult<T>,
) -> PyResult<(T, Vec<Attachment>)> {
    let mut guard = ends.receiver.lock(py)?;
    let receiver = guard.blocking();
    let value = wait::interruptible(py, Some(ends.closed.clone()), || receiver.recv_in_place())
        .and_then(|message| read(&message.map_err(receive_failure)?));
    let attachments = guard.blocking().take_attachments();
    ends.rearm(&mut guard);
    Ok((value?, attachments))
}

#[inline]
fn to_bytes<'py>(py: Python<'py>, message: &Message<'_>) -> PyResult<Bound<'py, PyBytes>> {
    PyBytes::new_with(py, message.len(), |into| message.read_at(0, into).or_raise())
}
