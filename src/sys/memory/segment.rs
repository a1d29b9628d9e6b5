//! Segments: nameless files in memory, which vanish with their last descriptor and mapping.

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::path::Path;

use memfd::{FileSeal, Memfd, MemfdOptions};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SealFlag, fcntl, open};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, fchmod, fstat};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::ftruncate;

use crate::error::{During, Error, Result};
use crate::sys::fd::checked::CheckedFd;
use crate::sys::fd::untrusted::UntrustedFd;
use crate::sys::files::{human_size, largest_file, reserve};
use crate::sys::retry;

/// Where shared memory comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backing {
    /// A sealed memfd, committed page by page as it is touched. Where a sandbox forbids
    /// `memfd_create`, [`Backing::TmpFile`] takes its place.
    #[default]
    Memfd,
    /// An `O_TMPFILE` in `/dev/shm`, allocated in full up front. It cannot be sealed, so a peer that
    /// truncates it raises `SIGBUS` here; only a side that chose this backing accepts it.
    TmpFile,
}

impl Backing {
    /// The backing that this process gets when it asks for `self`.
    pub(crate) fn effective(self) -> Self {
        match self {
            Self::Memfd if !memfd(c"shmpipe-probe").is_err_and(is_forbidden) => Self::Memfd,
            _ => Self::TmpFile,
        }
    }
}

/// A file in memory whose size is known to be safe to map.
#[derive(Debug)]
pub(crate) struct Segment {
    fd: CheckedFd,
    len: usize,
    is_sealed: bool,
}

impl Segment {
    /// Makes `len` zeroed bytes. `label` shows in `/proc/PID/maps`.
    pub(crate) fn create(label: &CStr, len: usize, backing: Backing) -> Result<Self> {
        Self::create_sealed(
            label,
            len,
            backing,
            &[FileSeal::SealShrink, FileSeal::SealGrow, FileSeal::SealSeal],
        )
    }

    /// As [`Segment::create`], for a segment that only the mappings which `map` makes can write.
    pub(crate) fn create_for_readers<T>(
        label: &CStr,
        len: usize,
        backing: Backing,
        map: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<(Self, T)> {
        let mut segment =
            Self::create_sealed(label, len, backing, &[FileSeal::SealShrink, FileSeal::SealGrow])?;
        let mapped = map(&segment)?;
        let add = |seals| fcntl(&segment.fd, FcntlArg::F_ADD_SEALS(seals));
        if add(SealFlag::F_SEAL_FUTURE_WRITE | SealFlag::F_SEAL_SEAL).is_err() {
            // Not a memfd, or Linux before 5.1. The file's owner can undo this; other users cannot.
            let _ = add(SealFlag::F_SEAL_SEAL);
            fchmod(&segment.fd, Mode::S_IRUSR).during("make a segment read-only")?;
            let path = format!("/proc/self/fd/{}", segment.fd.as_fd().as_raw_fd());
            let reopened = retry(|| open(path.as_str(), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()));
            segment.fd = CheckedFd::new(reopened.during("reopen a segment for reading")?);
        }
        Ok((segment, mapped))
    }

    fn create_sealed(label: &CStr, len: usize, backing: Backing, seals: &[FileSeal]) -> Result<Self> {
        let size = libc::off_t::try_from(len)
            .map_err(|_| Error::too_large("the segment", len as u64, libc::off_t::MAX as u64))?;
        if len as u64 > largest_file() {
            return Err(Error::exhausted(format!(
                "cannot make {} of shared memory: it is over the file size limit (RLIMIT_FSIZE); raise that with ulimit -f",
                human_size(len as u64)
            )));
        }
        let (fd, is_sealed) = match backing {
            Backing::TmpFile => (tmpfile(size)?, false),
            Backing::Memfd => match memfd(label) {
                Err(errno) if is_forbidden(errno) => (tmpfile(size)?, false),
                fd => {
                    let fd = fd.during("create a memfd")?;
                    retry(|| ftruncate(&fd, size)).during("size a memfd")?;
                    (seal(fd, seals)?, true)
                }
            },
        };
        Ok(Self { fd: CheckedFd::new(fd), len, is_sealed })
    }

    /// Checks a descriptor from a peer. An unsealed file passes only where `backing` is `TmpFile`.
    pub(crate) fn adopt(fd: OwnedFd, backing: Backing) -> Result<Self> {
        let fd = UntrustedFd::from(fd);
        let refuse = |why: &str| Err(Error::Protocol(format!("the peer's segment {why}")));
        // Seals come before the size: a size read first could shrink before the seal is added.
        let seals = fcntl(&fd, FcntlArg::F_GET_SEALS).map(SealFlag::from_bits_retain);
        // Only tmpfs: a hole punched in a hugetlbfs file can raise SIGBUS whatever its seals.
        // A file without seals is not asked, since its file system could keep us waiting.
        let in_memory = seals.is_ok() && fstatfs(&fd).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC);
        let (Ok(seals), true) = (seals, in_memory) else { return refuse("is not a file in shared memory") };
        let stat = fstat(&fd).during("inspect a segment")?;
        let is_sealed = seals.contains(SealFlag::F_SEAL_SHRINK);
        if !is_sealed {
            if backing != Backing::TmpFile {
                return refuse(
                    "is not sealed against shrinking; to accept it, choose Backing::TmpFile on both sides",
                );
            }
            if (stat.st_blocks as u64).saturating_mul(512) < stat.st_size as u64 {
                return refuse("is neither sealed nor allocated in full");
            }
        }
        match usize::try_from(stat.st_size) {
            Ok(len @ 1..) => Ok(Self { fd: CheckedFd::new(fd.trust()), len, is_sealed }),
            _ => refuse("is empty, or too large to map"),
        }
    }

