//! The directories that named files live in.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::error::{Error, Result};
use crate::sys::files::{Dir, Status, foreign_owner};
use crate::sys::process::user::own_uid;

/// A directory, by path: it is opened for each use, as someone may remove it at any time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DirPath {
    path: PathBuf,
    /// Its name is predictable and its parent open to all, so it is trusted only if it is private.
    pub(super) in_memory: bool,
}

impl DirPath {
    /// This user's directory under `/dev/shm`.
    pub(crate) fn memory() -> Self {
        Self { path: format!("/dev/shm/shmpipe-{}", own_uid()).into(), in_memory: true }
    }

    /// A directory of the user's choice. `path` is absolute.
    pub(crate) fn at(path: PathBuf) -> Self {
        let memory = Self::memory();
        if path == memory.path { memory } else { Self { path, in_memory: false } }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// `None` if it does not exist.
    pub(crate) fn open(&self) -> Result<Option<Dir>> {
        let opened = if self.in_memory { Dir::open_exactly(&self.path) } else { Dir::open(&self.path) };
        match opened {
            Err(Errno::ENOENT) => Ok(None),
            opened if self.in_memory => check_private(opened, &self.path).map(Some),
            opened => opened.map(Some).map_err(|errno| self.failure("open", errno)),
        }
    }

    pub(super) fn open_or_create(&self) -> Result<Dir> {
        if let Some(dir) = self.open()? {
            return Ok(dir);
        }
        // Not recursive under /dev: a missing /dev/shm is for the machine's owner to mount.
        match DirBuilder::new().mode(0o700).recursive(!self.in_memory).create(&self.path) {
            Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
                Err(self.failure("create", error))
            }
            _ => self.open()?.ok_or_else(|| self.failure("open", Errno::ENOENT)),
        }
    }

    /// `action` completes the sentence "cannot ... the directory".
    pub(crate) fn failure(&self, action: &str, cause: impl Into<std::io::Error>) -> Error {
        Error::os(format!("{action} the directory {:?}", self.path), cause)
    }
}

/// Accepts only a real directory of this user's that nobody else can enter. `opened` followed no link.
pub(crate) fn check_private(opened: nix::Result<Dir>, path: &Path) -> Result<Dir> {
    let fault = match opened.and_then(|dir| Ok((Status::of(&dir)?, dir))) {
        Ok((status, dir)) => match (foreign_owner(&dir, &status), status.permissions) {
            (Some(owner), _) => format!("it belongs to {owner}"),
            (None, mode) if mode & 0o077 != 0 => {
                format!("it is open to other users (mode {mode:o}, not 700)")
            }
            (None, _) => return Ok(dir),
        },
        Err(Errno::ELOOP | Errno::ENOTDIR) => "it is a symbolic link or a file, not a directory".to_owned(),
        Err(Errno::EACCES) => "it is closed to this user".to_owned(),
        Err(errno) => return Err(Error::os(format!("open the directory {path:?}"), errno)),
    };
    let why = format!("{fault}; have it removed, or choose another directory");
    Err(Error::os(format!("trust {path:?}"), std::io::Error::new(std::io::ErrorKind::PermissionDenied, why)))
}
