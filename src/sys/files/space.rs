//! A file's space: how much is free, and reserving it.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::posix_fallocate;
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;

use super::limits::{check_len, check_memory};
use crate::error::{During, Error, Result};
use crate::sys::retry;

pub(crate) fn is_in_memory(file: BorrowedFd<'_>) -> bool {
    fstatfs(file).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC)
}

/// The size of the file system and its free space, if it has a limit.
pub(crate) fn room(file: BorrowedFd<'_>) -> Option<(u64, u64)> {
    // A tmpfs without a limit reports no blocks at all.
    let fs = fstatvfs(file).ok().filter(|fs| fs.blocks() > 0)?;
    #[allow(clippy::useless_conversion, reason = "both are narrower on 32-bit targets")]
    let bytes = |blocks: libc::fsblkcnt_t| u64::from(blocks).saturating_mul(fs.fragment_size().into());
    Some((bytes(fs.blocks()), bytes(fs.blocks_available())))
}

/// Allocates a range, growing the file if need be, so that touching it cannot raise `SIGBUS`.
/// `place` and `remedy` go into the error for a full file system.
pub(crate) fn reserve(file: BorrowedFd<'_>, range: Range<u64>, place: &Path, remedy: &str) -> Result<()> {
    // In steps, as older kernels undo a whole call when a signal arrives, and a timer could starve it.
    const STEP: u64 = 8 << 20;
    let (len, free) = (range.end - range.start, room(file).map(|(_, free)| free));
    let full = || {
        let free = free.map_or_else(|| "too little".to_owned(), human_size);
        let (len, place) = (human_size(len), place.display());
        Error::no_space(format!("cannot allocate {len} in {place} ({free} free); {remedy}"))
    };
    // Asking first spares others a file system filled to the brim by a request that cannot fit.
    let stat = fstat(file).during("inspect a file")?;
    if free.is_some_and(|free| free.saturating_add(stat.st_blocks as u64 * 512) < len) {
        return Err(full());
    }
    if range.end > stat.st_size as u64 {
        check_len(range.end)?;
    }
    if is_in_memory(file) {
        check_memory(len)?;
    }
    for start in range.clone().step_by(STEP as usize) {
        match retry(|| posix_fallocate(file, start as _, STEP.min(range.end - start) as _)) {
            Err(Errno::ENOSPC | Errno::EDQUOT) => return Err(full()),
            result => result.during("reserve space in a file")?,
        }
    }
    Ok(())
}

/// A size for an error message, such as `61 MiB`.
pub(crate) fn human_size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => {
            format!("{} {unit}", (bytes as f64 / (1u64 << shift) as f64 * 10.0).round() / 10.0)
        }
        None => format!("{bytes} B"),
    }
}
