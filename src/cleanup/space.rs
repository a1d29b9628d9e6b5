//! Room in a directory: what the dead left there goes before a request is refused.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::Path;

use super::dir_path::DirPath;
use super::state_dir::StateDir;
use crate::error::{Error, Result};
use crate::sys::files::reserve;

impl DirPath {
    pub(crate) fn sweep(&self) -> Result<usize> {
        StateDir::open(self)?.map_or(Ok(0), |state| state.sweep())
    }

    /// Allocates a range of a file here. `otherwise` is a way to do without this path.
    pub(crate) fn reserve(&self, file: BorrowedFd<'_>, range: Range<u64>, otherwise: &str) -> Result<()> {
        let (path, remedy) = if self.in_memory {
            (Path::new("/dev/shm"), "enlarge it (docker run --shm-size)")
        } else {
            (self.path(), "make room there")
        };
        let attempt = || reserve(file, range.clone(), path, &format!("{remedy} or {otherwise}"));
        match attempt() {
            // The daemon may not have come round to it yet.
            Err(Error::Exhausted { .. }) if self.sweep().is_ok() => attempt(),
            result => result,
        }
    }
}
