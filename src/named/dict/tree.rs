//! Finding a dict's directory, and reading it while others change it.
//!
//! Nothing is locked. A value is written as a draft and renamed into place, and an old sub-dict is renamed
//! out of sight before it is emptied. So an open file is always whole. An open directory may be one that
//! is being emptied: what is found in it was true a moment ago, but what is missing counts only if the
//! directory still has its name afterwards.

use std::ffi::CStr;
use std::fs::File;
use std::path::Path;

use nix::errno::Errno;

use super::format::{self, DEEPEST, Stored, VERSION};
use super::key::child_path;
use super::{Key, SharedDict, Snapshot};
use crate::cleanup::check_private;
use crate::error::{During, Error, Result};
use crate::sys::files::{Access, Dir, EntryKind, Status};
use crate::sys::process::user::{is_ambiguous, own_uid};

impl SharedDict {
    pub(super) fn open(&self) -> Result<Dir> {
        self.open_levels(self.keys.len())
    }

    /// Opens the directory that the first `levels` keys lead to.
    pub(super) fn open_levels(&self, levels: usize) -> Result<Dir> {
        'walk: loop {
            let mut dir = match Dir::open_exactly(&self.root.path) {
                Err(Errno::ENOENT) => return Err(self.root.failure("open", Errno::ENOENT)),
                opened => check_private(opened, &self.root.path)?,
            };
            for (level, key) in self.keys[..levels].iter().enumerate() {
                dir = match dir.subdir(&key.file_name()) {
                    Err(Errno::ENOENT) if !self.is_current(&dir, level)? => continue 'walk,
                    Err(Errno::ENOENT | Errno::ENOTDIR) => return Err(self.gone()),
                    opened => check_private(opened, &self.path)?,
                };
            }
            return Ok(dir);
        }
    }

    /// The quick way to an entry that is a file, in the usual case that it and the directories above it are
    /// private: opening those would take as long as all the rest. `None` leaves the verdict to the full walk.
    pub(super) fn open_directly(&self, name: &CStr) -> Option<(File, Status)> {
        let me = Some(own_uid()).filter(|&uid| matches!(is_ambiguous(uid), Ok(false)))?;
        let is_private = |status: &Status| status.owner == me && status.permissions & 0o077 == 0;
        let file = self.access.open_without_links(&child_path(&self.path, name)).ok()?;
        let status =
            Status::of(&file).ok().filter(|status| status.kind == EntryKind::File && is_private(status))?;
        let mut above = self.path.ancestors().take(self.keys.len() + 1);
        above
            .all(|dir| Status::of_path(dir).is_ok_and(|status| is_private(&status)))
            .then_some((file, status))
    }

    pub(super) fn gone(&self) -> Error {
        let (keys, name) = (&self.keys, self.name());
        Error::NotFound(format!(
            "the sub-dict {keys:?} of {name:?} was removed, or replaced by another kind of value"
        ))
    }

    fn is_current(&self, dir: &Dir, levels: usize) -> Result<bool> {
        let identity = |dir: &Dir| Status::of(dir).map(|status| status.identity).during("inspect a dict");
        Ok(identity(dir)? == identity(&self.open_levels(levels)?)?)
    }

    /// Runs `attempt` until it finds something, or finds nothing in a directory that still has its name.
    pub(super) fn find<T>(&self, mut attempt: impl FnMut(&Dir) -> Result<Option<T>>) -> Result<Option<T>> {
        loop {
            let dir = self.open()?;
            let found = attempt(&dir)?;
            if found.is_some() || self.is_current(&dir, self.keys.len())? {
                return Ok(found);
            }
        }
    }

    /// Runs `read` until its directory has kept its name throughout.
    pub(super) fn read_whole<T>(&self, mut read: impl FnMut(&Dir) -> Result<T>) -> Result<T> {
        loop {
            let dir = self.open()?;
            let contents = read(&dir);
            if self.is_current(&dir, self.keys.len())? {
                return contents;
            }
        }
    }

    pub(super) fn version(&self) -> Result<u32> {
        self.root.open_directory()?;
        let (root, path) = (Self::at(self.root.clone(), Vec::new(), self.access), &self.root.path);
        match root.read_whole(|dir| format::read_version(dir, path))? {
            Some(VERSION) => Ok(VERSION),
            Some(version) => Err(Error::InvalidData(format!(
                "the dict {path:?} has format version {version}, and this release knows version {VERSION}"
            ))),
            None => Err(Error::InvalidData(format!(
                "{path:?} is not a shared dict: it has no valid .format file"
            ))),
        }
    }

    /// The format's version, the number of keys, and the bytes in all files.
    pub(in crate::named) fn measure(&self) -> Result<(u32, usize, u64)> {
        Ok((self.version()?, self.len()?, format::size(&self.open()?, DEEPEST)))
    }
}

/// Reads the entries of the dict at `path`, and up to `room` levels of dicts below it.
pub(super) fn read_entries(
    dir: &Dir,
    path: &Path,
    access: Access,
    room: usize,
) -> Result<Vec<(Key, Snapshot)>> {
    let mut entries = Vec::new();
    for key in format::keys(dir, path)? {
        if let Some(value) = read_entry((dir, &key.file_name()), &key, path, access, room)? {
            entries.push((key, value));
        }
    }
    Ok(entries)
}

pub(super) fn read_entry(
    location: (&Dir, &CStr),
    key: &Key,
    home: &Path,
    access: Access,
    room: usize,
) -> Result<Option<Snapshot>> {
    loop {
        let subdict = match format::read(location, key, access, home)? {
            None => return Ok(None),
            Some(Stored::Bytes(bytes)) => return Ok(Some(Snapshot::Bytes(bytes))),
            Some(Stored::Array(array)) => return Ok(Some(Snapshot::Array(array))),
            Some(Stored::Dict(subdict)) => subdict,
        };
        let too_deep = || Error::InvalidData(format!("{home:?} holds dicts nested over {DEEPEST} deep"));
        let room = room.checked_sub(1).ok_or_else(too_deep)?;
        let entries = read_entries(&subdict, &child_path(home, &key.file_name()), access, room);
        if format::is_at(&subdict, location.0, location.1) {
            return entries.map(|entries| Some(Snapshot::Dict(entries)));
        }
    }
}

pub(super) fn unless_missing<T>(result: nix::Result<T>, action: &str) -> Result<Option<T>> {
    match result {
        Err(Errno::ENOENT) => Ok(None),
        result => result.map(Some).during(action),
    }
}
