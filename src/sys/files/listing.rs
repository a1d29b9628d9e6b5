//! Reading a directory's entries. nix's `Dir` allocates, and cannot take them all in one read.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::Dir;
use crate::sys::retry;

impl Dir {
    /// Visits every name, without allocating. A name that changes meanwhile may be missed or repeated.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&CStr) -> nix::Result<()>) -> nix::Result<()> {
        let mut buffer = [0; 2048];
        lseek(self, 0, Whence::SeekSet)?;
        loop {
            match self.read_records(&mut buffer)? {
                0 => return Ok(()),
                len => names(&buffer[..len]).try_for_each(&mut visit)?,
            }
        }
    }

    /// Every name, as of one instant: the kernel holds off changes during a single read.
    pub(crate) fn snapshot(&self) -> nix::Result<Vec<CString>> {
        const LONGEST_RECORD: usize = 280;
        let mut buffer = vec![0; 8 << 10];
        let mut short_reads = 0;
        while short_reads < 8 {
            lseek(self, 0, Whence::SeekSet)?;
            let len = self.read_records(&mut buffer)?;
            if buffer.len() - len < LONGEST_RECORD {
                buffer = vec![0; buffer.len() * 8];
            } else if self.read_records(&mut buffer[len..])? == 0 {
                return Ok(names(&buffer[..len]).map(CStr::to_owned).collect());
            } else {
                // A signal cut the read short, or this file system always answers in pieces.
                short_reads += 1;
            }
        }
        let mut found = std::collections::BTreeSet::new();
        self.for_each(|name| {
            found.insert(name.to_owned());
            Ok(())
        })?;
        Ok(found.into_iter().collect())
    }

    fn read_records(&self, into: &mut [u8]) -> nix::Result<usize> {
        let (fd, room) = (self.as_fd().as_raw_fd(), into.len().min(i32::MAX as usize));
        // SAFETY: `into` is valid for `room` bytes.
        let mut read = || unsafe { libc::syscall(libc::SYS_getdents64, fd, into.as_mut_ptr(), room) };
        match retry(|| Errno::result(read())) {
            // The directory has been removed, so it is empty.
            Err(Errno::ENOENT) => Ok(0),
            result => result.map(|len| len as usize),
        }
    }
}

/// The names in a run of `linux_dirent64` records, without `.` and `..`.
fn names(mut records: &[u8]) -> impl Iterator<Item = &CStr> {
    std::iter::from_fn(move || {
        let len = u16::from_ne_bytes(*records.get(16..)?.first_chunk()?);
        let (record, rest) = records.split_at_checked(len.into())?;
        records = rest;
        CStr::from_bytes_until_nul(record.get(19..)?).ok()
    })
    .filter(|&name| name != c"." && name != c"..")
}
