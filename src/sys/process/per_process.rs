//! State that starts afresh in a forked child.

use std::convert::Infallible;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex, MutexGuard};

use super::fork::Process;

/// A mutex whose value is `T::default()` again in a child. The parent's value is left where it is: a
/// thread that the child does not have may have been changing it.
pub(crate) struct PerProcess<T>(ForkLocal<ManuallyDrop<Mutex<T>>>);

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(ForkLocal::new())
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        let Ok(value) = self.0.get_or_build(|| Ok::<_, Infallible>(ManuallyDrop::default()));
        crate::sys::lock(value)
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if let Some(value) = self.0.get_mut() {
            // SAFETY: dropped once, here.
            unsafe { ManuallyDrop::drop(value) };
        }
    }
}

/// A lazy value that starts afresh in a forked child. It takes no lock, as a fork could copy one locked.
pub(crate) struct ForkLocal<T> {
    newest: AtomicPtr<Entry<T>>,
    /// Threads share the value, and any of them may drop it.
    owns: PhantomData<Arc<T>>,
}

struct Entry<T> {
    process: Process,
    value: T,
    /// An ancestor's entry, kept because another thread may be looking at its `process`.
    inherited: *mut Entry<T>,
}

impl<T> ForkLocal<T> {
    pub(crate) const fn new() -> Self {
        Self { newest: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }

    /// The value, if this process has built it.
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // Acquire: pairs with the exchange in `build`.
        // SAFETY: a published entry lives as long as `self`.
        let entry = unsafe { self.newest.load(Acquire).as_ref() }?;
        entry.process.is_current().then_some(&entry.value)
    }

    fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: as in `get`, and `&mut self` shuts out every other borrower.
        let entry = unsafe { self.newest.get_mut().as_mut() }?;
        entry.process.is_current().then_some(&mut entry.value)
    }

    /// The value, built first if need be. If threads race to build it, one's result is kept.
    #[inline]
    pub(crate) fn get_or_build<E>(&self, build: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        match self.get() {
            Some(value) => Ok(value),
            None => self.build(build),
        }
    }

    #[cold]
    fn build<E>(&self, build: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        // Acquire: as in `get`, which comes second so that `inherited` is never this process's entry.
        let inherited = self.newest.load(Acquire);
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let entry =
            Box::into_raw(Box::new(Entry { process: Process::current(), value: build()?, inherited }));
        // AcqRel: publishes the entry to `get`, or sees that of the thread that won.
        let kept = self.newest.compare_exchange(inherited, entry, AcqRel, Acquire).map_or_else(
            |winner| {
                // SAFETY: it came from `Box::into_raw` above, and was never published.
                drop(unsafe { Box::from_raw(entry) });
                winner
            },
            |_| entry,
        );
        // SAFETY: as in `get`.
        Ok(unsafe { &(*kept).value })
    }
}

impl<T> Drop for ForkLocal<T> {
    fn drop(&mut self) {
        let mut next = *self.newest.get_mut();
        while !next.is_null() {
            // SAFETY: each entry came from `Box::into_raw`, is in the chain once, and is no longer borrowed.
            next = unsafe { Box::from_raw(next) }.inherited;
        }
    }
}
