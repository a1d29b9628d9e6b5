//! An open directory, and operations on its entries that follow no symbolic link.
//!
//! Nothing here allocates, so the cleanup daemon can use all of it.

use std::ffi::CStr;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::NixPath;
use nix::errno::Errno;
use nix::fcntl::{
    AT_FDCWD, AtFlags, FcntlArg, OFlag, OpenHow, ResolveFlag, fcntl, open, openat, openat2, renameat,
};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, linkat, symlinkat, unlinkat};

use crate::sys::process::user::{is_ambiguous, own_uid};
use crate::sys::retry;

const DIRECTORY: OFlag = OFlag::O_RDONLY.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);
/// Bounds the stack and the descriptors that removing a tree takes.
const DEEPEST_TREE: usize = 128;

/// Names the owner of an open file, unless that is this process's user.
pub(crate) fn foreign_owner(file: impl AsFd, status: &Status) -> Option<String> {
    if status.owner != own_uid() {
        return Some(format!("user {}", status.owner));
    }
    // Only a file's owner may set this flag, and the kernel compares the true ids for that.
    let is_owner = || fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NOATIME | OFlag::O_NONBLOCK)).is_ok();
    (is_ambiguous(status.owner).unwrap_or(true) && !is_owner())
        .then(|| "a user that this user namespace does not map".to_owned())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    ReadWrite,
}

impl Access {
    fn flags(self) -> OFlag {
        let access = if self == Self::Read { OFlag::O_RDONLY } else { OFlag::O_RDWR };
        // O_NONBLOCK: opening a planted FIFO must not wait for a writer.
        access | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY
    }

    /// Opens a path that the user chose, following links.
    pub(crate) fn open(self, path: &std::path::Path) -> nix::Result<File> {
        retry(|| open(path, self.flags(), Mode::empty())).map(File::from)
    }

    /// Opens a path in which no part is a link. Kernels before 5.6 cannot.
    pub(crate) fn open_without_links(self, path: &std::path::Path) -> nix::Result<File> {
        let how = OpenHow::new().flags(self.flags()).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
        openat2(AT_FDCWD, path, how).map(File::from)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    File,
    Directory,
    Other,
}

/// Tells a file from every other in its file system, even from a later one with the same inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) inode: u64,
    /// In nanoseconds, or 0 where the file system does not record it.
    pub(crate) born: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub(crate) kind: EntryKind,
    pub(crate) identity: Identity,
    pub(crate) len: u64,
    pub(crate) owner: u32,
    pub(crate) permissions: u32,
}

/// The kernel's `struct statx`, which neither nix nor every C library declares.
#[repr(C)]
struct Statx {
    mask: u32,
    _before_owner: [u32; 4],
    owner: u32,
    _group: u32,
    mode: u16,
    inode: u64,
    size: u64,
    _before_birth: [u64; 4],
    born_seconds: u64,
    born_nanos: u32,
    _rest: [u64; 20],
}

impl Status {
    pub(crate) fn of(file: impl AsFd) -> nix::Result<Self> {
        Self::at(file.as_fd(), c"", libc::AT_EMPTY_PATH)
    }

    /// Of a link itself, if the path ends in one.
    pub(crate) fn of_path(path: &std::path::Path) -> nix::Result<Self> {
        path.with_nix_path(|path| Self::at(AT_FDCWD, path, libc::AT_SYMLINK_NOFOLLOW))?
    }

    fn at(fd: BorrowedFd<'_>, name: &CStr, flags: libc::c_int) -> nix::Result<Self> {
        const BASICS: u32 = 0x7ff;
        const BIRTH: u32 = 0x800;
        const _: () = assert!(size_of::<Statx>() == 256);
        let mut found = MaybeUninit::<Statx>::zeroed();
        // SAFETY: `name` ends with a NUL, and `found` has the size of the kernel's structure.
        Errno::result(unsafe {
            let found = found.as_mut_ptr();
            libc::syscall(libc::SYS_statx, fd.as_raw_fd(), name.as_ptr(), flags, BASICS | BIRTH, found)
        })?;
        // SAFETY: it was zeroed, and holds only integers.
        let found = unsafe { found.assume_init() };
        let born = found.born_seconds.wrapping_mul(1_000_000_000).wrapping_add(found.born_nanos.into());
        Ok(Self {
            kind: match u32::from(found.mode) & libc::S_IFMT {
                libc::S_IFREG => EntryKind::File,
                libc::S_IFDIR => EntryKind::Directory,
                _ => EntryKind::Other,
            },
            identity: Identity { inode: found.inode, born: if found.mask & BIRTH == 0 { 0 } else { born } },
            len: found.size,
            owner: found.owner,
            permissions: u32::from(found.mode) & 0o777,
        })
    }
}

#[derive(Debug)]
pub(crate) struct Dir(OwnedFd);

impl Dir {
    /// Opens a path that the user chose, following links.
    pub(crate) fn open(path: &(impl NixPath + ?Sized)) -> nix::Result<Self> {
        retry(|| open(path, DIRECTORY, Mode::empty())).map(Self)
    }

    /// Opens a path whose last part is not a link.
    pub(crate) fn open_exactly(path: &(impl NixPath + ?Sized)) -> nix::Result<Self> {
        retry(|| open(path, DIRECTORY | OFlag::O_NOFOLLOW, Mode::empty())).map(Self)
    }

