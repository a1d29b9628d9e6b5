//! Shared memory as a Python buffer, and the way back to it from an address.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyWeakrefReference;

/// An address, and a serial number: a buffer that was received twice is two objects at one address.
type Key = (usize, u64);

/// Every [`Memory`] that has been exported. It is locked only by an attached thread and while no Python
/// code can run, so neither a fork nor a collection finds it locked.
fn exported() -> MutexGuard<'static, BTreeMap<Key, Py<PyWeakrefReference>>> {
    static EXPORTED: Mutex<BTreeMap<Key, Py<PyWeakrefReference>>> = Mutex::new(BTreeMap::new());
    EXPORTED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The base of everything that a shared array lies in. A subclass owns the bytes, and pickles by reference.
#[pyclass(frozen, subclass, weakref, module = "shmpipe._native")]
pub struct Memory {
    key: Key,
    len: usize,
    writable: bool,
}

impl Memory {
    /// # Safety
    /// The `len` bytes at `start` stay mapped, and writable if so stated, while the Python object lives.
    pub unsafe fn new(start: *const u8, len: usize, writable: bool) -> Self {
        // Relaxed: the numbers need only differ.
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        Self { key: (start.expose_provenance(), SERIAL.fetch_add(1, Relaxed)), len, writable }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// The start of the bytes, for a view that [`locate`] must lead back here.
    pub fn export(this: &Bound<'_, Self>) -> PyResult<*mut u8> {
        let key = this.get().key;
        let reference = PyWeakrefReference::new(this)?.unbind();
        let replaced = exported().insert(key, reference);
        drop(replaced);
        Ok(std::ptr::with_exposed_provenance_mut(key.0))
    }
}

#[pymethods]
impl Memory {
    unsafe fn __getbuffer__(this: &Bound<'_, Self>, view: *mut ffi::Py_buffer, flags: c_int) -> PyResult<()> {
        let (&Self { len, writable, .. }, start) = (this.get(), Self::export(this)?.cast());
        // SAFETY: the interpreter gave `view`, which then owns a reference that keeps the bytes mapped.
        match unsafe {
            ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len as isize, (!writable).into(), flags)
        } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let removed = exported().remove(&self.key);
        drop(removed);
    }
}

/// The shared memory that `address` lies in, and how far in.
#[pyfunction]
pub fn locate(py: Python<'_>, address: usize) -> Option<(Bound<'_, Memory>, usize)> {
    let mut end = Included((address, u64::MAX));
    let memory = loop {
        let (key, nearest) =
            exported().range((Unbounded, end)).next_back().map(|(key, found)| (*key, found.clone_ref(py)))?;
        match nearest.bind(py).upgrade_as::<Memory>().ok()? {
            Some(memory) => break memory,
            // Another thread is dropping it, and it may hide one that lives.
            None => end = Excluded(key),
        }
    };
    let offset = address - memory.get().key.0;
    (offset < memory.get().len.max(1)).then_some((memory, offset))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Memory>()?;
    module.add_function(wrap_pyfunction!(locate, module)?)
}
