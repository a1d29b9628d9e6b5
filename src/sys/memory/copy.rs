//! The one routine that copies out of memory which another process can write.

use std::ptr;

/// Copies `len` bytes. The copy is a snapshot: whatever is checked in it stays true, even if a peer goes on
/// writing to the source.
///
/// # Safety
/// `from` must be valid for reads and `to` for writes of `len` bytes, and the two must not overlap.
#[inline(always)]
pub(crate) unsafe fn snapshot(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { copy(from, to, len) };
    // The optimiser takes a plain copy to equal its source, and may read either in place of the other. For
    // all that it knows this block changes both, so later reads of the copy must come from the copy.
    // SAFETY: it has no instruction.
    unsafe {
        std::arch::asm!("/* {0} {1} */", in(reg) from.addr(), in(reg) to.expose_provenance(), options(nostack, preserves_flags))
    };
}

/// A plain copy, which is enough from private memory.
///
/// # Safety
/// As for [`snapshot`].
#[inline(always)]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: the caller's promise. Each short arm copies the first and the last bytes, which overlap and
    // cover the range, and saves the call of `memcpy`.
    unsafe {
        let both_ends = |width: usize| {
            ptr::copy_nonoverlapping(from, to, width);
            ptr::copy_nonoverlapping(from.add(len - width), to.add(len - width), width);
        };
        match len {
            8..=16 => both_ends(8),
            17..=32 => both_ends(16),
            33..=64 => both_ends(32),
            _ => ptr::copy_nonoverlapping(from, to, len),
        }
    }
}
