//! One pass over a ledger. The daemon runs it, so nothing here allocates.

use std::ffi::CStr;

use nix::errno::Errno;

use super::claim::{self, ShortName};
use super::ledger::{ARENA, LEASE, WORK};
use crate::sys::files::{Access, Dir, is_locked_alone, lock_alone};

#[derive(Default)]
pub(super) struct Tally {
    /// Arenas and leases that someone holds.
    pub(super) held: usize,
    /// Whether one of those is held by another sweep, which is removing it.
    pub(super) contested: bool,
    /// Arenas, temporary names and drafts.
    pub(super) removed: usize,
    pub(super) failure: Option<Errno>,
}

pub(super) fn sweep(names: &Dir, records: &Dir) -> Tally {
    let mut tally = Tally::default();
    let listed = records.for_each(|record| {
        // One record that cannot be removed must not keep the others.
        tally.failure = visit(names, records, record, &mut tally).err().or(tally.failure);
        Ok(())
    });
    tally.failure = listed.err().or(tally.failure);
    tally
}

/// Removes one record, and all that it stands for, unless someone holds it.
pub(super) fn visit(names: &Dir, records: &Dir, record: &CStr, tally: &mut Tally) -> nix::Result<()> {
    let text = record.to_str().unwrap_or_default();
    let lease = text.strip_suffix(LEASE);
    if lease.is_none() && !text.ends_with(ARENA) {
        return Ok(());
    }
    let file = match records.open_file(record, Access::ReadWrite) {
        Err(Errno::ENOENT) => return Ok(()),
        file => file?,
    };
    if !lock_alone(&file)? {
        tally.held += 1;
        tally.contested |= is_locked_alone(&file)?;
        return Ok(());
    }
    if let Some(id) = lease {
        clear_workspace(names, records, ShortName::new(format_args!("{id}{WORK}")).as_c_str(), tally)?;
    }
    match records.unlink(record) {
        Err(Errno::ENOENT) => Ok(()),
        unlinked => unlinked.map(|()| tally.removed += usize::from(lease.is_none())),
    }
}

fn clear_workspace(names: &Dir, records: &Dir, workspace: &CStr, tally: &mut Tally) -> nix::Result<()> {
    let work = match records.subdir(workspace) {
        Err(Errno::ENOENT) => return Ok(()),
        work => work?,
    };
    work.for_each(|entry| {
        tally.removed += usize::from(!claim::is_claim(entry) || claim::collect(names, &work, entry)?);
        Ok(())
    })?;
    records.remove_tree(workspace)
}
