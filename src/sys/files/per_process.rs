//! State that a forked child starts afresh.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Mutex, MutexGuard};

use crate::sys::fork::Process;
use crate::sys::lock;

/// A static mutex that cannot be found locked after a fork: the child abandons the parent's value.
pub(crate) struct PerProcess<T>(AtomicPtr<(Process, Mutex<T>)>, PhantomData<Mutex<T>>);

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    pub(crate) fn lock(&'static self) -> MutexGuard<'static, T> {
        loop {
            // Acquire: pairs with the exchange below, which publishes the value.
            let seen = self.0.load(Acquire);
            // SAFETY: a published value is never freed.
            if let Some((_, value)) = unsafe { seen.as_ref() }.filter(|(process, _)| process.is_current()) {
                return lock(value);
            }
            let fresh = Box::into_raw(Box::new((Process::current(), Mutex::default())));
            // AcqRel: pairs with the load above.
            if self.0.compare_exchange(seen, fresh, AcqRel, Acquire).is_err() {
                // SAFETY: it came from `Box::into_raw`, and was not published.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}
