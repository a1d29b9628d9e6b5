//! Claims, which make a name temporary. Nothing here allocates.
//!
//! A claim is a symbolic link in its owner's workspace. It is named after a file's identity and points to
//! the file's name, so that it never takes a later file of that name.

use std::ffi::CStr;
use std::fmt::Arguments;
use std::io::Write;

use nix::errno::Errno;

use crate::sys::files::{Dir, Identity};

const PREFIX: &str = "claim-";

/// A short file name on the stack.
pub(super) struct ShortName([u8; 64]);

impl ShortName {
    pub(super) fn new(text: Arguments<'_>) -> Self {
        let mut bytes = [0; 64];
        let _ = (&mut bytes[..63]).write_fmt(text);
        Self(bytes)
    }

    pub(super) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

pub(super) fn name(file: Identity) -> ShortName {
    ShortName::new(format_args!("{PREFIX}{:x}-{:x}", file.inode, file.born))
}

pub(super) fn is_claim(entry: &CStr) -> bool {
    entry.to_bytes().starts_with(PREFIX.as_bytes())
}

/// Removes the name that a dead owner claimed. False if it is gone, or is now another file's.
pub(super) fn collect(names: &Dir, work: &Dir, claim: &CStr) -> nix::Result<bool> {
    const TAKEN: &CStr = c"taken";
    let mut buffer = [0; 256];
    let claimed = work.read_link(claim, &mut buffer)?;
    let matches = |dir: &Dir, entry| match dir.status(entry) {
        Err(Errno::ENOENT) => Ok(false),
        status => status.map(|status| name(status.identity).as_c_str() == claim),
    };
    if claimed.to_bytes().contains(&b'/') || !matches(names, claimed)? {
        return Ok(false);
    }
    // Moved before it is removed: a tree vanishes in one step, and a file that replaced the claimed one
    // just now can be put back.
    work.remove_tree(TAKEN)?;
    match names.rename(claimed, work, TAKEN) {
        Err(Errno::ENOENT) => return Ok(false),
        moved => moved?,
    }
    if matches(work, TAKEN)? {
        return work.remove_tree(TAKEN).map(|()| true);
    }
    match work.rename_new(TAKEN, names, claimed) {
        Ok(()) | Err(Errno::EEXIST) => Ok(false),
        Err(errno) => Err(errno),
    }
}
