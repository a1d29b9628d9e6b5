//! The crate's shared buffers, which anonymous shared arrays lie in.

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use shmpipe::buffer::{self, Strategy};
use shmpipe::{Attachment, Error};

use crate::error::exception;
use crate::memory::Memory;

/// From this size on, clearing a buffer is worth letting go of the GIL.
const LARGE: usize = 64 << 10;

#[pyclass(frozen, extends = Memory, module = "shmpipe._native")]
pub struct Buffer {
    inner: shmpipe::Buffer,
    /// Whether pickling made this object, for a copy of an ordinary array.
    #[pyo3(get)]
    is_copy: bool,
}

impl Buffer {
    pub fn wrap(buffer: shmpipe::Buffer) -> PyClassInitializer<Self> {
        Self::around(buffer, false)
    }

    fn around(buffer: shmpipe::Buffer, is_copy: bool) -> PyClassInitializer<Self> {
        // SAFETY: the object owns a handle, which keeps the bytes mapped. None is ever on the heap.
        let memory = unsafe { Memory::new(buffer.as_ptr(), buffer.len(), true) };
        PyClassInitializer::from(memory).add_subclass(Self { inner: buffer, is_copy })
    }

    /// Its length if pickling made it, and else zero.
    pub fn copied_bytes(&self) -> usize {
        if self.is_copy { self.inner.len() } else { 0 }
    }

    pub fn attachment(&self) -> Attachment {
        self.inner.clone().into()
    }
}

#[pymethods]
impl Buffer {
    #[new]
    #[pyo3(signature = (len, zeroed, is_copy = false))]
    pub fn new(
        py: Python<'_>,
        len: usize,
        zeroed: bool,
        is_copy: bool,
    ) -> PyResult<PyClassInitializer<Self>> {
        let allocate =
            || if zeroed { shmpipe::Buffer::new(len) } else { shmpipe::Buffer::for_overwrite(len) };
        match if len < LARGE { allocate() } else { py.detach(allocate) } {
            Ok(buffer) => Ok(Self::around(buffer, is_copy)),
            Err(error @ Error::TooLarge { .. }) => Err(PyMemoryError::new_err(error.to_string())),
            Err(error) => Err(exception(error)),
        }
    }
}

#[pyfunction]
fn use_named_files(named: bool) {
    buffer::set_strategy(if named { Strategy::NamedFiles } else { Strategy::Descriptors });
}

#[pyfunction]
fn uses_named_files() -> bool {
    buffer::strategy() == Strategy::NamedFiles
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Buffer>()?;
    module.add_function(wrap_pyfunction!(use_named_files, module)?)?;
    module.add_function(wrap_pyfunction!(uses_named_files, module)?)
}