    /// Refuses now what would otherwise fail at the first write.
    pub(crate) fn check_writable(&self) -> Result<()> {
        let seals = fcntl(&self.fd, FcntlArg::F_GET_SEALS).during("inspect a segment")?;
        let flags = fcntl(&self.fd, FcntlArg::F_GETFL).during("inspect a segment")?;
        if seals & (libc::F_SEAL_WRITE | libc::F_SEAL_FUTURE_WRITE) == 0
            && flags & libc::O_ACCMODE == libc::O_RDWR
        {
            return Ok(());
        }
        Err(Error::Protocol("cannot map the peer's segment, which is read-only".into()))
    }

    /// Writes the first bytes, such as a format mark, without mapping them.
    pub(crate) fn write_start(&self, bytes: &[u8]) -> Result<()> {
        retry(|| nix::sys::uio::pwrite(&self.fd, bytes, 0)).map(drop).during("write to a segment")
    }

    /// The descriptor, unless the program has closed it.
    pub(crate) fn checked_fd(&self) -> Result<BorrowedFd<'_>> {
        self.fd.get()
    }

    /// Whether it is a memfd that cannot shrink, and not a file in `/dev/shm`.
    pub(crate) fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The same for every descriptor of one segment, and different for any other that is alive.
    pub(crate) fn identity(&self) -> Result<(u64, u64)> {
        self.fd.file().ok_or_else(|| Error::os("inspect a segment", Errno::EBADF))
    }
}

impl AsFd for Segment {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl From<Segment> for OwnedFd {
    fn from(segment: Segment) -> Self {
        segment.fd.into()
    }
}

/// An empty memfd that can be sealed.
pub(crate) fn memfd(label: &CStr) -> nix::Result<OwnedFd> {
    // The `memfd` crate lacks MFD_NOEXEC_SEAL, which hardened kernels demand and those before 6.3 refuse.
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    match memfd_create(label, flags | MFdFlags::from_bits_retain(libc::MFD_NOEXEC_SEAL)) {
        Err(Errno::EINVAL) => {
            let created = MemfdOptions::new().allow_sealing(true).create(label.to_string_lossy());
            created.map(|memfd| memfd.into_file().into()).map_err(errno_of)
        }
        result => result,
    }
}

/// Adds `seals` to a descriptor from [`memfd()`].
pub(crate) fn seal(fd: OwnedFd, seals: &[FileSeal]) -> Result<OwnedFd> {
    // SAFETY: the descriptor is open and ours. The safe conversion would cost a system call.
    let memfd = unsafe { Memfd::from_raw_fd(fd.into_raw_fd()) };
    memfd.add_seals(seals).map_err(errno_of).during("seal a memfd")?;
    Ok(memfd.into_file().into())
}

fn errno_of(error: memfd::Error) -> Errno {
    let (memfd::Error::Create(cause) | memfd::Error::AddSeals(cause) | memfd::Error::GetSeals(cause)) = error;
    Errno::from_raw(cause.raw_os_error().unwrap_or(libc::EINVAL))
}

fn is_forbidden(errno: Errno) -> bool {
    matches!(errno, Errno::ENOSYS | Errno::EPERM | Errno::EACCES | Errno::EINVAL)
}

fn tmpfile(size: libc::off_t) -> Result<OwnedFd> {
    // O_EXCL: nobody can give the file a name later, and so make it outlive its holders.
    let flags = OFlag::O_TMPFILE | OFlag::O_EXCL | OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let fd = retry(|| open("/dev/shm", flags, Mode::S_IRUSR | Mode::S_IWUSR))
        .during("create a file in /dev/shm")?;
    // Touching an unallocated page of a full tmpfs raises SIGBUS, so allocate them all now.
    let remedy = "enlarge it (docker run --shm-size) or use the default memfd backing";
    reserve(fd.as_fd(), 0..size as u64, Path::new("/dev/shm"), remedy).map(|()| fd)
}
