//! Semaphores.

use pyo3::prelude::*;
use pyo3::types::PyType;
use shmpipe::sync;

use super::blocking::{is_ready, try_then_wait};
use super::fast_methods::Acquirable;
use super::pickling::{open, shared_methods};
use crate::error::{OrRaise, count, final_class};
use crate::wait::Block;

/// A count of permits. Those that a killed process took do not come back.
#[pyclass(frozen, subclass, weakref, module = "shmpipe")]
pub struct Semaphore(sync::Semaphore);

impl Semaphore {
    fn around(inner: sync::Semaphore) -> Self {
        Self(inner)
    }
}

impl Acquirable for Semaphore {
    #[inline]
    fn try_acquire(&self) -> Option<bool> {
        self.0.try_acquire().ok().map(|()| false)
    }

    #[inline]
    fn release(&self) -> bool {
        self.0.release().is_ok()
    }
}

shared_methods! {
    Semaphore shows value = available;

    #[new]
    #[pyo3(signature = (value = 1))]
    fn new(value: i64) -> PyResult<Self> {
        sync::Semaphore::new(count(value)?).map(Self).or_raise()
    }

    #[pyo3(signature = (block = Block(true), timeout = None))]
    fn _acquire(&self, py: Python<'_>, block: Block, timeout: Option<f64>) -> PyResult<bool> {
        let undo = |()| drop(self.0.release());
        Ok(try_then_wait(py, block, timeout, |slice| self.0.acquire_timeout(slice), undo)?.is_some())
    }

    fn _is_ready(&self, py: Python<'_>, seconds: f64) -> PyResult<bool> {
        is_ready(py, seconds, |slice| self.0.wait_for_permit(slice))
    }

    /// How many permits are free.
    fn get_value(&self) -> u32 {
        self.0.available()
    }

    /// Whether no permit is free.
    fn locked(&self) -> bool {
        self.0.available() == 0
    }

    #[classmethod]
    fn __init_subclass__(_subclass: &Bound<'_, PyType>) -> PyResult<()> {
        Err(final_class("Semaphore"))
    }
}

/// A semaphore that refuses to hold more permits than it started with.
#[pyclass(frozen, extends = Semaphore, module = "shmpipe")]
pub struct BoundedSemaphore;

impl BoundedSemaphore {
    fn around(inner: sync::Semaphore) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Semaphore(inner)).add_subclass(Self)
    }
}

#[pymethods]
impl BoundedSemaphore {
    #[new]
    #[pyo3(signature = (value = 1))]
    fn new(value: i64) -> PyResult<PyClassInitializer<Self>> {
        sync::Semaphore::bounded(count(value)?).map(Self::around).or_raise()
    }

    #[staticmethod]
    fn _open(descriptor: &Bound<'_, PyAny>, key: u32) -> PyResult<Py<Self>> {
        Py::new(descriptor.py(), Self::around(open(descriptor, key)?))
    }
}
