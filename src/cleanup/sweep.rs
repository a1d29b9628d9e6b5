//! One pass over a state directory. The daemon runs it, so nothing here allocates.

use std::ffi::CStr;

use nix::errno::Errno;

use super::marker;
use super::names::{ARENA, OWNER, ShortName, WORK};
use crate::sys::files::{Access, Dir, is_locked_alone, lock_alone};

#[derive(Default)]
pub(super) struct SweepReport {
    /// Arenas and owner files that someone holds.
    pub(super) held: usize,
    /// Whether one of those is held by another sweep, which is removing it.
    pub(super) contested: bool,
    /// Arenas, temporary names and drafts.
    pub(super) removed: usize,
    pub(super) failure: Option<Errno>,
}

pub(super) fn sweep(names: &Dir, files: &Dir) -> SweepReport {
    let mut report = SweepReport::default();
    let listed = files.for_each(|entry| {
        // One file that cannot be removed must not keep the others.
        report.failure = visit(names, files, entry, &mut report).err().or(report.failure);
        Ok(())
    });
    report.failure = listed.err().or(report.failure);
    report
}

/// Removes one arena or owner file, and all that it stands for, unless someone holds it.
pub(super) fn visit(names: &Dir, files: &Dir, entry: &CStr, report: &mut SweepReport) -> nix::Result<()> {
    let text = entry.to_str().unwrap_or_default();
    let owner = text.strip_suffix(OWNER);
    if owner.is_none() && !text.ends_with(ARENA) {
        return Ok(());
    }
    let file = match files.open_file(entry, Access::ReadWrite) {
        Err(Errno::ENOENT) => return Ok(()),
        file => file?,
    };
    if !lock_alone(&file)? {
        report.held += 1;
        report.contested |= is_locked_alone(&file)?;
        return Ok(());
    }
    if let Some(id) = owner {
        clear_workspace(names, files, ShortName::new(format_args!("{id}{WORK}")).as_c_str(), report)?;
    }
    match files.unlink(entry) {
        Err(Errno::ENOENT) => Ok(()),
        unlinked => unlinked.map(|()| report.removed += usize::from(owner.is_none())),
    }
}

fn clear_workspace(names: &Dir, files: &Dir, workspace: &CStr, report: &mut SweepReport) -> nix::Result<()> {
    let work = match files.subdir(workspace) {
        Err(Errno::ENOENT) => return Ok(()),
        work => work?,
    };
    work.for_each(|entry| {
        report.removed += usize::from(!marker::is_marker(entry) || marker::collect(names, &work, entry)?);
        Ok(())
    })?;
    files.remove_tree(workspace)
}
