//! Shared mappings of files.

use std::ops::Range;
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

    /// Maps `len` bytes from `offset`, both whole numbers of pages, twice and back to back. Nothing can touch
    /// them, not even `mlockall`, before [`Mapping::allow_access`].
    pub(crate) fn mirrored(fd: BorrowedFd<'_>, offset: usize, len: usize) -> Result<Self> {
        let (fd, offset) = (fd.as_raw_fd(), offset as libc::off_t);
        // The second half lies past the ring until it is replaced below.
        let whole = Self::inaccessible(fd, offset, len.saturating_mul(2), libc::MAP_SHARED)?;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: replaces the second half of a mapping that this function owns and has not handed out.
        checked(unsafe { libc::mmap(whole.start.add(len).cast(), len, libc::PROT_NONE, flags, fd, offset) })?;
        whole.leave_out_of_core_dumps();
        Ok(whole)
    }

    /// As [`Mapping::mirrored`], for `len` bytes from the start of this mirrored mapping. It needs no descriptor.
    pub(crate) fn mirrored_again(&self, len: usize) -> Result<Self> {
        // SAFETY: with an old size of zero, `mremap` maps the same pages once more and leaves the old ones. The
        // second call replaces the second half of the first one's result.
        unsafe {
            let start = checked(libc::mremap(self.start.cast(), 0, 2 * len, libc::MREMAP_MAYMOVE))?;
            let whole = Self { start, len: 2 * len };
            let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
            checked(libc::mremap(self.start.cast(), 0, len, flags, start.add(len))).map(|_| whole)
        }
    }

    pub(crate) fn allow_access(&self, is_writable: bool) -> Result<()> {
        let protection = if is_writable { READ_WRITE } else { libc::PROT_READ };
        // SAFETY: the range is this mapping, and no contents change.
        checked_call(unsafe { libc::mprotect(self.start.cast(), self.len, protection) })
    }

    /// Maps a header of at most a page, which is touched anyway, with one system call.
    pub(crate) fn header(fd: BorrowedFd<'_>, len: usize) -> Result<Self> {
        if len > page_size() {
            return Self::new(fd, len);
        }
        // SAFETY: the kernel picks an unused range, so no existing memory changes.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), len, READ_WRITE, libc::MAP_SHARED, fd.as_raw_fd(), 0) };
        checked(start).map(|start| Self { start, len })
    }

    fn anywhere(fd: libc::c_int, len: usize, protection: libc::c_int, flags: libc::c_int) -> Result<Self> {
        // After `mlockall`, `mmap` would commit every page that can be accessed. `mprotect` commits none.
        let mapping = Self::inaccessible(fd, 0, len, flags)?;
        mapping.leave_out_of_core_dumps();
        mapping.allow_access(protection == READ_WRITE).map(|()| mapping)
    }

    fn inaccessible(fd: libc::c_int, offset: libc::off_t, len: usize, flags: libc::c_int) -> Result<Self> {
        // SAFETY: the kernel picks an unused range, so no existing memory changes.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, flags, fd, offset) };
        checked(start).map(|start| Self { start, len })
    }

    /// A dump would commit every page, and holds other processes' data besides.
    fn leave_out_of_core_dumps(&self) {
        // SAFETY: the range is this mapping, and no contents change.
        unsafe { libc::madvise(self.start.cast(), self.len, libc::MADV_DONTDUMP) };
    }

    /// Gives the file's pages in `range`, which is whole pages, back to the system. They read as zeros after.
    pub(crate) fn discard(&self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the range is in this mapping, to which no safe reference points.
        unsafe { libc::madvise(self.start.add(range.start).cast(), range.len(), libc::MADV_REMOVE) };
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
