//! Values that are set once, with no lock.
//!
//! The once cells of the standard library and of PyO3 hold a lock while they are filled, and a fork by
//! another thread would copy it locked. These rely on the GIL, which a thread that forks holds.

use std::cell::UnsafeCell;

use pyo3::prelude::*;

pub struct Cached<T>(UnsafeCell<Option<T>>);

// SAFETY: every access holds the GIL, which the module declares that it needs.
unsafe impl<T: Send + Sync> Sync for Cached<T> {}

impl<T> Cached<T> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(None))
    }

    #[inline]
    pub fn get(&self, _: Python<'_>) -> Option<&T> {
        // SAFETY: the one write happens under the GIL, before any reference to a value is given out.
        unsafe { (*self.0.get()).as_ref() }
    }

    /// If threads race to make the value, the first to finish wins.
    #[inline]
    pub fn get_or_init(&self, py: Python<'_>, make: impl FnOnce() -> T) -> &T {
        self.get(py).unwrap_or_else(|| self.set(py, make()))
    }

    /// Stores `value` unless there is one, and returns what is stored.
    #[cold]
    pub fn set(&self, py: Python<'_>, value: T) -> &T {
        // SAFETY: the cell is empty, so nothing refers into it, and the GIL keeps other threads out.
        self.get(py).unwrap_or_else(|| unsafe { (*self.0.get()).insert(value) })
    }
}

/// An interned Python string.
macro_rules! name {
    ($py:expr, $text:literal) => {{
        static NAME: $crate::cached::Cached<pyo3::Py<pyo3::types::PyString>> = $crate::cached::Cached::new();
        NAME.get_or_init($py, || pyo3::types::PyString::intern($py, $text).unbind()).bind($py)
    }};
}
pub(crate) use name;
