//! Named arrays.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pyo3::exceptions::PyPermissionError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use shmpipe::Error;
use shmpipe::named::{Directory, Kind, Layout, Options, Order, RawArray};

use crate::error::exception;
use crate::memory::Memory;

/// Runs file operations without the GIL.
pub fn detached<T: Send>(py: Python<'_>, call: impl FnOnce() -> shmpipe::Result<T> + Send) -> PyResult<T> {
    crate::thread_exit::protect();
    py.detach(call).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => PyPermissionError::new_err((libc::EACCES, error.to_string())),
        _ => exception(error),
    })
}

/// Call it attached, so that the GIL, if there is one, keeps Python's threads from changing the environment.
fn directory(path: Option<PathBuf>) -> PyResult<Directory> {
    path.map_or_else(|| Ok(Directory::default()), Directory::at).map_err(exception)
}

pub fn options(path: Option<PathBuf>) -> PyResult<Options> {
    Ok(Options::new().directory(directory(path)?))
}

/// An element type's description, a shape, and whether the order is Fortran's.
#[derive(FromPyObject)]
pub struct Form(String, Vec<usize>, bool);

impl Form {
    pub fn layout(&self) -> PyResult<Layout> {
        let order = if self.2 { Order::Fortran } else { Order::C };
        self.0.parse().and_then(|dtype| Layout::new(dtype, &self.1, order)).map_err(exception)
    }
}

/// The elements of a mapped `.npy` file, as a buffer for numpy. It pickles as its path.
#[pyclass(frozen, extends = Memory, module = "shmpipe._native")]
pub struct NamedMemory(RawArray);

#[pymethods]
impl NamedMemory {
    #[staticmethod]
    fn create(
        py: Python<'_>,
        directory: Option<PathBuf>,
        name: &str,
        form: Form,
        temporary: bool,
        replace: bool,
    ) -> PyResult<Py<Self>> {
        let (options, layout) = (options(directory)?.temporary(temporary).replace(replace), form.layout()?);
        Self::wrap(py, detached(py, || options.create_raw(name, &layout, None))?)
    }

    #[staticmethod]
    fn attach(py: Python<'_>, directory: Option<PathBuf>, name: &str, readonly: bool) -> PyResult<Py<Self>> {
        let options = options(directory)?.read_only(readonly);
        Self::wrap(py, detached(py, || options.attach_raw(name))?)
    }

    #[staticmethod]
    fn unlink(py: Python<'_>, directory: Option<PathBuf>, name: &str) -> PyResult<()> {
        let directory = self::directory(directory)?;
        detached(py, || directory.unlink(name))
    }

    #[staticmethod]
    fn names(py: Python<'_>, directory: Option<PathBuf>) -> PyResult<Vec<String>> {
        let directory = self::directory(directory)?;
        let entries = detached(py, || directory.list())?.into_iter();
        Ok(entries.filter(|entry| matches!(entry.kind, Kind::Array(_))).map(|entry| entry.name).collect())
    }

    #[getter]
    fn form(&self) -> (&str, &[usize], bool) {
        (self.0.dtype().descr(), self.0.shape(), self.0.order() == Order::Fortran)
    }

    #[getter]
    fn path(&self) -> &OsStr {
        self.0.path().as_os_str()
    }

    #[getter]
    fn file_id(&self) -> u128 {
        self.0.file_id()
    }

    /// Whether its path still leads to this file, so that another process can attach it.
    fn has_name(&self, py: Python<'_>) -> PyResult<bool> {
        detached(py, || match reopen(self.0.path(), self.0.file_id(), true) {
            Ok(_) => Ok(true),
            Err(error @ Error::Exhausted { .. }) => Err(error),
            Err(_) => Ok(false),
        })
    }

    #[staticmethod]
    fn _reopen(py: Python<'_>, path: PathBuf, file_id: u128, readonly: bool) -> PyResult<Py<Self>> {
        Self::wrap(py, detached(py, || reopen(&path, file_id, readonly))?)
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let arguments = (self.path(), self.0.file_id(), self.0.is_read_only());
        (py.get_type::<Self>().getattr("_reopen")?, arguments).into_pyobject(py)
    }
}

impl NamedMemory {
    pub fn wrap(py: Python<'_>, array: RawArray) -> PyResult<Py<Self>> {
        // SAFETY: the subclass holds the array, which keeps its mapping.
        let memory = unsafe { Memory::new(array.as_ptr(), array.layout().byte_len(), !array.is_read_only()) };
        Py::new(py, PyClassInitializer::from(memory).add_subclass(Self(array)))
    }
}

fn reopen(path: &Path, file_id: u128, readonly: bool) -> shmpipe::Result<RawArray> {
    match Options::new().read_only(readonly).open(path) {
        Ok(array) if array.file_id() == file_id => Ok(array),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Err(Error::NotFound(format!(
            "the named array {path:?} was removed or replaced after it was sent"
        ))),
    }
}
