//! A dict on file, in format version 1.
//!
//! ```text
//! NAME.dict/
//!     .format     the line "shmpipe-dict 1"
//!     s-unit      a byte string: eight bytes of magic, then the value
//!     i-42        an array: a .npy file
//!     b-true/     a sub-dict: a directory of entries
//!     h-9f86...   any of the three, under a key too long for a file name
//! ```
//!
//! A key has one file name whatever its value's kind, so one rename replaces any kind with any other.
//! A long key is kept in a trailer: its stored form, then the length of that as a little-endian `u64`.
//! The trailer ends the entry's file, or is the file `.key` in its directory.

use std::collections::HashSet;
use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;

use super::key::{child_path, is_hashed};
use super::{Key, NewValue};
use crate::cleanup::{DirPath, check_private};
use crate::error::{During, Error, Result};
use crate::named::array::raw::{self, RawArray};
use crate::named::npy::header;
use crate::sys::files::{Access, Dir, EntryKind, Status, check_memory, foreign_owner};

pub(super) const VERSION: u32 = 1;
/// How many dicts can lie inside one another.
pub(super) const DEEPEST: usize = 64;

const FORMAT_FILE: &CStr = c".format";
const FORMAT_PREFIX: &str = "shmpipe-dict ";
const KEY_FILE: &CStr = c".key";
const BYTES_MAGIC: &[u8] = b"\x93SHMPIPE";

/// An entry, as it is on file.
pub(super) enum Stored {
    Bytes(Vec<u8>),
    Array(RawArray),
    Dict(Dir),
}

pub(super) fn write_root(dir_path: &DirPath, parent: &Dir, name: &CStr) -> Result<()> {
    let line = format!("{FORMAT_PREFIX}{VERSION}\n");
    write_bytes(dir_path, &create_dir(parent, name)?, FORMAT_FILE, [line.as_bytes(), &[], &[]])
}

pub(super) fn is_marked(root: &Dir) -> bool {
    root.status(FORMAT_FILE).is_ok()
}

/// `None` if the directory has no mark of a dict.
pub(super) fn read_version(root: &Dir, path: &Path) -> Result<Option<u32>> {
    let Some((file, _)) = open_trusted(root, FORMAT_FILE, Access::Read, path)? else { return Ok(None) };
    let mut line = String::new();
    let _ = file.take(64).read_to_string(&mut line);
    Ok(line.strip_prefix(FORMAT_PREFIX).and_then(|version| version.trim_end().parse().ok()))
}

/// Writes the entry for `key` under the free name `name`. It may hold `room` more levels of dicts.
pub(super) fn write(
    dir_path: &DirPath,
    (parent, name): (&Dir, &CStr),
    key: &Key,
    value: &NewValue<'_>,
    room: usize,
) -> Result<()> {
    let trailer = trailer(key, &key.file_name());
    match value {
        NewValue::Bytes(bytes) => write_bytes(dir_path, parent, name, [BYTES_MAGIC, bytes, &trailer]),
        NewValue::Array(layout, data) => {
            raw::write(dir_path, &create_file(parent, name)?, layout, *data, &trailer)
        }
        NewValue::Dict(entries) => {
            let too_deep = || Error::InvalidInput(format!("dicts can be nested at most {DEEPEST} deep"));
            let room = room.checked_sub(1).ok_or_else(too_deep)?;
            let dir = create_dir(parent, name)?;
            if !trailer.is_empty() {
                write_bytes(dir_path, &dir, KEY_FILE, [&trailer, &[], &[]])?;
            }
            let mut seen = HashSet::new();
            let mut latest = entries.iter().rev().filter(|(key, _)| seen.insert(key));
            latest.try_for_each(|(key, value)| write(dir_path, (&dir, &key.file_name()), key, value, room))
        }
    }
}

fn trailer(key: &Key, name: &CStr) -> Vec<u8> {
    let encoded = key.as_encoded();
    if is_hashed(name) { [encoded, &(encoded.len() as u64).to_le_bytes()].concat() } else { Vec::new() }
}

fn create_file(parent: &Dir, name: &CStr) -> Result<File> {
    parent.create_file(name).during("create a dict's file")
}

fn create_dir(parent: &Dir, name: &CStr) -> Result<Dir> {
    parent.create_dir(name).and_then(|()| parent.subdir(name)).during("create a dict's directory")
}

fn write_bytes(dir_path: &DirPath, parent: &Dir, name: &CStr, parts: [&[u8]; 3]) -> Result<()> {
    raw::write_parts(dir_path, &create_file(parent, name)?, parts.map(|part| (part, part.len())))
}

/// Reads the entry for `key`, which is at `location`, and belongs in the dict at `home`.
pub(super) fn read(
    location: (&Dir, &CStr),
    key: &Key,
    access: Access,
    home: &Path,
) -> Result<Option<Stored>> {
    let Some((file, status)) = open_trusted(location.0, location.1, access, home)? else { return Ok(None) };
    let name = key.file_name();
    if status.kind == EntryKind::Directory {
        return check_private(Ok(Dir::adopt(file)), &child_path(home, &name))
            .map(|dir| Some(Stored::Dict(dir)));
    }
    read_file(&file, status, key, &name, access, home).map(Some)
}

