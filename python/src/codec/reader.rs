//! A large pickle as a file. `pickle.loads` would copy its large items with the GIL held.

use std::{ptr, slice};

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::bytes::Copier;

#[pyclass(module = "shmpipe._native")]
pub struct Reader {
    /// The address and the length of what is left.
    rest: (usize, usize),
    copier: Copier,
}

impl Reader {
    /// Calls `read` with a file of `bytes`, which is empty afterwards.
    pub fn over<'py, T>(
        py: Python<'py>,
        bytes: &[u8],
        read: impl FnOnce(&Bound<'py, Self>) -> PyResult<T>,
    ) -> PyResult<T> {
        let rest = (bytes.as_ptr().expose_provenance(), bytes.len());
        let file = Bound::new(py, Self { rest, copier: Copier::default() })?;
        let result = read(&file);
        file.borrow_mut().rest.1 = 0;
        result
    }

    fn ahead<'a>(&self, most: usize) -> &'a [u8] {
        // SAFETY: the length is zero unless `over` is running, which borrows these bytes.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(self.rest.0), self.rest.1.min(most)) }
    }

    fn take<'a>(&mut self, most: usize) -> &'a [u8] {
        let taken = self.ahead(most);
        self.rest = (self.rest.0 + taken.len(), self.rest.1 - taken.len());
        taken
    }
}

#[pymethods]
impl Reader {
    fn peek<'py>(&mut self, py: Python<'py>, size: usize) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = self.ahead(size);
        self.copier.bytes(py, bytes)
    }

    fn read<'py>(&mut self, py: Python<'py>, size: usize) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = self.take(size);
        self.copier.bytes(py, bytes)
    }

    fn readline<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let end = self.ahead(usize::MAX).iter().position(|&byte| byte == b'\n');
        self.read(py, end.map_or(usize::MAX, |end| end + 1))
    }

    fn readinto(&mut self, into: &Bound<'_, PyAny>) -> PyResult<usize> {
        let buffer = PyUntypedBuffer::get(into)?;
        if buffer.readonly() || !buffer.is_c_contiguous() {
            return Err(PyValueError::new_err("the buffer must be writable and contiguous"));
        }
        let bytes = self.take(buffer.len_bytes());
        // SAFETY: the export pins at least this many writable bytes.
        unsafe { self.copier.copy(into.py(), bytes, buffer.buf_ptr().cast()) };
        Ok(bytes.len())
    }
}
