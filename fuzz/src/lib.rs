//! What the fuzz targets share.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

pub use libfuzzer_sys::arbitrary::{Result, Unstructured};

/// The smallest ring, where pages are 4 KiB.
pub const CAPACITY: usize = 4096;
/// Low enough for the fuzzer to reach.
pub const MAX_MESSAGE: usize = 10_000;

/// A context with a small ring and a low limit, and no timer, so that an input always does the same.
pub fn context() -> shmpipe::Context {
    shmpipe::Context::builder()
        .inbox_capacity(CAPACITY)
        .max_peer_capacity(2 * CAPACITY)
        .max_message_size(MAX_MESSAGE as u64)
        .check_interval(std::time::Duration::from_millis(10))
        .build()
        .unwrap()
}

/// A segment, as a peer that keeps to no protocol sees it.
pub struct Memory {
    file: File,
    len: u64,
}

impl Memory {
    pub fn new(fd: OwnedFd) -> Self {
        let file = File::from(fd);
        Self { len: file.metadata().unwrap().len(), file }
    }

    /// Writes at `offset` modulo the size, and drops what would pass the end.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let offset = offset % self.len;
        self.file.write_all_at(&bytes[..bytes.len().min((self.len - offset) as usize)], offset).unwrap();
    }

    pub fn word(&self, offset: u64) -> u64 {
        let mut word = [0; 8];
        self.file.read_exact_at(&mut word, offset).unwrap();
        u64::from_ne_bytes(word)
    }

    /// Writes any bytes anywhere.
    pub fn scribble(&self, input: &mut Unstructured<'_>) -> Result<()> {
        let (offset, len) = (input.arbitrary::<u16>()?, input.arbitrary::<u8>()?);
        self.write(offset.into(), input.bytes(len.into())?);
        Ok(())
    }
}

/// Runs `case`, and fails if it leaves a descriptor open. Running out of input only ends the case.
pub fn without_leaks(case: impl FnOnce() -> Result<()>) {
    let count = || fs::read_dir("/proc/self/fd").unwrap().count();
    let before = count();
    let _ = case();
    assert_eq!(count(), before, "descriptors leaked");
}
