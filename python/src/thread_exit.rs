//! Daemon threads at the interpreter's end.
//!
//! Up to Python 3.13, a thread that wants the GIL after that point calls `pthread_exit`. With glibc this
//! unwinds its stack, and the process aborts if Rust frames are on it. That is so whenever Python code runs
//! below one of our calls: a reducer, a finalizer, a `__bool__`. So such a thread sleeps until the process
//! ends instead, as every thread does from Python 3.14 on.

/// Arranges that for this thread, for the rest of its life. Call it before anything that may run Python code.
#[inline]
pub fn protect() {
    #[cfg(target_env = "gnu")]
    let _ = glibc::HANDLER.try_with(|_| ());
}

/// Whether the interpreter is past the point from which only the thread that ends it runs.
pub fn python_has_ended() -> bool {
    // SAFETY: it can be called at any time, without the GIL.
    unsafe { pyo3::ffi::Py_IsInitialized() == 0 }
}

#[inline]
pub fn this_thread() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::pthread_self() as usize }
}

#[cfg(target_env = "gnu")]
mod glibc {
    use std::ffi::{c_int, c_void};
    use std::ptr::null_mut;

    /// Room for a `struct _pthread_cleanup_buffer`.
    type Entry = [usize; 4];

    unsafe extern "C" {
        fn _pthread_cleanup_push(
            entry: *mut Entry,
            routine: extern "C" fn(*mut c_void),
            argument: *mut c_void,
        );
        fn _pthread_cleanup_pop(entry: *mut Entry, execute: c_int);
    }

    /// An entry in the thread's list of cleanup handlers. glibc runs one when the unwinding has passed its
    /// address, so one on the heap runs before any frame is touched.
    pub struct Handler(*mut Entry);

    thread_local! {
        pub static HANDLER: Handler = {
            let entry = Box::into_raw(Box::default());
            // SAFETY: the entry stays in place until `drop` has taken it off the list.
            unsafe { _pthread_cleanup_push(entry, sleep_if_python_has_ended, null_mut()) };
            Handler(entry)
        };
    }

    impl Drop for Handler {
        fn drop(&mut self) {
            // SAFETY: the entry was pushed by this thread, which is ending, and came from `Box::into_raw`.
            unsafe {
                _pthread_cleanup_pop(self.0, 0);
                drop(Box::from_raw(self.0));
            }
        }
    }

    extern "C" fn sleep_if_python_has_ended(_: *mut c_void) {
        while crate::thread_exit::python_has_ended() {
            // SAFETY: it has no preconditions.
            unsafe { libc::pause() };
        }
    }
}
