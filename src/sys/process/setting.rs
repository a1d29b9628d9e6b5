//! A process-wide setting that a forked child inherits.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

/// It takes no lock, as a fork could copy one locked. The price is that a replaced value is never freed.
pub(crate) struct ForkSafeSetting<T>(AtomicPtr<T>);

impl<T: PartialEq + Sync + 'static> ForkSafeSetting<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub(crate) fn get(&self) -> Option<&'static T> {
        // Acquire: pairs with `set`.
        // SAFETY: the pointer is null, or to a value that is never freed or changed.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub(crate) fn set(&self, value: T) {
        if self.get() != Some(&value) {
            // Release: pairs with `get`.
            self.0.store(Box::into_raw(Box::new(value)), Release);
        }
    }
}
