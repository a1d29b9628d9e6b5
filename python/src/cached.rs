//! Values that are set once, with no lock.
//!
//! The once cells of the standard library and of PyO3 hold a lock while they are filled, and a fork by
//! another thread would copy it locked. These are filled by one exchange.

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use pyo3::prelude::*;

pub struct Cached<T> {
    value: AtomicPtr<T>,
    /// Threads share the value, and any of them may drop it.
    owns: PhantomData<Arc<T>>,
}

impl<T> Cached<T> {
    pub const fn new() -> Self {
        Self { value: AtomicPtr::new(null_mut()), owns: PhantomData }
    }

    #[inline]
    pub fn get(&self, _: Python<'_>) -> Option<&T> {
        // Acquire: pairs with the exchange in `set`.
        // SAFETY: a stored value never changes, and lives as long as `self`.
        unsafe { self.value.load(Acquire).as_ref() }
    }

    /// If threads race to make the value, the first to finish wins.
    #[inline]
    pub fn get_or_init(&self, py: Python<'_>, make: impl FnOnce() -> T) -> &T {
        self.get(py).unwrap_or_else(|| self.set(py, make()))
    }

    /// Stores `value` unless there is one, and returns what is stored.
    #[cold]
    pub fn set(&self, _: Python<'_>, value: T) -> &T {
        let new = Box::into_raw(Box::new(value));
        // AcqRel: publishes the value to `get`, or sees that of the thread that won.
        let stored = self.value.compare_exchange(null_mut(), new, AcqRel, Acquire).err();
        if stored.is_some() {
            // SAFETY: it came from `Box::into_raw` above, and was never stored.
            drop(unsafe { Box::from_raw(new) });
        }
        // SAFETY: as in `get`.
        unsafe { &*stored.unwrap_or(new) }
    }
}

impl<T> Drop for Cached<T> {
    fn drop(&mut self) {
        let value = *self.value.get_mut();
        if !value.is_null() {
            // SAFETY: it came from `Box::into_raw` in `set`, and is no longer borrowed.
            drop(unsafe { Box::from_raw(value) });
        }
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