/// Reads an entry that is a trusted file.
pub(super) fn read_file(
    file: &File,
    status: Status,
    key: &Key,
    name: &CStr,
    access: Access,
    home: &Path,
) -> Result<Stored> {
    // One read takes in the whole of a small value.
    let mut bytes = read_at(file, 0, status.len.min(4096))?;
    if bytes.starts_with(header::MAGIC) {
        return RawArray::attach(file, access, child_path(home, name)).map(Stored::Array);
    }
    let overhead = (BYTES_MAGIC.len() + trailer(key, name).len()) as u64;
    let len = status.len.checked_sub(overhead).filter(|_| bytes.starts_with(BYTES_MAGIC));
    let len = len.ok_or_else(|| damaged(home, name))?;
    if bytes.len() as u64 == status.len {
        bytes.drain(..BYTES_MAGIC.len());
        bytes.truncate(len as usize);
    } else {
        bytes = read_at(file, BYTES_MAGIC.len() as u64, len)?;
    }
    Ok(Stored::Bytes(bytes))
}

/// The keys as of one instant: booleans, then integers, then strings, each in ascending order.
pub(super) fn keys(dir: &Dir, path: &Path) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for name in dir.snapshot().during("list a dict")? {
        keys.extend(if is_hashed(&name) { long_key(dir, &name, path)? } else { Key::from_file_name(&name) });
    }
    keys.sort_unstable();
    Ok(keys)
}

/// `None` if the entry has just been removed.
fn long_key(dir: &Dir, name: &CStr, path: &Path) -> Result<Option<Key>> {
    let (file, len) = loop {
        let Some((file, status)) = open_trusted(dir, name, Access::Read, path)? else { return Ok(None) };
        if status.kind == EntryKind::File {
            break (file, status.len);
        }
        let subdict = Dir::adopt(file);
        match open_trusted(&subdict, KEY_FILE, Access::Read, path)? {
            Some((file, status)) => break (file, status.len),
            None if is_at(&subdict, dir, name) => return Err(damaged(path, name)),
            None => {}
        }
    };
    let end = len.checked_sub(8).ok_or_else(|| damaged(path, name))?;
    let key_len = u64::from_le_bytes(read_at(&file, end, 8)?.try_into().unwrap_or_default());
    let start = end.checked_sub(key_len).ok_or_else(|| damaged(path, name))?;
    let key = Key::from_encoded(read_at(&file, start, key_len)?).ok().filter(|key| *key.file_name() == *name);
    key.map(Some).ok_or_else(|| damaged(path, name))
}

/// Whether `subdict` still has its name. One that has lost it is being emptied, and never gets it back.
pub(super) fn is_at(subdict: &Dir, parent: &Dir, name: &CStr) -> bool {
    matches!((Status::of(subdict), parent.status(name)), (Ok(held), Ok(named)) if held.identity == named.identity)
}

/// The bytes in all the files below a directory.
pub(super) fn size(dir: &Dir, room: usize) -> u64 {
    let size_of = |name: &CStr| match dir.status(name).ok()? {
        Status { kind: EntryKind::Directory, .. } => {
            Some(size(&dir.subdir(name).ok()?, room.checked_sub(1)?))
        }
        Status { len, .. } => Some(len),
    };
    dir.snapshot().unwrap_or_default().iter().filter_map(|name| size_of(name)).sum()
}

/// Opens a file or directory that no other user can have written.
fn open_trusted(dir: &Dir, name: &CStr, access: Access, path: &Path) -> Result<Option<(File, Status)>> {
    let opened = loop {
        match dir.open_file(name, access) {
            Err(Errno::EISDIR) => {}
            opened => break opened,
        }
        match dir.subdir(name) {
            // A file has just replaced the directory.
            Err(Errno::ENOTDIR) => {}
            opened => break opened.map(Dir::into_file),
        }
    };
    let fault = match opened.and_then(|file| Ok((Status::of(&file)?, file))) {
        Err(Errno::ENOENT) => return Ok(None),
        Err(Errno::ELOOP) | Ok((Status { kind: EntryKind::Other, .. }, _)) => {
            "it is not a regular file".to_owned()
        }
        Err(errno) => return Err(Error::os(format!("open {:?}", child_path(path, name)), errno)),
        Ok((status, file)) => match (foreign_owner(&file, &status), status.permissions) {
            (Some(owner), _) => format!("it belongs to {owner}"),
            (None, mode) if mode & 0o022 != 0 => format!("other users can write to it (mode {mode:o})"),
            (None, _) => return Ok(Some((file, status))),
        },
    };
    let cause = io::Error::new(io::ErrorKind::PermissionDenied, fault);
    Err(Error::os(format!("trust {:?}", child_path(path, name)), cause))
}

fn read_at(file: &File, start: u64, len: u64) -> Result<Vec<u8>> {
    check_memory(len)?;
    let mut bytes = Vec::new();
    let len = usize::try_from(len).ok().filter(|&len| bytes.try_reserve_exact(len).is_ok());
    bytes.resize(len.ok_or(Errno::ENOMEM).during("read a dict's value")?, 0);
    file.read_exact_at(&mut bytes, start).during("read a dict's value").map(|()| bytes)
}

fn damaged(path: &Path, name: &CStr) -> Error {
    Error::InvalidData(format!("the dict's entry {:?} is damaged", child_path(path, name)))
}
