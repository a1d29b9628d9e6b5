//! State that starts afresh in a forked child.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Mutex, MutexGuard};

use super::fork::Process;

/// A mutex whose value is `T::default()` again in a child. The parent's value is left where it is: a
/// thread that the child does not have may have been changing it.
pub(crate) struct PerProcess<T>(AtomicPtr<(Process, Mutex<T>)>, PhantomData<Mutex<T>>);

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        loop {
            // Acquire: pairs with the exchange below, which published the box.
            let seen = self.0.load(Acquire);
            // SAFETY: a published box is freed only in `drop`.
            if let Some((owner, value)) = unsafe { seen.as_ref() }
                && owner.is_current()
            {
                return super::lock(value);
            }
            let fresh = Box::into_raw(Box::new((Process::current(), Mutex::default())));
            if self.0.compare_exchange(seen, fresh, AcqRel, Acquire).is_err() {
                // SAFETY: this box was never published.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let last = *self.0.get_mut();
        // SAFETY: the pointer is null or came from `Box::into_raw`, and no guard outlives `self`.
        unsafe {
            if last.as_ref().is_some_and(|(owner, _)| owner.is_current()) {
                drop(Box::from_raw(last));
            }
        }
    }
}
