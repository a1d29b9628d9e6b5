//! Keeping a file's locks for exactly as long as this process lives.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;

use nix::sys::mman::{MmapAdvise, madvise};

use super::space::is_in_memory;
use crate::error::{During, Error, Result};
use crate::sys::memory::mapping::Mapping;
use crate::sys::process::fork::{PrivateFd, Process};

/// Keeps an open file description, and so its locks, for this process alone: no child inherits it.
///
/// A mapping does that, so it costs no descriptor and outlasts a program's closing of all descriptors.
#[derive(Debug)]
pub(crate) struct KeptOpen {
    mapping: ManuallyDrop<Option<Mapping>>,
    /// Unless the file is in memory: a mapping on overlayfs keeps another description.
    _descriptor: Option<PrivateFd>,
    process: Process,
}

impl KeptOpen {
    /// Runs `open` with forks held off.
    pub(crate) fn open(open: impl FnOnce() -> Result<OwnedFd>) -> Result<Self> {
        let (mut mapping, mut in_memory) = (None, false);
        let descriptor = PrivateFd::open(|| {
            let file = open()?;
            in_memory = is_in_memory(file.as_fd());
            mapping = map_for_this_process(&file)
                .map(Some)
                .or_else(|error| if in_memory { Err(error) } else { Ok(None) })?;
            Ok::<_, Error>(file)
        })?;
        let _descriptor = (!in_memory).then_some(descriptor);
        Ok(Self { mapping: ManuallyDrop::new(mapping), _descriptor, process: Process::current() })
    }
}

impl Drop for KeptOpen {
    fn drop(&mut self) {
        // In a child the address is free, or something else's.
        if self.process.is_current() {
            self.mapping.take();
        }
    }
}

fn map_for_this_process(file: &OwnedFd) -> Result<Mapping> {
    let page = Mapping::read_only(file.as_fd(), 1)?;
    let start = NonNull::new(page.as_ptr()).expect("a mapping is never at zero");
    // SAFETY: the range is this mapping, which nothing reads.
    unsafe { madvise(start.cast(), 1, MmapAdvise::MADV_DONTFORK) }
        .during("keep a mapping out of child processes")?;
    Ok(page)
}
