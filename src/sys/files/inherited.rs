//! Letting go, in a forked child, of the parent's memory and descriptors.

use std::ffi::c_void;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use nix::unistd::read;

use super::Dir;
use crate::sys::memory::mapping::page_size;

/// The memory that a child needs to go on making system calls: loaded code with its static data, the
/// forking thread's own storage, and whatever the caller adds.
pub(super) struct Essentials(Vec<Range<usize>>);

impl Essentials {
    /// Call it on the thread that will fork.
    pub(super) fn find(extra: impl IntoIterator<Item = Range<usize>>) -> Self {
        let mut ranges: Vec<_> = extra.into_iter().collect();
        // SAFETY: the callback gets the vector that it expects, and the other two have no preconditions.
        let thread = unsafe {
            libc::dl_iterate_phdr(Some(note_object), (&raw mut ranges).cast());
            [libc::pthread_self() as usize, libc::__errno_location() as usize]
        };
        ranges.extend(thread.map(|address| with_margin(address..address)));
        ranges.reserve(1);
        let list = ranges.as_ptr() as usize;
        ranges.push(list..list + ranges.capacity() * size_of::<Range<usize>>());
        let page = page_size();
        for range in &mut ranges {
            *range = range.start / page * page..range.end.next_multiple_of(page);
        }
        ranges.sort_unstable_by_key(|range| range.start);
        Self(ranges)
    }

    /// Unmaps everything else, without allocating.
    ///
    /// # Safety
    /// The process must have one thread, and never again touch the heap or anything else not listed.
    pub(super) unsafe fn unmap_the_rest(&self) -> nix::Result<()> {
        // `self` may be about to go; the list that it points to stays.
        let essentials = self.0.as_slice();
        let unmap = |range: Range<usize>| {
            if !range.is_empty() {
                // SAFETY: the caller has given up this memory.
                unsafe { libc::munmap(range.start as *mut c_void, range.len()) };
            }
        };
        for_each_mapping(|mut mapping, shared| {
            // A shared mapping keeps its file's locks, so it goes even if a margin reaches into it.
            for kept in if shared { &[] } else { essentials } {
                unmap(mapping.start..kept.start.min(mapping.end));
                mapping.start = mapping.start.max(kept.end);
            }
            unmap(mapping);
        })
    }
}

/// The C library keeps its thread descriptor, and the kernel's `rseq` area, beside thread-local storage.
fn with_margin(range: Range<usize>) -> Range<usize> {
    const MARGIN: usize = 8 << 10;
    range.start.saturating_sub(MARGIN)..range.end + MARGIN
}

unsafe extern "C" fn note_object(object: *mut libc::dl_phdr_info, _: usize, ranges: *mut c_void) -> i32 {
    // SAFETY: the loader passes a valid description with its program headers, and `find` its vector.
    let (object, headers, ranges) = unsafe {
        let headers = std::slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
        (&*object, headers, &mut *ranges.cast::<Vec<Range<usize>>>())
    };
    for header in headers {
        let from = |start: usize| start..start + header.p_memsz as usize;
        if header.p_type == libc::PT_LOAD {
            ranges.push(from((object.dlpi_addr as usize).wrapping_add(header.p_vaddr as usize)));
        } else if header.p_type == libc::PT_TLS && !object.dlpi_tls_data.is_null() {
            ranges.push(with_margin(from(object.dlpi_tls_data as usize)));
        }
    }
    0
}

/// Visits each mapping with whether it is shared. Lines begin `start-end rwxs `.
fn for_each_mapping(mut visit: impl FnMut(Range<usize>, bool)) -> nix::Result<()> {
    let maps = open(c"/proc/self/maps", OFlag::O_RDONLY, Mode::empty())?;
    let (mut chunk, mut line, mut column) = ([0; 4096], [0; 40], 0);
    loop {
        let len = read(&maps, &mut chunk)?;
        if len == 0 {
            return Ok(());
        }
        for &byte in &chunk[..len] {
            if byte == b'\n' {
                if let Some((range, shared)) = parse_mapping(&line[..column]) {
                    visit(range, shared);
                }
                column = 0;
            } else if let Some(place) = line.get_mut(column) {
                (*place, column) = (byte, column + 1);
            }
        }
    }
}

fn parse_mapping(line: &[u8]) -> Option<(Range<usize>, bool)> {
    let mut fields = line.split(|byte| b"- ".contains(byte));
    let mut address = || usize::from_str_radix(std::str::from_utf8(fields.next()?).ok()?, 16).ok();
    let range = address()?..address()?;
    Some((range, line.split(|&byte| byte == b' ').nth(1)?.ends_with(b"s")))
}

/// Closes every descriptor but `kept`, without allocating.
///
/// # Safety
/// The process must never again use, or drop, what owned them.
pub(super) unsafe fn close_all_but(kept: &[RawFd]) -> nix::Result<()> {
    let close = |fd: RawFd| {
        if !kept.contains(&fd) {
            // SAFETY: the caller has given up this descriptor.
            unsafe { libc::close(fd) };
        }
    };
    // These first, so that there is room for the listing even at the descriptor limit.
    (0..8).for_each(close);
    let open = Dir::open(c"/proc/self/fd")?;
    open.for_each(|name| {
        let fd = name.to_str().ok().and_then(|name| name.parse().ok());
        fd.filter(|&fd| fd != open.as_fd().as_raw_fd()).map(close);
        Ok(())
    })
}
