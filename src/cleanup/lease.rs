//! A process's lease on a directory, and the workspace that goes when the lease does.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::errno::Errno;
use uuid::Uuid;

use super::ledger::{LEASE, WORK, record_name};
use super::{Ledger, Place, claim, daemon};
use crate::error::{During, Result};
use crate::sys::files::{Dir, Kept, user};
use crate::sys::per_process::PerProcess;

/// By directory and user.
static LEASES: PerProcess<BTreeMap<(PathBuf, u32), Lease>> = PerProcess::new();

struct Lease {
    id: Uuid,
    _lock: Kept,
    /// Set once a daemon has failed to start, so that not every write forks.
    unwatched: bool,
}

impl Lease {
    fn take(ledger: &Ledger) -> Result<Self> {
        let mut id = Uuid::nil();
        let lock = Kept::open(|| {
            let file;
            (id, file) = ledger.create_held(LEASE)?;
            Ok(file)
        })?;
        ledger.records.create_dir(&record_name(id, WORK)).during("create a workspace")?;
        Ok(Self { id, _lock: lock, unwatched: false })
    }

    /// Fails if someone has emptied the directory since.
    fn workspace(&self, ledger: &Ledger) -> nix::Result<Dir> {
        ledger.records.status(&record_name(self.id, LEASE))?;
        ledger.records.subdir(&record_name(self.id, WORK))
    }

    fn ensure_daemon(&mut self, ledger: &Ledger) {
        if self.unwatched || daemon::is_running(ledger) {
            return;
        }
        if let Err(errno) = daemon::start(ledger) {
            tracing::warn!("no cleanup daemon ({errno}); what this process leaves goes at the next start");
            self.unwatched = true;
        }
    }
}

/// This process's corner of a directory, where files are made before they get their names.
#[derive(Debug)]
pub(crate) struct Workspace {
    pub(super) ledger: Ledger,
    dir: Dir,
}

impl Workspace {
    /// Creates the directory, takes a lease and starts the daemon, as far as that is still to do.
    pub(crate) fn open(place: &Place) -> Result<Self> {
        let ledger = Ledger::open_or_create(place)?;
        let key = (place.path().to_owned(), user());
        let mut leases = LEASES.lock();
        if let Some(lease) = leases.get_mut(&key) {
            match lease.workspace(&ledger) {
                Err(Errno::ENOENT) => {}
                dir => {
                    lease.ensure_daemon(&ledger);
                    return Ok(Self { dir: dir.during("open a workspace")?, ledger });
                }
            }
        }
        // A lease can cost a descriptor, so those on directories that are gone must not pile up.
        leases.retain(|(path, _), _| !matches!(path.try_exists(), Ok(false)));
        let mut lease = Lease::take(&ledger)?;
        lease.ensure_daemon(&ledger);
        let dir = lease.workspace(&ledger).during("open a workspace")?;
        leases.insert(key, lease);
        Ok(Self { ledger, dir })
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The directory that this workspace is a corner of.
    pub(crate) fn names(&self) -> &Dir {
        &self.ledger.names
    }

    /// Whether a name is in use. A dead process's temporary name is not, even before the daemon finds it.
    pub(crate) fn is_taken(&self, name: &CStr) -> bool {
        let Ok(found) = self.names().status(name) else { return false };
        if self.ledger.is_claimed(found.identity) {
            let _ = self.ledger.sweep();
        }
        self.names().status(name).is_ok()
    }

    /// An unused name in the workspace.
    pub(crate) fn draft(&self) -> Draft<'_> {
        // Relaxed: only the number's uniqueness matters.
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("draft-{}", NEXT.fetch_add(1, Relaxed))).unwrap_or_default();
        Draft { workspace: self, name }
    }
}

/// A file or tree out of everyone's sight. It is removed on drop, or if this process dies.
#[derive(Debug)]
pub(crate) struct Draft<'a> {
    workspace: &'a Workspace,
    name: CString,
}

impl Draft<'_> {
    /// Its directory and its name there.
    pub(crate) fn location(&self) -> (&Dir, &CStr) {
        (&self.workspace.dir, &self.name)
    }

    /// Gives it a name that must be free.
    pub(crate) fn publish_new(&self, to: &Dir, name: &CStr) -> nix::Result<()> {
        self.workspace.dir.rename_new(&self.name, to, name)
    }

    /// Gives it a name in one step, whatever kind of entry has that name now.
    pub(crate) fn publish_over(&self, to: &Dir, name: &CStr) -> nix::Result<()> {
        let (dir, draft) = self.location();
        loop {
            match dir.rename(draft, to, name) {
                Err(Errno::EISDIR | Errno::ENOTDIR | Errno::ENOTEMPTY | Errno::EEXIST) => {}
                result => return result,
            }
            // The old entry becomes this draft, and goes with it.
            match dir.exchange(draft, to, name) {
                Err(Errno::ENOENT) => {}
                result => return result,
            }
        }
    }

    /// Takes an entry out of sight in one step. It becomes this draft.
    pub(crate) fn withdraw(&self, from: &Dir, name: &CStr) -> nix::Result<()> {
        from.rename(name, &self.workspace.dir, &self.name)
    }

    /// Publishes it in the workspace's own directory. A `temporary` name goes when this process does.
    pub(crate) fn publish(&self, name: &CStr, replace: bool, temporary: bool) -> nix::Result<()> {
        let Workspace { ledger, dir } = self.workspace;
        // The claim comes first, so that the name is never there without it.
        let claim = claim::name(dir.status(&self.name)?.identity);
        if temporary {
            let _ = dir.unlink(claim.as_c_str());
            dir.create_link(claim.as_c_str(), name)?;
        }
        let published = if replace {
            let old = ledger.names.status(name);
            self.publish_over(&ledger.names, name)
                .map(|()| old.into_iter().for_each(|old| ledger.drop_claim(old.identity)))
        } else {
            self.publish_new(&ledger.names, name)
        };
        published.inspect_err(|_| _ = dir.unlink(claim.as_c_str()))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = self.workspace.dir.remove_tree(&self.name);
    }
}
