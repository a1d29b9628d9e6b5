//! Markers, which make a name temporary. Nothing here allocates.
//!
//! A marker is a symbolic link in its owner's workspace. It is named after a file's identity and points to
//! the file's name, so that it never takes a later file of that name.

use std::ffi::CStr;

use nix::errno::Errno;

use super::names::ShortName;
use crate::sys::files::{Dir, Identity};

const PREFIX: &str = "claim-";

pub(super) fn name(file: Identity) -> ShortName {
    ShortName::new(format_args!("{PREFIX}{:x}-{:x}", file.inode, file.born))
}

pub(super) fn is_marker(entry: &CStr) -> bool {
    entry.to_bytes().starts_with(PREFIX.as_bytes())
}

/// Removes the name that a dead owner marked as temporary. False if it is gone, or is now another file's.
pub(super) fn collect(names: &Dir, work: &Dir, marker: &CStr) -> nix::Result<bool> {
    const TAKEN: &CStr = c"taken";
    let mut buffer = [0; 256];
    let marked = work.read_link(marker, &mut buffer)?;
    let matches = |dir: &Dir, entry| match dir.status(entry) {
        Err(Errno::ENOENT) => Ok(false),
        status => status.map(|status| name(status.identity).as_c_str() == marker),
    };
    if marked.to_bytes().contains(&b'/') || !matches(names, marked)? {
        return Ok(false);
    }
    // Moved before it is removed: a tree vanishes in one step, and a file that replaced the marked one
    // just now can be put back.
    work.remove_tree(TAKEN)?;
    match names.rename(marked, work, TAKEN) {
        Err(Errno::ENOENT) => return Ok(false),
        moved => moved?,
    }
    if matches(work, TAKEN)? {
        return work.remove_tree(TAKEN).map(|()| true);
    }
    match work.rename_new(TAKEN, names, marked) {
        Ok(()) | Err(Errno::EEXIST) => Ok(false),
        Err(errno) => Err(errno),
    }
}
