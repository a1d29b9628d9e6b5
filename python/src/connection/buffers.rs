//! Messages with plain buffers beside them, as a peer in Rust or C sends and receives them.

use std::ffi::c_int;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use shmpipe::{Attachment, FrozenBuffer};

use super::receive::Received;
use crate::buffer::Buffer;
use crate::bytes::to_python;
use crate::error::OrRaise;

/// A buffer, and the offset and length of the part of it to send.
pub type Part<'py> = (Bound<'py, Buffer>, usize, usize);

pub fn attachments(parts: &[Part<'_>]) -> PyResult<Vec<Attachment>> {
    let attach = |(buffer, offset, len): &Part<'_>| {
        shmpipe::Buffer::try_from(buffer.get().attachment())?.slice(*offset..offset.saturating_add(*len))
    };
    parts.iter().map(|part| attach(part).map(Attachment::from).or_raise()).collect()
}

/// The message's bytes and a list of its buffers. Descriptors are closed.
pub fn to_pair(py: Python<'_>, received: Received) -> PyResult<Bound<'_, PyAny>> {
    let buffers = received.attachments.into_iter().filter_map(|attachment| match attachment {
        Attachment::Buffer(buffer) => Some(Bound::new(py, Buffer::wrap(buffer)).map(Bound::into_any)),
        Attachment::Frozen(frozen) => Some(Bound::new(py, Frozen(frozen)).map(Bound::into_any)),
        _ => None,
    });
    let pair = (to_python(py, &received.bytes)?, buffers.collect::<PyResult<Vec<_>>>()?);
    pair.into_pyobject(py).map(Bound::<PyTuple>::into_any)
}

/// A frozen buffer, as a read-only Python buffer.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct Frozen(FrozenBuffer);

#[pymethods]
impl Frozen {
    unsafe fn __getbuffer__(this: &Bound<'_, Self>, view: *mut ffi::Py_buffer, flags: c_int) -> PyResult<()> {
        let bytes = &this.get().0[..];
        let (start, len) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as isize);
        // SAFETY: the interpreter gave `view`, which then owns a reference that keeps the bytes mapped.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, 1, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}
