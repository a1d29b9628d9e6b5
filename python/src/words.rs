//! Atomic words in a Python buffer, which Python itself has no way to get.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::buffer::PyUntypedBuffer;
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;

#[pyclass(frozen, module = "shmpipe._native")]
pub struct Words(PyUntypedBuffer);

#[pymethods]
impl Words {
    #[new]
    fn new(buffer: &Bound<'_, PyAny>) -> PyResult<Self> {
        let buffer = PyUntypedBuffer::get(buffer)?;
        if buffer.readonly()
            || !buffer.is_c_contiguous()
            || !buffer.buf_ptr().cast::<AtomicU64>().is_aligned()
        {
            return Err(PyValueError::new_err("words need writable, contiguous and aligned memory"));
        }
        Ok(Self(buffer))
    }

    /// Sets the word at `index` to `new` if it is `old`, and says whether it was.
    fn replace(&self, index: usize, old: u64, new: u64) -> PyResult<bool> {
        if index >= self.0.len_bytes() / size_of::<u64>() {
            return Err(PyIndexError::new_err("no such word"));
        }
        // SAFETY: the export pins the memory, and its bounds, alignment and writability were checked.
        let word = unsafe { AtomicU64::from_ptr(self.0.buf_ptr().cast::<u64>().add(index)) };
        // Relaxed: a word guards no other memory.
        Ok(word.compare_exchange(old, new, Relaxed, Relaxed).is_ok())
    }
}
