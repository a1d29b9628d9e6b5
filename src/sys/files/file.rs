//! Locks that last as long as an open file description, and reserving a file's space.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl, posix_fallocate};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;

use crate::error::{During, Error, Result};
use crate::sys::fork::PrivateFd;
use crate::sys::mapping::Mapping;
use crate::sys::retry;
use crate::sys::segment::human_size;

/// Far from the bytes that an arena's holders lock for their own purposes.
const SHARED_BYTE: libc::off_t = libc::off_t::MAX - 1;

/// A `len` of 0 reaches to the end of every possible file.
pub(crate) fn range(kind: libc::c_int, start: libc::off_t, len: libc::off_t) -> libc::flock {
    // SAFETY: `flock` holds only integers.
    let mut range: libc::flock = unsafe { std::mem::zeroed() };
    (range.l_type, range.l_start, range.l_len) = (kind as libc::c_short, start, len);
    range
}

pub(crate) fn try_lock(file: impl AsFd, range: libc::flock) -> nix::Result<bool> {
    match retry(|| fcntl(&file, FcntlArg::F_OFD_SETLK(&range))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        result => result.map(|_| true),
    }
}

/// Marks a file as in use. False if someone has it alone.
pub(crate) fn lock_shared(file: impl AsFd) -> nix::Result<bool> {
    try_lock(file, range(libc::F_RDLCK, SHARED_BYTE, 1))
}

/// Locks the whole file. False if another description has a lock on any byte.
pub(crate) fn lock_alone(file: impl AsFd) -> nix::Result<bool> {
    try_lock(file, range(libc::F_WRLCK, 0, 0))
}

pub(crate) fn unlock(file: impl AsFd) -> nix::Result<()> {
    try_lock(file, range(libc::F_UNLCK, 0, 0)).map(drop)
}

/// Whether another description has a lock on any byte.
pub(crate) fn is_locked(file: impl AsFd) -> nix::Result<bool> {
    conflicts(file, range(libc::F_WRLCK, 0, 0))
}

/// Whether another description has the whole file, from [`lock_alone`].
pub(crate) fn is_locked_alone(file: impl AsFd) -> nix::Result<bool> {
    conflicts(file, range(libc::F_RDLCK, SHARED_BYTE, 1))
}

fn conflicts(file: impl AsFd, mut range: libc::flock) -> nix::Result<bool> {
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut range))?;
    Ok(range.l_type != libc::F_UNLCK as libc::c_short)
}

/// Keeps a description, and so its locks, for this process alone: no child inherits it.
#[derive(Debug)]
pub(crate) struct Kept {
    _descriptor: Option<PrivateFd>,
    _mapping: Option<Mapping>,
}

impl Kept {
    /// Runs `open` with forks held off. The result must not be dropped in a forked child.
    pub(crate) fn open(open: impl FnOnce() -> Result<File>) -> Result<Self> {
        let mut mapping = None;
        let descriptor = PrivateFd::open(|| {
            let file = open()?;
            // On tmpfs a mapping does it with no descriptor. On overlayfs it would keep another description.
            if fstatfs(&file).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC) {
                let page = mapping.insert(Mapping::read_only(file.as_fd(), 1)?);
                // SAFETY: the range is this mapping, which nothing reads.
                Errno::result(unsafe { libc::madvise(page.as_ptr().cast(), 1, libc::MADV_DONTFORK) })
                    .during("keep a mapping out of child processes")?;
            }
            Ok::<_, Error>(OwnedFd::from(file))
        })?;
        Ok(Self { _descriptor: mapping.is_none().then_some(descriptor), _mapping: mapping })
    }
}

/// Grows an empty file to `len` bytes that are all allocated, so that touching them cannot raise `SIGBUS`.
/// `place` and `remedy` go into the error for a full file system.
pub(crate) fn reserve(file: &File, len: u64, place: &std::path::Path, remedy: &str) -> Result<()> {
    let size =
        libc::off_t::try_from(len).map_err(|_| Error::too_large("the file", len, libc::off_t::MAX as u64))?;
    // A tmpfs without a limit reports no blocks at all.
    let space = fstatvfs(file).ok().filter(|fs| fs.blocks() > 0);
    #[allow(clippy::useless_conversion, reason = "both are narrower on 32-bit targets")]
    let free = space.map(|fs| u64::from(fs.blocks_available()).saturating_mul(fs.fragment_size().into()));
    let full = || {
        let free = free.map_or_else(|| "too little".to_owned(), human_size);
        let (len, place) = (human_size(len), place.display());
        Error::Exhausted(format!("cannot allocate {len} in {place} ({free} free); {remedy}"))
    };
    // Asking first spares the machine from being filled to the brim by a request that cannot fit.
    if free.is_some_and(|free| free < len) {
        return Err(full());
    }
    // Past this limit the kernel would raise SIGXFSZ.
    let limit = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE);
    if let Some((limit, _)) = limit.ok().filter(|&(limit, _)| len > limit) {
        return Err(Error::too_large("the file (see ulimit -f)", len, limit));
    }
    // In steps, as older kernels undo a whole call when a signal arrives, and a timer could starve it.
    const STEP: libc::off_t = 8 << 20;
    for start in (0..size).step_by(STEP as usize) {
        match retry(|| posix_fallocate(file, start, STEP.min(size - start))) {
            Err(Errno::ENOSPC | Errno::EDQUOT) => return Err(full()),
            result => result.during("reserve space for a file")?,
        }
    }
    Ok(())
}
