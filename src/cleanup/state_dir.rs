//! A directory's private subdirectory, whose files say who holds what in it.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use uuid::Uuid;

use super::dir_path::{DirPath, check_private};
use super::names::{WORK, file_name};
use super::{marker, sweep};
use crate::error::{During, Result};
use crate::sys::files::{Dir, Identity, lock_shared};
use crate::sys::process::user::own_uid;

/// A directory and its state directory, both open.
#[derive(Debug)]
pub(crate) struct StateDir {
    pub(super) names: Dir,
    pub(super) files: Dir,
}

impl StateDir {
    /// `None` if this user has never written to the path.
    pub(crate) fn open(path: &DirPath) -> Result<Option<Self>> {
        let Some(names) = path.open()? else { return Ok(None) };
        match names.subdir(&own_name()) {
            Err(Errno::ENOENT) => Ok(None),
            files => Self::checked(path, names, files).map(Some),
        }
    }

    pub(super) fn open_or_create(path: &DirPath) -> Result<Self> {
        let (names, name) = (path.open_or_create()?, own_name());
        let files = match names.subdir(&name) {
            Err(Errno::ENOENT) => match names.create_dir(&name) {
                Ok(()) | Err(Errno::EEXIST) => names.subdir(&name),
                Err(errno) => return Err(path.failure("write to", errno)),
            },
            files => files,
        };
        Self::checked(path, names, files)
    }

    fn checked(path: &DirPath, names: Dir, files: nix::Result<Dir>) -> Result<Self> {
        let path = path.path().join(&*own_name().to_string_lossy());
        Ok(Self { names, files: check_private(files, &path)? })
    }

    /// Removes what is abandoned, and returns how many files and names that was.
    pub(crate) fn sweep(&self) -> Result<usize> {
        // Another sweep gets this long to finish what it has begun: it may have been stopped.
        let (deadline, mut removed) = (Instant::now() + Duration::from_secs(5), 0);
        loop {
            let report = sweep::sweep(&self.names, &self.files);
            removed += report.removed;
            if !report.contested || Instant::now() > deadline {
                return report.failure.map_or(Ok(removed), Err).during("remove an abandoned file");
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Makes a file that stays for as long as some description of it holds a lock, as this one does.
    pub(super) fn create_held(&self, suffix: &str) -> Result<(Uuid, File)> {
        loop {
            let id = crate::sys::random::uuid();
            let name = file_name(id, suffix);
            let file = self.files.create_file(&name).during("create a named file")?;
            // Until it is locked it looks abandoned, and a sweep may take it.
            if hold(&self.files, &name, &file).during("lock a named file")? {
                return Ok((id, file));
            }
        }
    }

    /// Whether some process has made this file temporary.
    pub(crate) fn is_temporary(&self, file: Identity) -> bool {
        let mut marked = false;
        self.for_each_workspace(|work| marked |= work.status(marker::name(file).as_c_str()).is_ok());
        marked
    }

    /// Forgets the marker on a file that has lost its name.
    pub(crate) fn drop_marker(&self, file: Identity) {
        self.for_each_workspace(|work| _ = work.unlink(marker::name(file).as_c_str()));
    }

    fn for_each_workspace(&self, mut visit: impl FnMut(Dir)) {
        let _ = self.files.for_each(|name| {
            if name.to_bytes().ends_with(WORK.as_bytes()) {
                let _ = self.files.subdir(name).map(&mut visit);
            }
            Ok(())
        });
    }
}

/// Locks `file` as in use. False if a sweep came first.
pub(super) fn hold(files: &Dir, name: &CStr, file: &File) -> nix::Result<bool> {
    if !lock_shared(file)? {
        return Ok(false);
    }
    match files.status(name) {
        Err(Errno::ENOENT) => Ok(false),
        status => status.map(|_| true),
    }
}

fn own_name() -> CString {
    CString::new(format!(".shmpipe-{}", own_uid())).unwrap_or_default()
}
