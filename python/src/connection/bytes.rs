//! Bytes-like arguments.

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyMemoryView};

/// Calls `use_bytes` with the contents of a bytes-like object.
#[inline]
pub fn with_bytes<T>(object: &Bound<'_, PyAny>, use_bytes: impl FnOnce(&[u8]) -> PyResult<T>) -> PyResult<T> {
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
