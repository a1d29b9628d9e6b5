//! Sending and receiving.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyEOFError, PyOSError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};
use shmpipe::{Attachment, Error, Message};

use super::ends::{Ends, Link, closed};
use crate::error::{OrRaise, exception};
use crate::{codec, wait};

pyo3::import_exception!(multiprocessing, BufferTooShort);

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
        if ends.is_stranded() {
            ends = Arc::new(ends.reopen()?);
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
    fn new(mut link: PyRefMut<'_, Link>, readable: bool, writable: bool) -> PyResult<Self> {
        Ok(Self { ends: Mutex::new(Some(Arc::new(link.take()?))), readable, writable })
    }

    /// Sends a picklable object. Shared arrays in it travel by reference.
    fn send(&self, obj: &Bound<'_, PyAny>) -> PyResult<()> {
        let packed = codec::pack(obj)?;
        transmit(obj.py(), &*self.for_writing()?, packed.bytes.as_bytes(), &packed.attachments)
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
        codec::unpack(&bytes, attachments)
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
            len if len > room => Err(BufferTooShort::new_err((to_bytes(py, message)?.unbind(),))),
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
    #[pyo3(signature = (timeout=Some(0.0)))]
    fn poll(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<bool> {
        let (ends, mut timeout) = (self.for_reading()?, wait::timeout(timeout)?.unwrap_or(Duration::MAX));
        let Some(mut loan) = ends.receiver.lend(py, &mut timeout)? else { return Ok(false) };
        let receiver = &mut *loan;
        match wait::interruptible(py, Some(ends.closed.clone()), || receiver.wait_for_message(Some(timeout)))?
        {
            Ok(()) | Err(Error::Closed | Error::PeerDied) => Ok(true),
            Err(Error::TimedOut) => Ok(false),
            Err(error) => Err(failure(error)),
        }
    }

    /// Closes the connection. Calls that other threads are waiting in raise `OSError`.
    fn close(&self) {
        let Some(ends) = self.slot().take() else { return };
        ends.closed.store(true, Relaxed);
        if ends.is_stranded() {
            ends.abandon();
        }
    }

    #[getter(closed)]
    fn is_closed(&self) -> bool {
        self.slot().is_none()
    }

    /// The descriptors of an end of a pipe; none for any other connection.
    fn _descriptors(&self) -> PyResult<Vec<RawFd>> {
        Ok(self.ends()?.portable.clone())
    }
}

#[inline]
fn transmit(py: Python<'_>, ends: &Ends, bytes: &[u8], attachments: &[Attachment]) -> PyResult<()> {
    let mut timeout = Duration::MAX;
    let mut loan = ends.sender.lend(py, &mut timeout)?.ok_or_else(closed)?;
    let sender = &mut *loan;
    if attachments.is_empty() && bytes.len() <= SMALL && sender.try_send(bytes).is_ok() {
        return Ok(());
    }
    wait::interruptible(py, Some(ends.closed.clone()), || sender.send_with(bytes, attachments))?
        .map_err(failure)
}

#[inline]
fn receive<T>(
    py: Python<'_>,
    ends: &Ends,
    read: impl FnOnce(&Message<'_>) -> PyResult<T>,
) -> PyResult<(T, Vec<Attachment>)> {
    let mut timeout = Duration::MAX;
    let mut loan = ends.receiver.lend(py, &mut timeout)?.ok_or_else(closed)?;
    let receiver = &mut *loan;
    let value = match wait::interruptible(py, Some(ends.closed.clone()), || receiver.recv_in_place())? {
        Ok(message) => read(&message),
        Err(error @ (Error::Closed | Error::PeerDied)) => Err(PyEOFError::new_err(error.to_string())),
        Err(error) => Err(failure(error)),
    };
    let attachments = loan.take_attachments();
    Ok((value?, attachments))
}

#[cold]
fn failure(error: Error) -> PyErr {
    match error {
        Error::Interrupted => closed(),
        Error::InUse(message) => PyOSError::new_err((libc::EBUSY, message)),
        error => exception(error),
    }
}

#[inline]
fn to_bytes<'py>(py: Python<'py>, message: &Message<'_>) -> PyResult<Bound<'py, PyBytes>> {
    PyBytes::new_with(py, message.len(), |into| message.read_at(0, into).or_raise())
}

/// Calls `use_bytes` with the contents of a bytes-like object.
#[inline]
fn with_bytes<T>(object: &Bound<'_, PyAny>, use_bytes: impl FnOnce(&[u8]) -> PyResult<T>) -> PyResult<T> {
    if let Ok(bytes) = object.cast_exact::<PyBytes>() {
        return use_bytes(bytes.as_bytes());
    }
    let view = PyMemoryView::from(object)?;
    match PyUntypedBuffer::get(&view) {
        Ok(buffer) if buffer.is_c_contiguous() && buffer.len_bytes() > 0 => {
            // SAFETY: the export pins these contiguous bytes, and they are only copied from.
            use_bytes(unsafe { std::slice::from_raw_parts(buffer.buf_ptr().cast(), buffer.len_bytes()) })
        }
        _ => use_bytes(view.call_method0("tobytes")?.cast::<PyBytes>()?.as_bytes()),
    }
}

#[inline]
fn part(bytes: &[u8], offset: isize, size: Option<isize>) -> PyResult<&[u8]> {
    let rest = bytes.get(natural(offset, "offset is negative")?..);
    let rest = rest.ok_or_else(|| PyValueError::new_err("buffer length < offset"))?;
    let Some(size) = size else { return Ok(rest) };
    rest.get(..natural(size, "size is negative")?)
        .ok_or_else(|| PyValueError::new_err("buffer length < offset + size"))
}

#[inline]
fn natural(number: isize, complaint: &'static str) -> PyResult<usize> {
    number.try_into().map_err(|_| PyValueError::new_err(complaint))
}
