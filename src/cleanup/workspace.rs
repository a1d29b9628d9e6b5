//! A process's workspace in a directory, which goes when the process's lock on its owner file does.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::errno::Errno;
use uuid::Uuid;

use super::dir_path::DirPath;
use super::names::{OWNER, WORK, file_name};
use super::state_dir::StateDir;
use super::{daemon, marker};
use crate::error::{During, Result};
use crate::sys::files::{Dir, KeptOpen};
use crate::sys::process::per_process::PerProcess;
use crate::sys::process::user::own_uid;

/// By directory and user.
static OWNER_FILES: PerProcess<BTreeMap<(PathBuf, u32), OwnerFile>> = PerProcess::new();

struct OwnerFile {
    id: Uuid,
    _lock: KeptOpen,
    /// Set once a daemon has failed to start, so that not every write forks.
    unwatched: bool,
}

impl OwnerFile {
    fn take(state: &StateDir) -> Result<Self> {
        let mut id = Uuid::nil();
        let lock = KeptOpen::open(|| {
            let file;
            (id, file) = state.create_held(OWNER)?;
            Ok(file.into())
        })?;
        state.files.create_dir(&file_name(id, WORK)).during("create a workspace")?;
        Ok(Self { id, _lock: lock, unwatched: false })
    }

    /// Fails if someone has emptied the directory since.
    fn workspace(&self, state: &StateDir) -> nix::Result<Dir> {
        state.files.status(&file_name(self.id, OWNER))?;
        state.files.subdir(&file_name(self.id, WORK))
    }

    fn ensure_daemon(&mut self, state: &StateDir) {
        if self.unwatched || daemon::is_running(state) {
            return;
        }
        if let Err(errno) = daemon::start(state) {
            tracing::warn!("no cleanup daemon ({errno}); what this process leaves goes at the next start");
            self.unwatched = true;
        }
    }
}

/// This process's private part of a directory, where files are made before they get their names.
#[derive(Debug)]
pub(crate) struct Workspace {
    pub(super) state: StateDir,
    dir: Dir,
}

impl Workspace {
    /// Creates the directory, locks an owner file and starts the daemon, as far as that is still to do.
    pub(crate) fn open(path: &DirPath) -> Result<Self> {
        let state = StateDir::open_or_create(path)?;
        let key = (path.path().to_owned(), own_uid());
        let mut owners = OWNER_FILES.lock();
        if let Some(owner) = owners.get_mut(&key) {
            match owner.workspace(&state) {
                Err(Errno::ENOENT) => {}
                dir => {
                    owner.ensure_daemon(&state);
                    return Ok(Self { dir: dir.during("open a workspace")?, state });
                }
            }
        }
        // An owner file can cost a descriptor, so those on directories that are gone must not pile up.
        owners.retain(|(path, _), _| !matches!(path.try_exists(), Ok(false)));
        let mut owner = OwnerFile::take(&state)?;
        owner.ensure_daemon(&state);
        let dir = owner.workspace(&state).during("open a workspace")?;
        owners.insert(key, owner);
        Ok(Self { state, dir })
    }

    pub(crate) fn state(&self) -> &StateDir {
        &self.state
    }

    /// The directory that this workspace is in.
    pub(crate) fn names(&self) -> &Dir {
        &self.state.names
    }

    /// Whether a name is in use. A dead process's temporary name is not, even before the daemon finds it.
    pub(crate) fn is_taken(&self, name: &CStr) -> bool {
        let Ok(found) = self.names().status(name) else { return false };
        if self.state.is_temporary(found.identity) {
            let _ = self.state.sweep();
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
        let Workspace { state, dir } = self.workspace;
        // The marker comes first, so that the name is never there without it.
        let marker = marker::name(dir.status(&self.name)?.identity);
        if temporary {
            let _ = dir.unlink(marker.as_c_str());
            dir.create_link(marker.as_c_str(), name)?;
        }
        let published = if replace {
            let old = state.names.status(name);
            self.publish_over(&state.names, name)
                .map(|()| old.into_iter().for_each(|old| state.drop_marker(old.identity)))
        } else {
            self.publish_new(&state.names, name)
        };
        published.inspect_err(|_| _ = dir.unlink(marker.as_c_str()))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = self.workspace.dir.remove_tree(&self.name);
    }
}
