//! Atomic words in a file that a pool's processes share.

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;

/// A mapping of a file's first words. Unlike Python's `mmap` it needs no descriptor of its own.
#[pyclass(frozen, module = "shmpipe._native")]
pub struct Words {
    address: usize,
    count: usize,
}

impl Words {
    pub fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, has that many words and lasts as long as `self`. The pool never
        // shrinks the file.
        unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.count) }
    }

    pub fn check(&self, range: &Range<usize>) -> PyResult<()> {
        self.all().get(range.clone()).map(drop).ok_or_else(no_such_word)
    }
}

#[pymethods]
impl Words {
    #[new]
    fn new(descriptor: RawFd, count: usize) -> PyResult<Self> {
        let len =
            count.checked_mul(size_of::<u64>()).ok_or_else(|| PyValueError::new_err("too many words"))?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the place, so no other mapping is touched.
        match unsafe { libc::mmap(ptr::null_mut(), len, access, libc::MAP_SHARED, descriptor, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error().into()),
            start => Ok(Self { address: start.expose_provenance(), count }),
        }
    }

    /// Sets the word at `index` to `new` if it is `old`, and says whether it was.
    fn replace(&self, index: usize, old: u64, new: u64) -> PyResult<bool> {
        let word = self.all().get(index).ok_or_else(no_such_word)?;
        // Relaxed: a word guards no other memory.
        Ok(word.compare_exchange(old, new, Relaxed, Relaxed).is_ok())
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        unsafe {
            libc::munmap(ptr::with_exposed_provenance_mut(self.address), self.count * size_of::<u64>())
        };
    }
}

fn no_such_word() -> PyErr {
    PyIndexError::new_err("no such word")
}
