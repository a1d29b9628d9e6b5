//! What a process is told when it takes a lock over from the dead.

use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;
use pyo3::{PyTypeInfo, create_exception};

create_exception!(
    shmpipe,
    HolderDiedWarning,
    PyRuntimeWarning,
    "A lock was taken over from a process that ended while it held it."
);

/// Warns that a lock came from the dead. If the warning is turned into an exception, releases the lock.
pub fn warn_holder_died(py: Python<'_>, release: impl Fn() -> bool) -> PyResult<()> {
    let message = c"the lock's holder ended without releasing it; what it protects may be half changed";
    PyErr::warn(py, &HolderDiedWarning::type_object(py), message, 1).inspect_err(|_| {
        release();
    })
}
