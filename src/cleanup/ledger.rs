//! A directory's record of who holds what in it.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use uuid::Uuid;

use super::{Place, check_private, claim, sweep};
use crate::error::{During, Result};
use crate::sys::files::{Dir, Identity, lock_shared, user};

pub(super) const ARENA: &str = ".arena";
pub(super) const LEASE: &str = ".lease";
pub(super) const WORK: &str = ".work";

/// A directory and its ledger, both open.
#[derive(Debug)]
pub(crate) struct Ledger {
    pub(super) names: Dir,
    pub(super) records: Dir,
}

impl Ledger {
    /// `None` if this user has never written to the place.
    pub(crate) fn open(place: &Place) -> Result<Option<Self>> {
        let Some(names) = place.open()? else { return Ok(None) };
        match names.subdir(&own_name()) {
            Err(Errno::ENOENT) => Ok(None),
            records => Self::checked(place, names, records).map(Some),
        }
    }

    pub(super) fn open_or_create(place: &Place) -> Result<Self> {
        let (names, name) = (place.open_or_create()?, own_name());
        let records = match names.subdir(&name) {
            Err(Errno::ENOENT) => match names.create_dir(&name) {
                Ok(()) | Err(Errno::EEXIST) => names.subdir(&name),
                Err(errno) => return Err(place.failure("write to", errno)),
            },
            records => records,
        };
        Self::checked(place, names, records)
    }

    fn checked(place: &Place, names: Dir, records: nix::Result<Dir>) -> Result<Self> {
        let path = place.path().join(&*own_name().to_string_lossy());
        Ok(Self { names, records: check_private(records, &path)? })
    }

    /// Removes what is abandoned, and returns how many files and names that was.
    pub(crate) fn sweep(&self) -> Result<usize> {
        // Another sweep gets this long to finish what it has begun: it may have been stopped.
        let (deadline, mut removed) = (Instant::now() + Duration::from_secs(5), 0);
        loop {
            let tally = sweep::sweep(&self.names, &self.records);
            removed += tally.removed;
            if !tally.contested || Instant::now() > deadline {
                return tally.failure.map_or(Ok(removed), Err).during("remove an abandoned file");
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Makes a file that stays for as long as some description of it holds a lock, as this one does.
    pub(super) fn create_held(&self, suffix: &str) -> Result<(Uuid, File)> {
        loop {
            let id = crate::sys::random::uuid();
            let name = record_name(id, suffix);
            let file = self.records.create_file(&name).during("create a named file")?;
            // Until it is locked it looks abandoned, and a sweep may take it.
            if hold(&self.records, &name, &file).during("lock a named file")? {
                return Ok((id, file));
            }
        }
    }

    /// Whether some process has made this file temporary.
    pub(crate) fn is_claimed(&self, file: Identity) -> bool {
        let mut claimed = false;
        self.for_each_workspace(|work| claimed |= work.status(claim::name(file).as_c_str()).is_ok());
        claimed
    }

    /// Forgets the claim on a file that has lost its name.
    pub(crate) fn drop_claim(&self, file: Identity) {
        self.for_each_workspace(|work| _ = work.unlink(claim::name(file).as_c_str()));
    }

    fn for_each_workspace(&self, mut visit: impl FnMut(Dir)) {
        let _ = self.records.for_each(|name| {
            if name.to_bytes().ends_with(WORK.as_bytes()) {
                let _ = self.records.subdir(name).map(&mut visit);
            }
            Ok(())
        });
    }
}

/// Locks `file` as in use. False if a sweep came first.
pub(super) fn hold(records: &Dir, name: &CStr, file: &File) -> nix::Result<bool> {
    if !lock_shared(file)? {
        return Ok(false);
    }
    match records.status(name) {
        Err(Errno::ENOENT) => Ok(false),
        status => status.map(|_| true),
    }
}

pub(super) fn record_name(id: Uuid, suffix: &str) -> CString {
    CString::new(format!("{}{suffix}", id.simple())).unwrap_or_default()
}

fn own_name() -> CString {
    CString::new(format!(".shmpipe-{}", user())).unwrap_or_default()
}
