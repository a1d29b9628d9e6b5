//! State that every process builds for itself.

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::error::Result;
use crate::sys::fork::Process;

/// A lazy value that starts afresh in a forked child. It takes no lock, as a fork could copy one locked.
pub(crate) struct ForkLocal<T> {
    newest: AtomicPtr<Entry<T>>,
    /// Threads share the value, and any of them may drop it.
    owns: PhantomData<std::sync::Arc<T>>,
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

    /// The value, built first if need be. If threads race to build it, one's result is kept.
    #[inline]
    pub(crate) fn get_or_build(&self, build: impl FnOnce() -> Result<T>) -> Result<&T> {
        match self.get() {
            Some(value) => Ok(value),
            None => self.build(build),
        }
    }

    #[cold]
    fn build(&self, build: impl FnOnce() -> Result<T>) -> Result<&T> {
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