    /// Takes a descriptor that [`Status`] has shown to be a directory.
    pub(crate) fn adopt(file: File) -> Self {
        Self(file.into())
    }

    pub(crate) fn into_file(self) -> File {
        self.0.into()
    }

    pub(crate) fn subdir(&self, name: &CStr) -> nix::Result<Self> {
        retry(|| openat(self, name, DIRECTORY | OFlag::O_NOFOLLOW, Mode::empty())).map(Self)
    }

    pub(crate) fn create_dir(&self, name: &CStr) -> nix::Result<()> {
        retry(|| mkdirat(self, name, Mode::S_IRWXU))
    }

    pub(crate) fn open_file(&self, name: &CStr, access: Access) -> nix::Result<File> {
        retry(|| openat(self, name, access.flags() | OFlag::O_NOFOLLOW, Mode::empty())).map(File::from)
    }

    /// Makes an empty file that only this user can open. The name must be free.
    pub(crate) fn create_file(&self, name: &CStr) -> nix::Result<File> {
        let flags = Access::ReadWrite.flags() | OFlag::O_CREAT | OFlag::O_EXCL;
        retry(|| openat(self, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)).map(File::from)
    }

    pub(crate) fn status(&self, name: &CStr) -> nix::Result<Status> {
        Status::at(self.as_fd(), name, libc::AT_SYMLINK_NOFOLLOW)
    }

    pub(crate) fn create_link(&self, name: &CStr, target: &CStr) -> nix::Result<()> {
        symlinkat(target, self, name)
    }

    pub(crate) fn read_link<'a>(&self, name: &CStr, into: &'a mut [u8; 256]) -> nix::Result<&'a CStr> {
        // nix's `readlinkat` allocates.
        // SAFETY: `name` ends with a NUL, and `into` has room for the length given.
        let len = Errno::result(unsafe {
            libc::readlinkat(self.0.as_raw_fd(), name.as_ptr(), into.as_mut_ptr().cast(), into.len())
        })?;
        *into.get_mut(len as usize).ok_or(Errno::ENAMETOOLONG)? = 0;
        CStr::from_bytes_until_nul(into).map_err(|_| Errno::EINVAL)
    }

    /// Moves an entry, in one step, over whatever file has the new name.
    pub(crate) fn rename(&self, name: &CStr, to: &Self, new_name: &CStr) -> nix::Result<()> {
        retry(|| renameat(self, name, to, new_name))
    }

    /// Moves an entry, in one step, to a name that must be free.
    pub(crate) fn rename_new(&self, name: &CStr, to: &Self, new_name: &CStr) -> nix::Result<()> {
        match self.rename_with(name, to, new_name, libc::RENAME_NOREPLACE) {
            Err(Errno::EINVAL | Errno::ENOSYS) => {}
            result => return result,
        }
        // NFS and others take no flags. A link never replaces, nor does a directory replace a full one.
        if self.status(name)?.kind == EntryKind::File {
            return linkat(self, name, to, new_name, AtFlags::empty()).and_then(|()| self.unlink(name));
        }
        self.rename(name, to, new_name).map_err(|errno| match errno {
            Errno::ENOTEMPTY | Errno::ENOTDIR => Errno::EEXIST,
            other => other,
        })
    }

    /// Swaps two entries of any kinds in one step.
    pub(crate) fn exchange(&self, name: &CStr, with: &Self, other_name: &CStr) -> nix::Result<()> {
        self.rename_with(name, with, other_name, libc::RENAME_EXCHANGE)
    }

    fn rename_with(&self, name: &CStr, to: &Self, new_name: &CStr, flags: libc::c_uint) -> nix::Result<()> {
        let (from, to) = (self.0.as_raw_fd(), to.0.as_raw_fd());
        // nix has `renameat2` only for glibc.
        // SAFETY: both names end with a NUL.
        let rename = || unsafe {
            libc::syscall(libc::SYS_renameat2, from, name.as_ptr(), to, new_name.as_ptr(), flags)
        };
        retry(|| Errno::result(rename())).map(drop)
    }

    /// Removes anything but a directory.
    pub(crate) fn unlink(&self, name: &CStr) -> nix::Result<()> {
        unlinkat(self, name, UnlinkatFlags::NoRemoveDir)
    }

    /// Removes an entry and all below it. It is no error if there is none.
    pub(crate) fn remove_tree(&self, name: &CStr) -> nix::Result<()> {
        self.remove_levels(name, DEEPEST_TREE)
    }

    fn remove_levels(&self, name: &CStr, levels: usize) -> nix::Result<()> {
        let mut removed = self.unlink(name);
        // More than one round only where a late writer still adds entries.
        for _ in 0..100 {
            if !matches!(removed, Err(Errno::EISDIR | Errno::ENOTEMPTY)) || levels == 0 {
                break;
            }
            removed = self.subdir(name).and_then(|dir| {
                dir.for_each(|entry| dir.remove_levels(entry, levels - 1))?;
                unlinkat(self, name, UnlinkatFlags::RemoveDir)
            });
            if removed == Err(Errno::EISDIR) {
                break;
            }
        }
        if removed == Err(Errno::ENOENT) { Ok(()) } else { removed }
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
