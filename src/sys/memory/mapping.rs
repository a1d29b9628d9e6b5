//! Shared mappings of files.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, ptr};

use crate::error::{Error, Result};

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

/// A range of address space, unmapped on drop. It outlives the descriptor that it was made from.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: a mapping is only an address range; whoever reads or writes through it answers for that.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the first `len` bytes of a file for reading and writing.
    pub(crate) fn new(fd: BorrowedFd<'_>, len: usize) -> Result<Self> {
        Self::anywhere(fd.as_raw_fd(), len, READ_WRITE, libc::MAP_SHARED)
    }

    /// Maps the first `len` bytes of a file for reading.
    pub(crate) fn read_only(fd: BorrowedFd<'_>, len: usize) -> Result<Self> {
        Self::anywhere(fd.as_raw_fd(), len, libc::PROT_READ, libc::MAP_SHARED)
    }

    /// As [`Mapping::read_only`], for a file sealed against writing, which older kernels will not share.
    pub(crate) fn private(fd: BorrowedFd<'_>, len: usize) -> Result<Self> {
        Self::anywhere(fd.as_raw_fd(), len, libc::PROT_READ, libc::MAP_PRIVATE)
    }

    /// Maps `len` bytes, a whole number of pages, twice and back to back.
    pub(crate) fn mirrored(fd: BorrowedFd<'_>, len: usize) -> Result<Self> {
        // The second half lies past the end of the file until it is replaced below.
        let whole = Self::new(fd, len.saturating_mul(2))?;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: replaces the second half of a mapping that this function owns and has not handed out.
        let mirror =
            unsafe { libc::mmap(whole.start.add(len).cast(), len, READ_WRITE, flags, fd.as_raw_fd(), 0) };
        checked(mirror).map(|_| whole)
    }

    fn anywhere(fd: libc::c_int, len: usize, protection: libc::c_int, flags: libc::c_int) -> Result<Self> {
        // SAFETY: the kernel picks an unused range, so no existing memory changes.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, flags, fd, 0) };
        let mapping = Self { start: checked(start)?, len };
        mapping.leave_out_of_core_dumps();
        // SAFETY: the range is the new mapping. Unlike `mmap`, this commits no page after `mlockall`.
        checked_call(unsafe { libc::mprotect(mapping.start.cast(), len, protection) }).map(|()| mapping)
    }

    /// A dump would commit every page, and holds other processes' data besides.
    fn leave_out_of_core_dumps(&self) {
        // SAFETY: the range is this mapping, and no contents change.
        unsafe { libc::madvise(self.start.cast(), self.len, libc::MADV_DONTDUMP) };
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut u8 {
        self.start
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Asks that the file's pages come from this thread's NUMA node, whoever touches them first.
    /// It is only a preference, so a kernel or sandbox that refuses it is ignored.
    pub(crate) fn prefer_local_node(&self) {
        const MPOL_PREFERRED: libc::c_ulong = 1;
        const NODES: usize = 1024;
        const BITS: usize = libc::c_ulong::BITS as usize;
        let mut node: libc::c_uint = 0;
        // SAFETY: `node` is valid for the write, and the other two arguments may be null.
        let found = unsafe { libc::syscall(libc::SYS_getcpu, ptr::null_mut::<u32>(), &raw mut node, 0usize) };
        let mut mask = [0 as libc::c_ulong; NODES / BITS];
        let (0, Some(word)) = (found, mask.get_mut(node as usize / BITS)) else { return };
        *word = 1 << (node as usize % BITS);
        // SAFETY: the range is this mapping, the mask holds `NODES` bits, and no contents change.
        unsafe {
            libc::syscall(libc::SYS_mbind, self.start, self.len, MPOL_PREFERRED, mask.as_ptr(), NODES, 0usize)
        };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range came from mmap, and every view of it borrows or owns `self`.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

fn checked(start: *mut libc::c_void) -> Result<*mut u8> {
    if start == libc::MAP_FAILED {
        return Err(Error::os("map shared memory", io::Error::last_os_error()));
    }
    Ok(start.cast())
}

fn checked_call(result: libc::c_int) -> Result<()> {
    if result == 0 { Ok(()) } else { Err(Error::os("map shared memory", io::Error::last_os_error())) }
}

pub(crate) fn page_size() -> usize {
    // SAFETY: sysconf has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}
