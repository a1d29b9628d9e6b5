//! Bytes on their way into and out of Python objects. Large copies let other threads run.
//!
//! A Python buffer may be shared memory that changes meanwhile, so its bytes are only ever copied. Whatever
//! is checked or parsed is a private copy.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::{mem, ptr, slice};

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};

/// Copying this much takes about as long as the interpreter lets one thread run.
pub const LARGE: usize = 4 << 20;

/// Runs `work` on `len` bytes, without the GIL if they are many.
#[inline]
pub fn detach_if_large<T: Send>(py: Python<'_>, len: usize, work: impl FnOnce() -> T + Send) -> T {
    if len < LARGE { work() } else { py.detach(work) }
}

/// Copies into new objects, and lets other threads run whenever that has gone on for long.
#[derive(Default)]
pub struct Copier {
    since_detach: usize,
}

impl Copier {
    /// # Safety
    /// `into` has room for `bytes`, lies apart from them, and stays valid while other threads run.
    #[inline]
    pub unsafe fn copy(&mut self, py: Python<'_>, bytes: &[u8], into: *mut u8) {
        self.since_detach += bytes.len();
        let into = into.expose_provenance();
        // SAFETY: as the caller promises.
        detach_if_large(py, self.since_detach, || unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), ptr::with_exposed_provenance_mut(into), bytes.len());
        });
        if self.since_detach >= LARGE {
            self.since_detach = 0;
        }
    }

    #[inline]
    pub fn bytes<'py>(&mut self, py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
        // SAFETY: the call gives a new `bytes` of that length, or null, and nobody else has it yet.
        unsafe {
            let new = ffi::PyBytes_FromStringAndSize(ptr::null(), bytes.len() as isize);
            let new = Bound::from_owned_ptr_or_err(py, new)?;
            self.copy(py, bytes, ffi::PyBytes_AsString(new.as_ptr()).cast());
            Ok(new.cast_into_unchecked())
        }
    }

    pub fn bytearray<'py>(&mut self, py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyAny>> {
        // SAFETY: as in `bytes`.
        unsafe {
            let new = ffi::PyByteArray_FromStringAndSize(ptr::null(), bytes.len() as isize);
            let new = Bound::from_owned_ptr_or_err(py, new)?;
            self.copy(py, bytes, ffi::PyByteArray_AsString(new.as_ptr()).cast());
            Ok(new)
        }
    }
}

#[inline]
pub fn to_python<'py>(py: Python<'py>, bytes: &[u8]) -> PyResult<Bound<'py, PyBytes>> {
    Copier::default().bytes(py, bytes)
}

/// `parts`, one after another.
pub fn join(py: Python<'_>, parts: &[&[u8]]) -> PyResult<Scratch> {
    let (mut joined, len) = (Scratch::new(), parts.iter().map(|part| part.len()).sum());
    joined.try_reserve_exact(len).map_err(|_| no_memory())?;
    detach_if_large(py, len, || parts.iter().for_each(|part| joined.extend_from_slice(part)));
    Ok(joined)
}

#[cold]
pub fn no_memory() -> PyErr {
    PyMemoryError::new_err("no memory for the message")
}

/// The bytes of one message, in memory that the thread uses again for the next.
pub struct Scratch(Vec<u8>);

thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

impl Scratch {
    /// A thread keeps no more than this.
    const KEPT: usize = 2 << 20;

    #[inline]
    pub fn new() -> Self {
        Self(SPARE.try_with(Cell::take).unwrap_or_default())
    }
}

impl Drop for Scratch {
    #[inline]
    fn drop(&mut self) {
        let mut bytes = mem::take(&mut self.0);
        if bytes.capacity() <= Self::KEPT {
            bytes.clear();
            let _ = SPARE.try_with(|spare| {
                let other = spare.take();
                spare.set(if other.capacity() > bytes.capacity() { other } else { bytes });
            });
        } else if bytes.capacity() >= 16 * LARGE {
            // Giving this many pages back takes milliseconds too.
            Python::try_attach(|py| py.detach(|| drop(bytes)));
        }
    }
}

impl Deref for Scratch {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

/// The contents of a buffer that is contiguous in either order.
pub fn contents(buffer: &PyUntypedBuffer) -> PyResult<&[u8]> {
    match buffer.len_bytes() {
        0 => Ok(&[]),
        len if buffer.is_c_contiguous() || buffer.is_fortran_contiguous() => {
            // SAFETY: the export pins these contiguous bytes, and they are only copied from.
            Ok(unsafe { slice::from_raw_parts(buffer.buf_ptr().cast(), len) })
        }
        _ => Err(PyValueError::new_err("the buffer is not contiguous")),
    }
}

/// Calls `use_bytes` with the contents of a bytes-like object.
#[inline]
pub fn with_bytes<T>(object: &Bound<'_, PyAny>, use_bytes: impl FnOnce(&[u8]) -> PyResult<T>) -> PyResult<T> {
    if let Ok(bytes) = object.cast_exact::<PyBytes>() {
        return use_bytes(bytes.as_bytes());
    }
    crate::thread_exit::protect();
    let view = PyMemoryView::from(object)?;
    match PyUntypedBuffer::get(&view) {
        Ok(buffer) if buffer.is_c_contiguous() => use_bytes(contents(&buffer)?),
        _ => use_bytes(view.call_method0("tobytes")?.cast::<PyBytes>()?.as_bytes()),
    }
}

#[inline]
pub fn part(bytes: &[u8], offset: isize, size: Option<isize>) -> PyResult<&[u8]> {
    let rest = bytes.get(natural(offset, "offset is negative")?..);
    let rest = rest.ok_or_else(|| PyValueError::new_err("buffer length < offset"))?;
    let Some(size) = size else { return Ok(rest) };
    rest.get(..natural(size, "size is negative")?)
        .ok_or_else(|| PyValueError::new_err("buffer length < offset + size"))
}

#[inline]
pub fn natural(number: isize, complaint: &'static str) -> PyResult<usize> {
    number.try_into().map_err(|_| PyValueError::new_err(complaint))
}
